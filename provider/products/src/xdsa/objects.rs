//! Builds a collection from the lines of a definition file. An object ends at `end`, or at the
//! start of an object that it cannot contain.

use softprov_core::{
    diagnostic::{Findings, Source},
    model::Invalid,
};

use super::lines::{Line, Lines, Value};
use crate::packages::{
    Attributes, Collection, Control, File, Fileset, HostPath, Kind, Product, Requisite,
    is_keyword_character, is_tag,
};

/// The keywords that start or end an object when they are alone on a line.
const OBJECT_KEYWORDS: [&str; 13] = [
    "distribution",
    "depot",
    "installed_software",
    "vendor",
    "category",
    "media",
    "bundle",
    "product",
    "subproduct",
    "fileset",
    "control_file",
    "file",
    "end",
];

/// The kind of object that the next attribute belongs to.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Open {
    Collection,
    /// A vendor, a category or a medium.
    Other,
    Bundle,
    Product,
    Subproduct,
    ProductControl,
    Fileset,
    FilesetControl,
    File,
}

/// What an extension of the syntax did with a line.
pub enum Handling {
    Consumed,
    /// The line is left to the builder, as a line of an ordinary definition file.
    Ordinary,
}

/// The keywords that opened a product and its filesets. As slices of the source, they give the
/// place for a finding.
struct ProductStart<'a> {
    product: &'a str,
    filesets: Vec<&'a str>,
}

pub struct Builder<'a> {
    pub source: &'a Source,
    pub collection: Collection,
    pub open: Open,
    /// Whether a product is open. The `end` of an object inside it returns to the product.
    in_product: bool,
    /// The keyword that opened the current `file`, until that file is checked for completeness.
    file_start: Option<&'a str>,
    file_has_path: bool,
    /// One for each product of the collection.
    starts: Vec<ProductStart<'a>>,
}

impl<'a> Builder<'a> {
    pub fn new(source: &'a Source) -> Self {
        Self {
            source,
            collection: Collection::default(),
            open: Open::Collection,
            in_product: false,
            file_start: None,
            file_has_path: false,
            starts: Vec::new(),
        }
    }

    /// Starts inside an unnamed fileset, because an INFO file lists the contents of just one.
    pub fn in_fileset(source: &'a Source) -> Self {
        let mut builder = Self { open: Open::Fileset, in_product: true, ..Self::new(source) };
        let product = Product { filesets: vec![Fileset::default()], ..Product::default() };
        builder.collection.products.push(product);
        builder
    }

    /// Reads all lines of an ordinary definition file.
    pub fn read(&mut self, findings: &mut Findings) {
        self.read_extended(findings, |_, _, _| Ok(Handling::Ordinary));
    }

    /// Reads all lines, and offers each to `extension` first.
    pub fn read_extended(
        &mut self,
        findings: &mut Findings,
        mut extension: impl FnMut(&mut Self, &Line<'a>, &mut Findings) -> Result<Handling, Invalid>,
    ) {
        const MOST_ERRORS: usize = 50;
        let mut lines = Lines::of(self.source);
        let mut errors = 0;
        while errors < MOST_ERRORS
            && let Some(line) = lines.next(findings)
        {
            let result = match extension(self, &line, findings) {
                Ok(Handling::Consumed) => Ok(()),
                Ok(Handling::Ordinary) => self.read_line(&line, findings),
                Err(invalid) => Err(invalid),
            };
            if let Err(Invalid { problem, rule }) = result {
                findings.error(problem).at(self.source.place_of(line.keyword)).help(rule);
                errors += 1;
            }
        }
        self.close_file(findings);
    }

    pub fn is_in_fileset(&self) -> bool {
        matches!(self.open, Open::Fileset | Open::FilesetControl | Open::File)
    }

    /// Returns the product that is open.
    pub fn product(&mut self) -> Option<&mut Product> {
        if self.in_product { self.collection.products.last_mut() } else { None }
    }

    /// Returns the fileset that is open.
    pub fn fileset(&mut self) -> Option<&mut Fileset> {
        if self.is_in_fileset() { self.product()?.filesets.last_mut() } else { None }
    }

    /// Returns the control files of the open fileset, or else those of the open product.
    pub fn controls(&mut self) -> Option<&mut Vec<Control>> {
        if self.is_in_fileset() {
            Some(&mut self.fileset()?.controls)
        } else {
            Some(&mut self.product()?.controls)
        }
    }

    /// Ends the current `file` object, and reports a required attribute that it lacks.
    pub fn close_file(&mut self, findings: &mut Findings) {
        let Some(start) = self.file_start.take() else { return };
        let has_path = self.file_has_path;
        let Some(file) = self.fileset().and_then(|fileset| fileset.files.last()) else { return };
        let is_link = file.is_link();
        let has_target =
            file.link_source.as_ref().is_some_and(|target| (1..=4000).contains(&target.len()));
        let missing = if !has_path && !file.other.has(File::SOURCE) {
            "path"
        } else if is_link && !has_target {
            "link_source"
        } else {
            return;
        };
        findings
            .error(format!("this file has no `{missing}`"))
            .at(self.source.place_of(start))
            .help("add that line");
    }

    fn read_line(&mut self, line: &Line<'a>, findings: &mut Findings) -> Result<(), Invalid> {
        if !line.keyword.chars().all(is_keyword_character) {
            return Err(Invalid::new(
                line.keyword,
                "keyword",
                "a line is `keyword value`; quote a value that has several lines",
            ));
        }
        match &line.value {
            Value::None if OBJECT_KEYWORDS.contains(&line.keyword) => {
                self.start_object(line.keyword, findings)
            }
            Value::None => self.attribute(line.keyword, ""),
            Value::Text(text) => self.attribute(line.keyword, text),
            Value::File(path) => self.attribute(line.keyword, &format!("<{path}")),
        }
    }

    /// Acts on one of the [`OBJECT_KEYWORDS`].
    fn start_object(&mut self, keyword: &'a str, findings: &mut Findings) -> Result<(), Invalid> {
        self.close_file(findings);
        let outside = |holder: &str| Invalid {
            problem: format!("this `{keyword}` is outside any {holder}"),
            rule: format!("put a `{holder}` line above it"),
        };
        self.open = match keyword {
            "end" => match self.open {
                Open::File | Open::FilesetControl => Open::Fileset,
                Open::Product | Open::Collection => Open::Collection,
                _ if self.in_product => Open::Product,
                _ => Open::Collection,
            },
            "vendor" | "category" | "media" => {
                self.collection.others.push((keyword.into(), Attributes::default()));
                Open::Other
            }
            "bundle" => {
                self.collection.bundles.push(Attributes::default());
                Open::Bundle
            }
            "product" => {
                self.collection.products.push(Product::default());
                self.starts.push(ProductStart { product: keyword, filesets: Vec::new() });
                self.in_product = true;
                Open::Product
            }
            "subproduct" => {
                self.product()
                    .ok_or_else(|| outside("product"))?
                    .subproducts
                    .push(Attributes::default());
                Open::Subproduct
            }
            "fileset" => {
                self.product().ok_or_else(|| outside("product"))?.filesets.push(Fileset::default());
                if let Some(start) = self.starts.last_mut() {
                    start.filesets.push(keyword);
                }
                Open::Fileset
            }
            "control_file" => {
                self.controls().ok_or_else(|| outside("product"))?.push(Control::default());
                if self.is_in_fileset() { Open::FilesetControl } else { Open::ProductControl }
            }
            "file" => {
                self.fileset()
                    .ok_or_else(|| outside("fileset"))?
                    .files
                    .push(File::new(HostPath::root(), Kind::File));
                self.file_start = Some(keyword);
                self.file_has_path = false;
                Open::File
            }
            _ => Open::Collection,
        };
        if matches!(self.open, Open::Collection | Open::Bundle) {
            self.in_product = false;
        }
        Ok(())
    }

    /// Adds an attribute to the object that is open, and checks its value.
    pub fn attribute(&mut self, keyword: &str, value: &str) -> Result<(), Invalid> {
        let attributes = match self.open {
            Open::File => {
                self.file_has_path |= keyword == "path";
                let Some(file) = self.fileset().and_then(|fileset| fileset.files.last_mut()) else {
                    return Ok(());
                };
                if keyword == "path" && !value.starts_with('/') {
                    file.other.set(File::IS_RELATIVE, true);
                }
                return file.set(keyword, value);
            }
            Open::Collection => Some(&mut self.collection.attributes),
            Open::Other => self.collection.others.last_mut().map(|(_, object)| object),
            Open::Bundle => self.collection.bundles.last_mut(),
            Open::Product => self.product().map(|product| &mut product.attributes),
            Open::Subproduct => self.product().and_then(|product| product.subproducts.last_mut()),
            Open::Fileset => self.fileset().map(|fileset| &mut fileset.attributes),
            Open::ProductControl | Open::FilesetControl => {
                let control = self.controls().and_then(|controls| controls.last_mut());
                control.map(|control| &mut control.attributes)
            }
        };
        if let Some(attributes) = attributes {
            attributes.add(keyword, value);
        }
        match self.open {
            Open::Collection | Open::Other => Ok(()),
            Open::ProductControl | Open::FilesetControl => {
                check_name(keyword, value, &["tag", "path"])
            }
            _ => check_attribute(keyword, value),
        }
    }

    /// Returns the collection, after reporting missing tags and filesets that share a tag.
    pub fn finish(self, findings: &mut Findings) -> Collection {
        for (product, starts) in self.collection.products.iter().zip(&self.starts) {
            let mut seen = std::collections::HashSet::new();
            let fileset_tags = product.filesets.iter().map(|fileset| fileset.attributes.tag());
            let filesets = starts.filesets.iter().copied().zip(fileset_tags);
            for (start, tag) in [(starts.product, product.tag())].into_iter().chain(filesets) {
                if tag.is_empty() {
                    findings
                        .error(format!("this {start} has no `tag`"))
                        .at(self.source.place_of(start))
                        .help("add a line `tag NAME`");
                } else if !seen.insert((start, tag)) {
                    findings
                        .error(format!("the product has two filesets `{tag}`"))
                        .at(self.source.place_of(start))
                        .help("rename one of them");
                }
            }
        }
        self.collection
    }
}

/// The values of these `keywords` name a file or folder in a catalog, so each must be a single name
/// that cannot lead out of the catalog.
fn check_name(keyword: &str, value: &str, keywords: &[&str]) -> Result<(), Invalid> {
    let is_name = value.len() <= 255
        && !value.starts_with('.')
        && !value.contains(|c: char| c == '/' || c.is_control());
    if is_name || !keywords.contains(&keyword) {
        Ok(())
    } else {
        Err(Invalid::new(
            value,
            keyword,
            "use a single name that has no slash and does not start with a dot",
        ))
    }
}

/// Checks the value of an attribute of a bundle, product, subproduct or fileset.
pub fn check_attribute(keyword: &str, value: &str) -> Result<(), Invalid> {
    match keyword.strip_suffix('s').unwrap_or(keyword) {
        "tag" if !is_tag(value) => Err(Invalid::new(value, "tag", "use letters, digits and - _ +")),
        "prerequisite" | "corequisite" | "exrequisite" | "ancestor" | "supersede" | "content" => {
            Requisite::list(value).map(drop)
        }
        "directory" | "location" => value.parse::<HostPath>().map(drop),
        _ => check_name(keyword, value, &["control_directory", "pfiles"]),
    }
}
