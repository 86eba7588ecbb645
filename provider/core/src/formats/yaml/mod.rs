//! Reads YAML, reporting every fault with its place, and writes YAML for people to maintain.

mod fill;
mod invisible;
mod shape;
pub(super) mod tree;
mod write;

use serde::de::DeserializeOwned;

use crate::diagnostic::{Findings, Source};
pub use fill::{Filling, Fillings, fill_default};
pub use write::{Writer, scalar};

/// Reads all that has the right shape and reports the rest. Returns `None` if the text is not YAML.
pub fn read<T: DeserializeOwned>(source: &Source, findings: &mut Findings) -> Option<T> {
    read_filled(source, None, findings)
}

/// Like [`read`], but first fills in a module's inputs. Returns `None` too if that passes a limit.
pub fn read_filled<T: DeserializeOwned>(
    source: &Source,
    fillings: Option<&Fillings>,
    findings: &mut Findings,
) -> Option<T> {
    let mended;
    let mut parsed_text = &source.text;
    let tree = match tree::parse(source, &source.text, tree::Dialect::Site, findings) {
        Err(tree::Stop::UnquotedMacro) => {
            mended = tree::mend_unquoted_macros(&source.text);
            parsed_text = &mended;
            tree::parse(source, &mended, tree::Dialect::Site, findings)
        }
        other => other,
    };
    invisible::warn(source, parsed_text, findings);
    let mut tree = tree.ok()?;
    if let Some(fillings) = fillings {
        fill::Filler { tree: &mut tree, source, findings }.fill_module(fillings)?;
    }
    shape::deserialize(&tree, source, findings)
}
