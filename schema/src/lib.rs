//! The resources of a softprov site as they are written, and the JSON Schema made from them.
//!
//! Nothing here is checked: these types say which fields exist and what they mean. Their doc
//! comments are the descriptions that an editor shows. They serialize and deserialize with
//! `serde_yaml` and `serde_json`, so a program can generate a site or edit one. Later releases add
//! fields, so start from `default()`:
//!
//! ```
//! use softprov_schema::{Document, Key};
//!
//! let mut gcc = Key::default();
//! gcc.path = Some(vec!["/soft/gcc/bin".into()]);
//! let mut file = Document::default();
//! file.keys.insert("gcc", gcc);
//! assert_eq!(serde_json::to_string(&file)?, r#"{"keys":{"gcc":{"path":["/soft/gcc/bin"]}}}"#);
//! # Ok::<(), serde_json::Error>(())
//! ```

#![warn(missing_docs)]

/// Defines a struct of optional fields, which are written in camel case and only if they are set.
macro_rules! resource {
    (
        $(#[doc = $about:literal])*
        $(#[schemars($($schema:tt)*)])?
        pub struct $name:ident {
            $($(#[doc = $field_about:literal])* pub $field:ident: $type:ty,)*
        }
    ) => {
        $(#[doc = $about])*
        #[derive(Debug, Clone, Default, PartialEq)]
        #[derive(serde::Serialize, serde::Deserialize, schemars::JsonSchema)]
        #[serde(default, deny_unknown_fields, rename_all = "camelCase")]
        $(#[schemars($($schema)*)])?
        #[non_exhaustive]
        pub struct $name {
            $(
                $(#[doc = $field_about])*
                #[serde(skip_serializing_if = "crate::is_unset")]
                pub $field: $type,
            )*
        }
    };
}

mod argument;
mod document;
mod entries;
mod fleet;
mod keys;
mod module;
mod modulefiles;
mod product;
mod text;

pub use argument::Argument;
pub use document::{Document, HostConfiguration};
pub use entries::Entries;
pub use fleet::{Architecture, Check, Gate, Host, Match, Notify, Stage};
pub use keys::{Initialize, Key, Macro, Section, Step, When};
pub use module::{Input, Module, Use};
pub use modulefiles::ModulefileTree;
pub use product::{Entry, Fileset, Product};
pub use text::Text;

/// The JSON Schema of a site's files, as committed in `softprov.schema.json`.
pub fn json_schema() -> String {
    let generator = schemars::generate::SchemaSettings::draft07().into_generator();
    format!("{:#}\n", generator.into_root_schema_for::<Document>().as_value())
}

fn is_unset<T: Default + PartialEq>(field: &T) -> bool {
    *field == T::default()
}
