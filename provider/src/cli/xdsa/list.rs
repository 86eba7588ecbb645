//! Chooses the objects that `swlist` lists, and prints them as a table, as definitions or as JSON.

use std::{
    collections::HashMap,
    path::{Path, PathBuf},
};

use anyhow::{Result, ensure};
use serde_json::json;
use softprov_core::diagnostic::printable;
use softprov_products::{
    catalog::{self, Refused},
    packages::{Attributes, Collection, Fileset, Product, Selected},
    xdsa::definitions::{self, Depth},
};

use crate::{
    cli::output,
    workflow::xdsa::{Request, STREAM},
};

#[derive(clap::Args)]
pub struct ListArguments {
    /// Which objects to list [default: bundles and products, and the filesets of those that are named]
    #[arg(short = 'l', value_enum, value_name = "LEVEL")]
    levels: Vec<ListLevel>,
    /// An attribute to show
    #[arg(short = 'a', value_name = "KEYWORD")]
    attributes: Vec<String>,
    /// Whether `-v` asks for the syntax of a definition file.
    #[arg(skip)]
    pub is_definitions: bool,
    /// List all levels down to filesets
    #[arg(short = 'R')]
    is_recursive: bool,
    /// Export the catalog to this folder, or with - as one file to stdout
    #[arg(short = 'c', value_name = "CATALOG")]
    export: Option<PathBuf>,
}

// The order matters: the levels after `Product` are those of objects inside a product.
#[derive(Clone, Copy, PartialEq, PartialOrd, clap::ValueEnum)]
#[value(rename_all = "snake_case")]
enum ListLevel {
    #[value(aliases = ["depot", "root", "installed_software"])]
    Distribution,
    Vendor,
    Category,
    Bundle,
    Product,
    Subproduct,
    Fileset,
    Patch,
    ControlFile,
    File,
}

struct Row<'a> {
    class: &'a str,
    name: String,
    attributes: Attributes,
    /// The attributes to show if none are asked for.
    default_columns: &'a [&'a str],
}

/// Returns one of the standard's time attributes for an object that has these filesets.
fn time_attribute<'a>(
    keyword: &str,
    filesets: impl IntoIterator<Item = &'a Fileset>,
) -> Option<String> {
    let time = match keyword {
        "create_time" | "create_date" => filesets.into_iter().filter_map(Fileset::created).min()?,
        "mod_time" | "mod_date" => filesets.into_iter().filter_map(Fileset::modified).max()?,
        _ => return None,
    };
    Some(if keyword.ends_with("_time") {
        time.unix_seconds().to_string()
    } else {
        time.to_the_second()
    })
}

impl ListArguments {
    pub fn refuse_unused_arguments(&self) -> Result<()> {
        ensure!(
            self.export.is_none() || (self.levels.is_empty() && self.attributes.is_empty()),
            "-c exports every level and attribute, and so takes no -l or -a"
        );
        Ok(())
    }

    /// Prints or exports the selected software. If `json` is given, the listing is stored there
    /// instead of being printed. A selection that matches nothing is an error, after the listing.
    pub fn show(
        &self,
        all: &Collection,
        request: &Request,
        heading: Option<&str>,
        json: Option<&mut serde_json::Value>,
    ) -> Result<()> {
        let (selected, absent) = catalog::select_present(all, &request.specs);
        // An export that lacks something could be taken for a whole one.
        if absent.is_empty() || (self.export.is_none() && !selected.is_empty()) {
            self.show_selected(all, &selected, request, heading, json)?;
        }
        Refused::if_any(absent)
    }

    fn show_selected(
        &self,
        all: &Collection,
        selected: &Selected,
        request: &Request,
        heading: Option<&str>,
        json: Option<&mut serde_json::Value>,
    ) -> Result<()> {
        let class = if request.is_distribution { "distribution" } else { "installed_software" };
        if let Some(path) = &self.export {
            ensure!(heading.is_none(), "export one target at a time");
            let part = all.part(selected);
            return if path == Path::new(STREAM) {
                output::print(definitions::write(&part, class, Depth::Whole))
            } else {
                catalog::export(&part, class, path)
            };
        }
        let mut rows = self.rows(all, selected, class, !request.specs.is_empty());
        if !self.attributes.is_empty() {
            for row in &mut rows {
                row.attributes.0.retain(|(keyword, _)| {
                    self.attributes.contains(keyword) || keyword == "tag" || keyword == "path"
                });
            }
        }
        if let Some(json) = json {
            let object = |row: &Row| json!({ "level": row.class, "name": row.name, "attributes": row.attributes });
            *json = rows.iter().map(object).collect();
            return Ok(());
        }
        let mut text =
            heading.map(|target| format!("# {}\n", printable(target))).unwrap_or_default();
        if self.is_definitions {
            for row in &rows {
                definitions::write_object(&mut text, row.class, &row.attributes);
            }
            return output::print(
                text.replace(|c: char| c.is_control() && !"\n\t".contains(c), "?"),
            );
        }
        let table: Vec<_> = rows.iter().map(|row| self.cells(row)).collect();
        output::print(text + &output::table("  ", &table))
    }

    /// Returns a row's name and values. `-a` replaces the default columns, except for the path.
    fn cells(&self, row: &Row) -> Vec<String> {
        let name = if row.default_columns == ["path"] {
            format!("{}:", row.name)
        } else {
            row.name.clone()
        };
        let mut cells = vec![printable(&name)];
        let defaults = row.default_columns.iter().copied();
        let defaults = defaults.filter(|keyword| self.attributes.is_empty() || *keyword == "path");
        for keyword in defaults.chain(self.attributes.iter().map(String::as_str)) {
            let values = row.attributes.0.iter().filter(|(own, _)| own == keyword);
            let lines: Vec<_> = values.flat_map(|(_, value)| value.lines()).collect();
            cells.push(printable(&lines.join(" ")));
        }
        cells
    }

    /// Returns the attributes of a fileset, or else of the product. Those that `-a` asks for and the
    /// object lacks are derived from its product or its filesets, where that is possible.
    fn attributes_of(&self, product: &Product, fileset: Option<&Fileset>) -> Attributes {
        let mut own = fileset.map_or(&product.attributes, |fileset| &fileset.attributes).clone();
        let filesets = fileset.map_or(&product.filesets[..], std::slice::from_ref);
        for keyword in &self.attributes {
            if own.has(keyword) {
                continue;
            }
            let value = match keyword.as_str() {
                "software_spec" => product.spec(fileset),
                "size" => filesets
                    .iter()
                    .flat_map(|fileset| &fileset.files)
                    .filter_map(|file| file.sums.size)
                    .fold(0, u64::saturating_add)
                    .to_string(),
                "install_date" => filesets
                    .iter()
                    .map(|fileset| fileset.attributes.get(keyword))
                    .max()
                    .unwrap_or_default()
                    .into(),
                _ if let Some(time) = time_attribute(keyword, filesets) => time,
                "location" | "architecture" | "vendor_tag" | "qualifier" => {
                    product.attributes.get(keyword).into()
                }
                _ => continue,
            };
            own.add(keyword, value);
        }
        own
    }

    /// Whether the flags ask for the objects of this level, directly or by implication.
    fn asks_for(&self, level: ListLevel) -> bool {
        use ListLevel::{Bundle, ControlFile, File, Fileset, Product, Subproduct};
        if self.levels.contains(&level) {
            return true;
        }
        let is_recursive = self.is_recursive || (self.is_definitions && self.levels.is_empty());
        if is_recursive && matches!(level, Bundle | Product | Subproduct | Fileset) {
            return true;
        }
        // In a definition file, an object needs the product and the fileset that contain it.
        let contains_listed_objects = match level {
            Product => self.levels.iter().any(|listed| *listed > Product),
            Fileset => self.levels.iter().any(|listed| matches!(listed, ControlFile | File)),
            _ => false,
        };
        self.is_definitions && contains_listed_objects
    }

    /// Returns the rows in the order of a definition file. Without `-l`, they are the bundles, the
    /// products that are selected as a whole, and their filesets too if the software `is_named`.
    fn rows<'a>(
        &self,
        all: &'a Collection,
        selected: &Selected,
        class: &'a str,
        is_named: bool,
    ) -> Vec<Row<'a>> {
        const REVISION_AND_TITLE: &[&str] = &["revision", "title"];
        let has_default_levels = self.levels.is_empty();
        let mut rows = Vec::new();
        let mut add = |class, name: &str, attributes, default_columns| {
            rows.push(Row { class, name: name.into(), attributes, default_columns })
        };
        if self.asks_for(ListLevel::Distribution) {
            add(class, class, all.attributes.clone(), &["title"][..]);
        }
        for (class, level) in [("vendor", ListLevel::Vendor), ("category", ListLevel::Category)] {
            if self.asks_for(level) {
                for (_, object) in all.others.iter().filter(|(own, _)| own == class) {
                    add(class, object.tag(), object.clone(), &["title"]);
                }
            }
        }
        if has_default_levels || self.asks_for(ListLevel::Bundle) {
            for index in &selected.bundles {
                let bundle = &all.bundles[*index];
                let mut attributes = bundle.clone();
                for keyword in self.attributes.iter().filter(|keyword| !bundle.has(keyword)) {
                    let contents = all.in_bundle(*index).filesets.into_iter();
                    let time = time_attribute(keyword, contents.map(|id| all.fileset(id).1));
                    attributes.0.extend(time.map(|time| (keyword.clone(), time)));
                }
                add("bundle", bundle.tag(), attributes, REVISION_AND_TITLE);
            }
        }
        let mut instances = HashMap::<_, usize>::new();
        for product in &all.products {
            *instances.entry((product.tag(), product.revision())).or_default() += 1;
        }
        for product_index in selected.touched() {
            let product = &all.products[product_index];
            let is_whole = selected.products.contains(&product_index);
            // Where the revision does not tell two products apart, the rest of the spec does.
            let is_ambiguous = instances[&(product.tag(), product.revision())] > 1;
            let qualifiers = if is_ambiguous {
                product.spec(None).split_off(product.tag().len())
            } else {
                String::new()
            };
            let name = format!("{}{qualifiers}", product.tag());
            let name_of =
                |part: &Attributes| format!("{}.{}{qualifiers}", product.tag(), part.tag());

            if (has_default_levels && is_whole) || self.asks_for(ListLevel::Product) {
                add("product", &name, self.attributes_of(product, None), REVISION_AND_TITLE);
            }
            if self.asks_for(ListLevel::ControlFile) {
                for control in &product.controls {
                    add("control_file", &name, control.attributes.clone(), &["path"]);
                }
            }
            if self.asks_for(ListLevel::Subproduct) {
                for (index, subproduct) in product.subproducts.iter().enumerate() {
                    if is_whole || selected.subproducts.contains(&(product_index, index)) {
                        add("subproduct", &name_of(subproduct), subproduct.clone(), &["title"]);
                    }
                }
            }
            for (_, index) in selected.filesets.range((product_index, 0)..(product_index + 1, 0)) {
                let fileset = &product.filesets[*index];
                let name = name_of(&fileset.attributes);
                let mut attributes = self.attributes_of(product, Some(fileset));
                if !self.is_definitions && !attributes.has("revision") {
                    attributes.add("revision", product.revision());
                }
                if self.asks_for(ListLevel::Patch) && product.is_patch(fileset) {
                    add("fileset", &name, attributes, &["revision", "patch_state", "applied_to"]);
                } else if (has_default_levels && is_named) || self.asks_for(ListLevel::Fileset) {
                    add("fileset", &name, attributes, &["revision", "state", "title"]);
                }
                if self.asks_for(ListLevel::ControlFile) {
                    for control in &fileset.controls {
                        add("control_file", &name, control.attributes.clone(), &["path"]);
                    }
                }
                if self.asks_for(ListLevel::File) {
                    for file in &fileset.files {
                        add("file", &name, file.attributes(), &["path"]);
                    }
                }
            }
        }
        rows
    }
}
