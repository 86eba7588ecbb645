//! The data model: keys, releases, heads, hosts and reports, in types that cannot be invalid.
//! Every file format is read into these types.

/// Makes a type a string in a JSON Schema.
macro_rules! described_as_text {
    ($type:ty) => {
        impl schemars::JsonSchema for $type {
            fn inline_schema() -> bool {
                true
            }

            fn schema_name() -> std::borrow::Cow<'static, str> {
                stringify!($type).into()
            }

            fn json_schema(generator: &mut schemars::SchemaGenerator) -> schemars::Schema {
                String::json_schema(generator)
            }
        }
    };
}

/// Makes a type that has `Display` and `FromStr` a string in JSON.
macro_rules! stored_as_text {
    ($type:ty) => {
        impl serde::Serialize for $type {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }

        impl<'de> serde::Deserialize<'de> for $type {
            fn deserialize<D: serde::Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
                String::deserialize(from)?.parse().map_err(serde::de::Error::custom)
            }
        }

        described_as_text!($type);
    };
}

mod annex;
mod change;
mod condition;
mod database;
mod digest;
mod entry;
mod fleet;
mod graph;
mod head;
mod manifest;
mod names;
mod pasted;
mod report;
mod step;
mod stored;
mod target;
mod time;
mod trial;
mod user_files;
mod value;

pub use annex::{
    Annex, AnnexState, Attribution, Excuse, Guard, Levers, Notify, Pin, RolledBack, SignerComments,
    Totals,
};
pub use change::{Action, Change, FailedGate, Lever, Provenance, Revision};
pub use condition::Condition;
pub use database::{Database, Found, Lookup, Rules};
pub use digest::Digest;
pub use entry::{Body, Entry, Flag, Key, Origin, Section, Settings, Variant, When};
pub use fleet::{Amount, Fleet, Gate, Host, Match, Reach, Ssh};
pub use graph::depth_first;
pub use head::{Deployment, Head, PublicKey, Serial, Stage};
pub use manifest::{Blob, Check, Manifest, ReleasePath, TreeSettings};
pub use names::{Arch, HostName, Invalid, Name, SiteName, StageName, TreeName, VarName};
pub use pasted::pasted_words;
pub use report::{Outcome, Report, TreeReport, shorten_messages};
pub use step::{Shell, Step};
pub use stored::Stored;
pub use target::Target;
pub use time::{Span, Time};
pub use trial::{Conclusion, Evidence, Trial, Tried, TriedModulefiles};
pub use user_files::UserFiles;
pub use value::{Part, Value, split_reference};

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}
