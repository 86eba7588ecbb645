//! Reads and writes definition files: INDEX, INFO, and a whole collection in one file, as
//! `swlist -v` prints it.

use base64::{Engine, engine::general_purpose::STANDARD};

use softprov_core::{
    diagnostic::{Findings, Severity, Source},
    formats::text,
};

pub use super::objects::check_attribute;
use super::{lines, objects::Builder};
use crate::packages::{Attributes, Collection, Control, File, Fileset, Product};

/// The version of what softprov adds to the standard's layout.
const VERSION: u32 = 1;
const VERSION_KEYWORD: &str = "softprov_version";
/// The keyword that holds a control file's contents when a whole collection is in one file.
const CONTENTS: &str = "base64";

/// Decodes a definition file. Clean UTF-8, which is what softprov writes, is taken as it is, because
/// the checks and repairs for hand-typed files might reject or change one of its values.
pub fn decode(name: &str, bytes: Vec<u8>, findings: &mut Findings) -> Option<Source> {
    match String::from_utf8(bytes) {
        Ok(text) if !text.contains(['\r', '\0', '\u{feff}']) => Some(Source::new(name, text)),
        Ok(text) => text::decode(name, text.into(), findings),
        Err(error) => text::decode(name, error.into_bytes(), findings),
    }
}

/// Reads an INDEX, or a whole collection in one file.
pub fn read(source: &Source, findings: &mut Findings) -> Collection {
    let mut builder = Builder::new(source);
    builder.read(findings);
    let mut collection = builder.finish(findings);
    if let Ok(version) = collection.attributes.get(VERSION_KEYWORD).parse::<u32>()
        && version > VERSION
    {
        findings
            .error(format!(
                "{} has format version {version}, and this softprov reads up to {VERSION}",
                source.name
            ))
            .help("upgrade softprov");
    }
    collection.attributes.remove("layout_version");
    collection.attributes.remove(VERSION_KEYWORD);
    for control in collection.products.iter_mut().flat_map(Product::all_controls_mut) {
        match STANDARD.decode(control.attributes.get(CONTENTS)) {
            Ok(bytes) => control.bytes = bytes,
            Err(error) => {
                findings.error(format!(
                    "the control file `{}` in {} is not valid base64: {error}",
                    control.tag(),
                    source.name
                ));
            }
        }
        control.attributes.remove(CONTENTS);
    }
    collection
}

/// Decodes and reads bytes that are already verified, so only the first error is of interest.
pub fn parse(name: &str, bytes: &[u8]) -> anyhow::Result<Collection> {
    let mut findings = Findings::default();
    let collection =
        decode(name, bytes.into(), &mut findings).map(|source| read(&source, &mut findings));
    refuse_errors(&findings)?;
    Ok(collection.unwrap_or_default())
}

/// Fails with the first error among the findings, on one line.
pub fn refuse_errors(findings: &Findings) -> anyhow::Result<()> {
    match findings.iter().find(|finding| finding.severity == Severity::Error) {
        Some(error) => Err(anyhow::anyhow!(error.one_line())),
        None => Ok(()),
    }
}

/// Returns the control files, without their contents, and the files that an INFO file lists.
pub fn read_info(source: &Source, findings: &mut Findings) -> (Vec<Control>, Vec<File>) {
    let mut builder = Builder::in_fileset(source);
    builder.read(findings);
    let Fileset { mut controls, files, .. } =
        builder.collection.products.swap_remove(0).filesets.swap_remove(0);
    controls.retain(|control| control.name() != "INFO");
    (controls, files)
}

/// How much of a collection to write.
#[derive(Clone, Copy, PartialEq)]
pub enum Depth {
    /// Without files and control files.
    Index,
    /// With the files, and the contents of the control files.
    Whole,
}

pub fn write_object(text: &mut String, class: &str, attributes: &Attributes) {
    text.extend([class, "\n"]);
    for (keyword, value) in &attributes.0 {
        lines::write(text, "  ", keyword, value);
    }
}

/// Returns a collection as a definition file. `class` is `distribution` or `installed_software`.
pub fn write(collection: &Collection, class: &str, depth: Depth) -> String {
    let mut attributes = Attributes::default();
    attributes.add("layout_version", "1.0");
    attributes.add(VERSION_KEYWORD, VERSION);
    // A product specification may have these too.
    let own = collection.attributes.0.iter();
    let own = own.filter(|(keyword, _)| !["layout_version", VERSION_KEYWORD].contains(&&**keyword));
    attributes.0.extend(own.cloned());

    let mut text = String::new();
    write_object(&mut text, class, &attributes);
    for (class, object) in &collection.others {
        write_object(&mut text, class, object);
    }
    for bundle in &collection.bundles {
        write_object(&mut text, "bundle", bundle);
    }
    for product in &collection.products {
        write_product(&mut text, product, depth);
    }
    text
}

/// Whether a file starts as the list of products in a release does.
pub fn is_list_of_a_release(bytes: &[u8]) -> bool {
    bytes.starts_with(write(&Collection::default(), "distribution", Depth::Whole).as_bytes())
}

pub fn write_product(text: &mut String, product: &Product, depth: Depth) {
    write_object(text, "product", &product.attributes);
    if depth == Depth::Whole {
        write_controls_with_contents(text, &product.controls);
    }
    for subproduct in &product.subproducts {
        write_object(text, "subproduct", subproduct);
    }
    for fileset in &product.filesets {
        write_object(text, "fileset", &fileset.attributes);
        if depth == Depth::Whole {
            write_controls_with_contents(text, &fileset.controls);
            for file in &fileset.files {
                write_object(text, "file", &file.attributes());
            }
        }
    }
}

fn write_controls_with_contents(text: &mut String, controls: &[Control]) {
    for control in controls {
        write_object(text, "control_file", &control.attributes);
        lines::write(text, "  ", CONTENTS, &STANDARD.encode(&control.bytes));
    }
}

/// Returns an INFO file, which lists itself as its first control file.
pub fn write_info(controls: &[Control], files: &[File]) -> String {
    let mut text = String::new();
    write_object(&mut text, "control_file", &Control::new("INFO", Vec::new()).attributes);
    for control in controls {
        write_object(&mut text, "control_file", &control.attributes);
    }
    for mut attributes in files.iter().map(File::attributes) {
        attributes.remove(File::SOURCE);
        write_object(&mut text, "file", &attributes);
    }
    text
}
