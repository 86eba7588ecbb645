//! A product as a site declares it: defaults for each architecture, and for each source a
//! destination on each architecture, with a fallback.

use std::collections::BTreeMap;

use softprov_core::model::{Arch, Digest, split_reference};

use crate::packages::{Attributes, Collection, File, Kind};

/// What hosts of each architecture get.
pub type Deliveries = BTreeMap<Arch, Collection>;

/// Digests that change when a product's files, or their contents, modes or owners do.
pub fn digests(deliveries: &Deliveries) -> BTreeMap<Arch, BTreeMap<String, Digest>> {
    let describe = |file: &File| {
        let File { path, kind, mode, owner, group, link_source, sums, .. } = file;
        format!("{:?}\n", (path, kind, mode, owner, group, link_source, sums.sha256))
    };
    let of_collection = |collection: &Collection| {
        let products = collection.products.iter();
        products
            .map(|product| {
                (
                    product.tag().to_owned(),
                    Digest::of(product.files().map(describe).collect::<String>()),
                )
            })
            .collect()
    };
    deliveries.iter().map(|(arch, collection)| (arch.clone(), of_collection(collection))).collect()
}

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Product {
    pub name: String,
    pub revision: String,
    pub description: String,
    /// Where relative destinations start; empty for `/`.
    pub location: String,
    /// Where sources start, from the site's folder.
    pub source: String,
    pub keywords: Attributes,
    /// Each control script's tag, with its source.
    pub scripts: Attributes,
    pub filesets: Vec<Fileset>,
}

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Fileset {
    pub name: String,
    pub description: String,
    /// As XDSA names them: `prerequisites`, `corequisites`, `exrequisites`.
    pub requisites: Attributes,
    pub scripts: Attributes,
    pub defaults: Sectioned,
    pub entries: Vec<Sectioned>,
}

/// Fields, and what differs from them on some architectures.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Sectioned {
    pub default: Fields,
    pub sections: BTreeMap<Arch, Section>,
}

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Section {
    /// `inherit: false`
    pub standalone: bool,
    pub fields: Fields,
}

/// The fields of an entry. Each is kept as typed, since a UDB prints it that way.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Fields {
    pub from: Option<String>,
    /// A glob, in place of `from`.
    pub tree: Option<String>,
    pub exclude: Vec<String>,
    pub to: Option<String>,
    pub r#type: Option<String>,
    pub mode: Option<String>,
    pub umask: Option<String>,
    pub owner: Option<String>,
    pub group: Option<String>,
    pub volatile: Option<bool>,
    pub keywords: Attributes,
}

const REVISION: &str = "REVISION";
const ARCH: &str = "ARCH";

impl Product {
    /// Returns the path with `$REVISION` filled in, and `$ARCH` too if an architecture is given.
    pub fn fill(&self, path: &str, arch: Option<&Arch>) -> String {
        let path = replace_references(path, REVISION, &self.revision);
        match arch {
            Some(arch) => replace_references(&path, ARCH, arch),
            None => path,
        }
    }
}

/// Replaces each `$name` and `${name}` in a path. Unlike in a key's value, nothing escapes a dollar sign.
fn replace_references(mut path: &str, name: &str, replacement: &str) -> String {
    let mut filled = String::new();
    while let Some((before, after)) = path.split_once('$') {
        let reference = split_reference(after).filter(|(found, _)| &**found == name);
        let rest = reference.map(|(_, rest)| rest);
        filled += before;
        filled += if rest.is_some() { replacement } else { "$" };
        path = rest.unwrap_or(after);
    }
    filled + path
}

/// Returns the names in a path that look like variables, but that [`Product::fill`] does not know.
/// Such a name starts with three capitals.
pub fn unknown_variables(path: &str) -> Vec<String> {
    let mut unknown = Vec::new();
    for after_dollar in path.split('$').skip(1) {
        // Without its brace, a `${NAME` that was not closed is found too.
        let Some((found, _)) = split_reference(after_dollar.trim_start_matches('{')) else {
            continue;
        };
        let capitals = found.chars().take_while(char::is_ascii_uppercase).count();
        if capitals > 2 && ![ARCH, REVISION].contains(&&*found) {
            unknown.push(found.to_string());
        }
    }
    unknown
}

impl Fields {
    /// Returns these fields, with any that they lack taken from `below`.
    pub fn applied_to(&self, below: &Self) -> Self {
        let or =
            |of: fn(&Self) -> &Option<String>| of(self).as_ref().or(of(below).as_ref()).cloned();
        let source = if self.from.is_some() || self.tree.is_some() { self } else { below };
        let mut keywords = below.keywords.clone();
        for (keyword, value) in &self.keywords.0 {
            keywords.set(keyword, value);
        }
        Self {
            from: source.from.clone(),
            tree: source.tree.clone(),
            exclude: [&below.exclude[..], &self.exclude].concat(),
            to: or(|fields| &fields.to),
            r#type: or(|fields| &fields.r#type),
            mode: or(|fields| &fields.mode),
            umask: or(|fields| &fields.umask),
            owner: or(|fields| &fields.owner),
            group: or(|fields| &fields.group),
            volatile: self.volatile.or(below.volatile),
            keywords,
        }
    }

    /// Whether an entry with these fields gives an architecture anything.
    pub fn is_delivered(&self) -> bool {
        self.to.is_some()
            && (self.from.is_some() || self.tree.is_some() || self.kind() == Some(Kind::Directory))
    }

    /// Returns `None` for a type that a UDB may have but no host can get.
    pub fn kind(&self) -> Option<Kind> {
        match self.r#type.as_deref().unwrap_or("file") {
            "file" | "control" => Some(Kind::File),
            "directory" | "empty_dir" => Some(Kind::Directory),
            "symlink" | "sym_link" => Some(Kind::SymbolicLink),
            "hardlink" | "hard_link" => Some(Kind::HardLink),
            _ => None,
        }
    }
}

impl Sectioned {
    /// Returns the fields on `arch`, or the default if that is `None` or has no section.
    pub fn on(&self, arch: Option<&Arch>) -> Fields {
        match arch.and_then(|arch| self.sections.get(arch)) {
            Some(Section { standalone: true, fields }) => fields.clone(),
            Some(Section { fields, .. }) => fields.applied_to(&self.default),
            None => self.default.clone(),
        }
    }

    /// Gives `arch` exactly these fields, using the smallest section that does so.
    pub fn set(&mut self, arch: Arch, fields: Fields) {
        let default = &self.default;
        let own = |of: fn(&Fields) -> &Option<String>| {
            if of(&fields) == of(default) { None } else { of(&fields).clone() }
        };
        let keywords = fields.keywords.0.iter().filter(|pair| !default.keywords.0.contains(pair));
        let changes = Fields {
            from: own(|fields| &fields.from),
            to: own(|fields| &fields.to),
            r#type: own(|fields| &fields.r#type),
            mode: own(|fields| &fields.mode),
            owner: own(|fields| &fields.owner),
            group: own(|fields| &fields.group),
            keywords: Attributes(keywords.cloned().collect()),
            ..fields.clone()
        };
        if fields != *default {
            let standalone = changes.applied_to(default) != fields;
            self.sections.insert(
                arch,
                Section { standalone, fields: if standalone { fields } else { changes } },
            );
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fill(path: &str, revision: &str) -> String {
        let product = Product { revision: revision.into(), ..Product::default() };
        product.fill(path, Some(&"sun4".parse().unwrap()))
    }

    #[test]
    fn a_path_has_no_escapes_and_keeps_other_references() {
        assert_eq!(fill("/$ARCH/${REVISION}b", "1.0"), "/sun4/1.0b");
        assert_eq!(fill(r"\$ARCH $$ARCH \$ $$", "1.0"), r"\sun4 $sun4 \$ $$");
        assert_eq!(fill("${ARCH}_64 $ARCHIVE $REVISION2", "1.0"), "sun4_64 $ARCHIVE $REVISION2");
        assert_eq!(
            unknown_variables(r"\$HOME/$$USER/${REVISON/$ARCH_64/$x"),
            ["HOME", "USER", "REVISON", "ARCH_64"]
        );
    }
}
