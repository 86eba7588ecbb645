//! What `swinstall` installs: where it goes, what is installed already, and what it replaces.

use std::collections::BTreeSet;

use anyhow::{Result, ensure};

use super::{
    Level, Refused, Tell, patches,
    select::{Compatibility, add_requisites, highest_revisions},
};
use crate::{
    packages::{
        Attributes, Collection, Fileset, HostPath, Id, Kind, Product, Selected, Spec,
        compare_revisions, fits,
    },
    xdsa::options::Options,
};

pub struct Incoming {
    /// The software to install, with the final paths of its files.
    pub software: Collection,
    /// The installed filesets that it replaces.
    pub replaced: BTreeSet<Id>,
}

/// Part of the source, with the `l=` and `q=` of the selection that chose it.
struct ChosenPart {
    software: Collection,
    location: Option<String>,
    qualifier: Option<String>,
}

/// Chooses the software for these selections and its requisites, and leaves out what is installed.
pub fn for_install(
    source: &Collection,
    specs: &[Spec],
    installed: &Collection,
    options: &Options,
    tell: Tell,
) -> Result<Incoming> {
    let mut software = Collection::default();
    for mut part in choose(source, specs, installed, options)? {
        for product in &mut part.software.products {
            product.forget_managing_site();
            move_to_location(product, part.location.as_deref(), installed)?;
            if let Some(qualifier) = &part.qualifier {
                product.attributes.set("qualifier", qualifier);
            }
        }
        for bundle in &mut part.software.bundles {
            bundle.remove("location");
            if let Some(location) = &part.location {
                bundle.set("location", location.parse::<HostPath>()?);
            }
        }
        software.merge(part.software);
    }
    let broken = software.filesets().filter_map(|(id, _, fileset)| {
        let state = fileset.broken_state()?;
        Some(format!("{} is {state} in the source", software.spec(id)))
    });
    Refused::if_any(broken.collect())?;
    compare_with_installed(source, software, installed, options, tell)
}

/// Returns one part for each selection, and a last one with their requisites.
fn choose(
    source: &Collection,
    specs: &[Spec],
    installed: &Collection,
    options: &Options,
) -> Result<Vec<ChosenPart>> {
    let compatibility = if options.is("allow_incompatible") {
        Compatibility::AnyMachine
    } else {
        Compatibility::ThisMachine
    };
    let mut named = Selected::default();
    let mut parts = Vec::new();
    for mut spec in specs.iter().cloned() {
        let location = spec.take("location");
        let qualifier = spec.take("qualifier");
        let selected = highest_revisions(source, &spec, compatibility)?;
        for (part, location) in by_location(source, &spec, &selected, location) {
            let qualifier = qualifier.clone();
            parts.push(ChosenPart { software: source.part(&part), location, qualifier });
        }
        named.add(selected);
    }
    let mut all = named.clone();
    add_requisites(source, &mut all, installed, options, compatibility);
    let requisites = Selected { filesets: &all.filesets - &named.filesets, ..Selected::default() };
    parts.push(ChosenPart { software: source.part(&requisites), location: None, qualifier: None });
    Ok(parts)
}

/// Splits what a selection has chosen by where it goes. That is the selection's own `location`,
/// except for what a bundle's contents give another.
fn by_location(
    source: &Collection,
    spec: &Spec,
    chosen: &Selected,
    location: Option<String>,
) -> Vec<(Selected, Option<String>)> {
    let mut rest = chosen.clone();
    let mut parts = Vec::new();
    let is_named = |index: &usize| fits(&spec.tags[0], source.bundles[*index].tag());
    for bundle in (0..source.bundles.len()).filter(is_named) {
        for member in source.members_of(bundle, location.as_deref()) {
            if member.location.is_none() {
                continue;
            }
            let part = Selected {
                filesets: &member.selected.filesets & &chosen.filesets,
                bundles: &member.selected.bundles & &chosen.bundles,
                ..Selected::default()
            };
            rest.filesets = &rest.filesets - &part.filesets;
            rest.bundles = &rest.bundles - &part.bundles;
            rest.products = &rest.products - &part.touched();
            parts.push((part, member.location));
        }
    }
    parts.insert(0, (rest, location));
    parts
}

/// Gives a product its location: that of its ancestor if it is a patch, or else the requested one,
/// or else its default directory.
fn move_to_location(
    product: &mut Product,
    requested: Option<&str>,
    installed: &Collection,
) -> Result<()> {
    product.attributes.remove("location");
    let default = product.location().to_owned();
    let mut ancestors = Vec::new();
    if product.is_all_patches()
        && let Some(patch) = product.filesets.first()
    {
        for id in patches::ancestors(installed, product, patch) {
            let (ancestor, _) = installed.fileset(id);
            if requested.is_none_or(|location| location == ancestor.location()) {
                ancestors.push(ancestor);
            }
        }
    }
    ensure!(
        ancestors.iter().all(|ancestor| ancestor.location() == ancestors[0].location()),
        "{} could patch several installed copies: choose one with l=",
        product.spec(None)
    );
    match ancestors.first() {
        Some(base) if base.attributes.has("directory") => {
            relocate(product, base.attributes.get("directory"), base.location())
        }
        _ => relocate(product, &default, requested.unwrap_or(&default)),
    }
}

/// Moves the product's paths that lie beneath `from` to `to`.
fn relocate(product: &mut Product, from: &str, to: &str) -> Result<()> {
    let from: HostPath = from.parse()?;
    let to: HostPath = to.parse()?;
    let forbids_moving =
        |attributes: &Attributes| attributes.has("is_locatable") && !attributes.is("is_locatable");
    let is_fixed = forbids_moving(&product.attributes)
        || product.filesets.iter().any(|fileset| forbids_moving(&fileset.attributes));
    ensure!(
        from == to || !is_fixed,
        "{} cannot be relocated: it has `is_locatable false`",
        product.spec(None)
    );
    let moved = |path: &HostPath| match path.beneath(&from) {
        Some(rest) => to.join(rest),
        None => Ok(path.clone()),
    };
    for file in product.files_mut() {
        file.path = moved(&file.path)?;
        if let (Kind::HardLink, Some(target)) = (file.kind, &mut file.link_source) {
            *target = moved(&target.parse()?)?.to_string();
        }
    }
    product.attributes.set("location", to);
    Ok(())
}

/// Leaves out the filesets that need no installing, and finds those that the others replace.
fn compare_with_installed(
    source: &Collection,
    mut software: Collection,
    installed: &Collection,
    options: &Options,
    tell: Tell,
) -> Result<Incoming> {
    let mut replaced = BTreeSet::new();
    let mut skipped = BTreeSet::new();
    let mut refusals = BTreeSet::new();
    for (id, product, fileset) in software.filesets() {
        let name = software.spec(id);
        let record = installed.find(product, fileset).map(|id| installed.fileset(id).1);
        let is_installed =
            record.is_some_and(|record| record.is_whole() && revision(record) == revision(fileset));
        if is_installed && !options.is("reinstall") {
            tell(Level::Note, format!("{name} is installed already"));
            skipped.insert(id);
            continue;
        }
        if product.is_patch(fileset) {
            if record.is_none()
                && let Some(later) = installed_superseder(installed, &software, id)
            {
                tell(Level::Note, format!("{name} is superseded by {}", installed.spec(later)));
                skipped.insert(id);
            }
            continue;
        }
        replaced.extend(patches::superseded_by(installed, fileset));
        for (old_id, old_product, old_fileset) in installed.filesets() {
            if old_product.tag() != product.tag() || old_product.is_patch(old_fileset) {
                continue;
            }
            if old_product.location() != product.location() {
                if !options.is("allow_multiple_versions") {
                    refusals.insert(format!(
                        "{} is installed elsewhere, and allow_multiple_versions is false",
                        old_product.spec(None)
                    ));
                }
                continue;
            }
            let is_same_fileset = old_fileset.attributes.tag() == fileset.attributes.tag();
            // An update of the whole product also removes the filesets that it no longer has.
            let is_obsolete =
                old_product.revision() != product.revision() && has_all_filesets(product, source);
            if !is_same_fileset && !is_obsolete {
                continue;
            }
            let mut old_to_new = compare_revisions(old_product.revision(), product.revision());
            if is_same_fileset && old_to_new.is_eq() {
                old_to_new = compare_revisions(revision(old_fileset), revision(fileset));
            }
            if old_to_new.is_gt() && !options.is("allow_downdate") {
                refusals.insert(format!(
                    "{} is newer; -x allow_downdate=true overrides that",
                    old_product.spec(None)
                ));
            }
            replaced.insert(old_id);
        }
    }
    Refused::if_any(refusals.into_iter().collect())?;
    software.retain(|id| !skipped.contains(&id));
    patches::add_applied_patches(installed, &mut replaced);
    Ok(Incoming { software, replaced })
}

fn revision(fileset: &Fileset) -> &str {
    fileset.attributes.get("revision")
}

/// Whether every fileset that the source has for this revision of the product was chosen.
fn has_all_filesets(chosen: &Product, source: &Collection) -> bool {
    source
        .products
        .iter()
        .filter(|offered| offered.tag() == chosen.tag() && offered.revision() == chosen.revision())
        .all(|offered| offered.filesets.len() == chosen.filesets.len())
}

/// Returns an installed patch of the same base that supersedes a patch of `incoming`.
fn installed_superseder(installed: &Collection, incoming: &Collection, patch: Id) -> Option<Id> {
    let (product, fileset) = incoming.fileset(patch);
    let base = patches::base_for(installed, product, fileset)?;
    let found = installed.filesets().find(|(id, _, other)| {
        patches::applied_to(installed, *id) == Some(base)
            && patches::superseded_by(incoming, other).contains(&patch)
    });
    found.map(|(id, ..)| id)
}
