//! Converts the products of a PSF into products as a site declares them.

use softprov_core::diagnostic::Findings;

use super::psf::{Item, Psf};
use crate::{
    declared::{Fields, Fileset, Product, Sectioned},
    packages::{self, Attributes, Control, File, HostPath, Kind},
};

/// The attributes that are not copied to a product's `keywords`. Each has a field of its own, or
/// says which hosts the product is for, which a site expresses with architectures.
const NOT_COPIED: [&str; 9] = [
    "tag",
    "revision",
    "title",
    "directory",
    "control_directory",
    "os_name",
    "os_release",
    "os_version",
    "machine_type",
];

/// Returns the PSF's products, with a warning for each thing that a site cannot express. `source`
/// is the folder that the PSF's relative paths start from.
pub fn products(psf: &Psf, source: &str, findings: &mut Findings) -> Vec<Product> {
    let collection = &psf.collection;
    let bundles = collection.bundles.iter().map(|bundle| ("bundle", bundle));
    let subproducts = collection.products.iter().flat_map(|product| &product.subproducts);
    for (class, object) in bundles.chain(subproducts.map(|subproduct| ("subproduct", subproduct))) {
        findings
            .warning(format!("the {class} `{}` is left out", object.tag()))
            .help("a host gets every fileset of a site's products");
    }
    let mut products = Vec::new();
    for (product_index, product) in collection.products.iter().enumerate() {
        let location = product.location().parse().unwrap_or(HostPath::root());
        let mut filesets = Vec::new();
        for (index, fileset) in product.filesets.iter().enumerate() {
            let items = psf.items.get(&(product_index, index)).map_or(&[][..], Vec::as_slice);
            filesets.push(declared_fileset(fileset, items, &location, findings));
        }
        let mut keywords = Attributes::default();
        for (keyword, value) in &product.attributes.0 {
            if !NOT_COPIED.contains(&keyword.as_str()) {
                keywords.set(keyword, value);
            }
        }
        products.push(Product {
            filesets,
            name: product.tag().into(),
            revision: product.revision().into(),
            description: description(&product.attributes),
            location: if location == HostPath::root() {
                String::new()
            } else {
                location.to_string()
            },
            source: source.into(),
            keywords,
            scripts: scripts(&product.controls, findings),
        });
    }
    products
}

fn declared_fileset(
    fileset: &packages::Fileset,
    items: &[Item],
    location: &HostPath,
    findings: &mut Findings,
) -> Fileset {
    let attributes = &fileset.attributes;
    let mut requisites = Attributes::default();
    for kind in ["prerequisite", "corequisite", "exrequisite"] {
        for requisite in attributes.all(kind) {
            requisites.add(&format!("{kind}s"), requisite);
        }
    }
    if attributes.is("is_kernel") || attributes.is("is_reboot") {
        findings
            .warning(format!("`{}` is delivered as plain files", attributes.tag()))
            .help("softprov builds no kernel and reboots no host");
    }
    for item in items.iter().filter(|item| item.file.kind == Kind::Obsolete) {
        findings
            .warning(format!("the removal of {} is left out", item.file.path))
            .help("a rollout removes only the files that it has delivered");
    }
    let entries = items
        .iter()
        .filter(|item| item.file.kind != Kind::Obsolete)
        .filter(|item| item.file.path != HostPath::root() || item.tree.is_some())
        .map(|item| Sectioned { default: fields(item, location), ..Sectioned::default() });
    Fileset {
        name: attributes.tag().into(),
        description: description(attributes),
        requisites,
        scripts: scripts(&fileset.controls, findings),
        defaults: Sectioned::default(),
        entries: entries.collect(),
    }
}

fn description(attributes: &Attributes) -> String {
    attributes.get(if attributes.has("title") { "title" } else { "description" }).into()
}

fn scripts(controls: &[Control], findings: &mut Findings) -> Attributes {
    let mut scripts = Attributes::default();
    for control in controls {
        let tag = control.tag();
        if Control::SCRIPTS.contains(&tag) && tag != "request" {
            scripts.set(tag, control.attributes.get(File::SOURCE));
        } else {
            findings
                .warning(format!("the control file `{tag}` is left out"))
                .help("a site's products can have only control scripts that need no input");
        }
    }
    scripts
}

fn fields(Item { file, tree, umask, .. }: &Item, location: &HostPath) -> Fields {
    const USUAL_UMASK: u32 = 0o022;
    let source = file.other.get(File::SOURCE);
    let mut fields = Fields {
        from: file.link_source.clone(),
        to: Some(destination(&file.path, location).into()),
        r#type: match file.kind {
            Kind::File | Kind::Obsolete => None,
            Kind::Directory => Some("directory".into()),
            Kind::SymbolicLink => Some("symlink".into()),
            Kind::HardLink => Some("hardlink".into()),
        },
        owner: file.owner.clone().or(file.uid.map(|uid| uid.to_string())),
        group: file.group.clone().or(file.gid.map(|gid| gid.to_string())),
        volatile: file.is_volatile.then_some(true),
        ..Fields::default()
    };
    if let Some(excluded) = tree {
        fields.tree = Some(source.into());
        fields.exclude = excluded.clone();
    } else if file.kind == Kind::File && fields.from.is_none() {
        fields.from = Some(source.into());
    }
    if !file.is_link() {
        let umask = umask | USUAL_UMASK;
        if let Some(mode) = file.mode {
            fields.mode = Some(format!("{mode:04o}"));
        } else if umask != USUAL_UMASK {
            fields.umask = Some(format!("{umask:04o}"));
        }
    }
    fields
}

/// Returns `path` relative to the product's location, if it has one and the path lies within it.
fn destination<'a>(path: &'a HostPath, location: &HostPath) -> &'a str {
    if *location == HostPath::root() {
        return path;
    }
    match path.beneath(location) {
        Some("") => ".",
        Some(relative) => relative,
        None => path,
    }
}
