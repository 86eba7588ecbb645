//! The resources of a softprov site as they are written, and the JSON Schema made from them.
//!
//! Nothing here is checked: these types say which fields exist and what they mean. Their doc
//! comments are the descriptions that an editor shows.

mod document;
mod fleet;
mod keys;
mod module;
mod product;
mod text;

#[doc(hidden)]
pub use {
    document::{Document, HostConfiguration},
    fleet::{Architecture, Check, Gate, Host, Match, Stage},
    keys::{Initialize, Key, Macro, Section, Step, When},
    module::{Argument, Input, Module, Use},
    product::{Entry, Fileset, Product},
    text::{Entries, Text},
};

/// The JSON Schema of a site's files, as committed in `softprov.schema.json`.
pub fn json_schema() -> String {
    let generator = schemars::generate::SchemaSettings::draft07().into_generator();
    format!("{:#}\n", generator.into_root_schema_for::<Document>().as_value())
}
