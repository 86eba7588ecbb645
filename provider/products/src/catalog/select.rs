//! Resolving the selections of a command to software, in a target or in a source.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Result, bail, ensure};
use softprov_core::{
    diagnostic::{did_you_mean, listed},
    model::depth_first,
};

use super::Refused;
use crate::{
    packages::{Attributes, Collection, Id, Product, Selected, Spec, compare_revisions, fits},
    xdsa::options::Options,
};

/// Which products of a source may be chosen.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Compatibility {
    ThisMachine,
    AnyMachine,
}

/// Returns all that a selection matches, or fails with a hint if that is nothing.
fn matching(all: &Collection, spec: &Spec) -> Result<Selected> {
    let selected = all.select(spec);
    if !selected.is_empty() {
        return Ok(selected);
    }
    let tag = &spec.tags[0];
    let same_tag = all.filesets().filter(|(_, product, _)| product.tag() == tag);
    let same_tag = listed(same_tag.map(|(id, ..)| all.spec(id)));
    if !same_tag.is_empty() {
        bail!("nothing matches `{spec}`; there is {same_tag}");
    }
    let tags = all.products.iter().map(Product::tag).chain(all.bundles.iter().map(Attributes::tag));
    match did_you_mean(tag, tags) {
        Some(suggestion) => bail!("nothing matches `{spec}`; {suggestion}"),
        None => bail!("nothing matches `{spec}`"),
    }
}

/// Groups the indices of the selected products by a key.
fn group_products<'a, K: Ord>(
    all: &'a Collection,
    selected: &Selected,
    key: impl Fn(&'a Product) -> K,
) -> Vec<Vec<usize>> {
    let mut groups = BTreeMap::<_, Vec<_>>::new();
    for index in selected.touched() {
        groups.entry(key(&all.products[index])).or_default().push(index);
    }
    groups.into_values().collect()
}

fn refuse_ambiguous(all: &Collection, spec: &Spec, versions: &[usize]) -> Result<()> {
    let names: Vec<_> = versions.iter().map(|index| all.products[*index].spec(None)).collect();
    ensure!(names.len() < 2, "`{spec}` is ambiguous: it matches {}", names.join("  "));
    Ok(())
}

/// Returns what the selections match, or everything if there are none. With `refuses_ambiguity`, a
/// selection without a pattern must not match two versions of a product.
pub fn select(all: &Collection, specs: &[Spec], refuses_ambiguity: bool) -> Result<Selected> {
    let mut selected = if specs.is_empty() { all.everything() } else { Selected::default() };
    for spec in specs {
        let matched = matching(all, spec)?;
        if refuses_ambiguity && !spec.wants_all() {
            for versions in group_products(all, &matched, Product::tag) {
                refuse_ambiguous(all, spec, &versions)?;
            }
        }
        selected.add(matched);
    }
    Ok(selected)
}

/// Like [`select`], for a command that works on filesets, and so has nothing to do without one.
pub fn select_filesets(
    all: &Collection,
    specs: &[Spec],
    refuses_ambiguity: bool,
) -> Result<BTreeSet<Id>> {
    for spec in specs {
        refuse_without_filesets(spec, &matching(all, spec)?)?;
    }
    Ok(select(all, specs, refuses_ambiguity)?.filesets)
}

fn refuse_without_filesets(spec: &Spec, selected: &Selected) -> Result<()> {
    ensure!(!selected.filesets.is_empty(), "`{spec}` comes to no fileset here");
    Ok(())
}

/// Returns what the selections match, and a message for each that matches nothing.
pub fn select_present(all: &Collection, specs: &[Spec]) -> (Selected, Vec<String>) {
    let mut selected = if specs.is_empty() { all.everything() } else { Selected::default() };
    let mut absent = Vec::new();
    for spec in specs {
        match matching(all, spec) {
            Ok(matched) => selected.add(matched),
            Err(error) => absent.push(error.to_string()),
        }
    }
    (selected, absent)
}

/// Returns why a product is not for this machine, or `None` if it is.
fn incompatibility(product: &Product) -> Option<String> {
    let uname = rustix::system::uname();
    let facts = [
        ("os_name", uname.sysname()),
        ("os_release", uname.release()),
        ("os_version", uname.version()),
        ("machine_type", uname.machine()),
    ];
    for (keyword, actual) in facts {
        let wanted = product.attributes.get(keyword);
        let actual = actual.to_string_lossy();
        if !wanted.is_empty() && !fits(wanted, &actual) {
            let name = product.spec(None);
            return Some(format!(
                "{name} is for the {keyword} {wanted}, but this machine has {actual}"
            ));
        }
    }
    None
}

/// Returns what a selection matches, with only the highest compatible revision of each product.
pub(super) fn highest_revisions(
    source: &Collection,
    spec: &Spec,
    compatibility: Compatibility,
) -> Result<Selected> {
    let mut selected = matching(source, spec)?;
    refuse_without_filesets(spec, &selected)?;
    // A patch may have the tag of its product, but is not another version of it.
    let groups =
        group_products(source, &selected, |product| (product.tag(), product.is_all_patches()));
    for versions in groups {
        let mut candidates = Vec::new();
        let mut refusals = Vec::new();
        for &index in &versions {
            match incompatibility(&source.products[index]) {
                Some(reason) if compatibility == Compatibility::ThisMachine => {
                    refusals.push(reason + "; -x allow_incompatible=true overrides that")
                }
                _ => candidates.push(index),
            }
        }
        if candidates.is_empty() && !spec.wants_all() {
            Refused::if_any(refusals)?;
        }
        let highest = candidates
            .iter()
            .map(|index| source.products[*index].revision())
            .max_by(|a, b| compare_revisions(a, b))
            .unwrap_or_default();
        candidates.retain(|index| source.products[*index].revision() == highest);
        refuse_ambiguous(source, spec, &candidates)?;
        selected.retain(|index| candidates.contains(&index) || !versions.contains(&index));
    }
    ensure!(
        !selected.filesets.is_empty(),
        "nothing that `{spec}` matches is compatible with this machine"
    );
    Ok(selected)
}

/// Adds the requisites of the selected filesets from the source, as `autoselect_dependencies` says.
pub(super) fn add_requisites(
    source: &Collection,
    selected: &mut Selected,
    target: &Collection,
    options: &Options,
    compatibility: Compatibility,
) {
    let policy = options.get("autoselect_dependencies");
    if policy == "false" {
        return;
    }
    let needs = |id: &Id| source.fileset(*id).1.needs();
    let mut pending: Vec<_> = selected.filesets.iter().flat_map(needs).collect();
    while !pending.is_empty() {
        // Requisites with alternatives come last, since another may bring one of those anyway.
        let next = pending.iter().position(|requisite| requisite.0.len() == 1).unwrap_or(0);
        let needed = pending.swap_remove(next);
        let is_met_by_target = policy == "as_needed"
            && target.meeting(&needed).iter().any(|id| target.fileset(*id).1.is_whole());
        if !is_met_by_target && source.meeting(&needed).is_disjoint(&selected.filesets) {
            let mut alternatives = needed.0.iter();
            let found = alternatives
                .find_map(|spec| highest_revisions(source, spec, compatibility).ok())
                .unwrap_or_default();
            pending.extend(found.filesets.iter().flat_map(needs));
            selected.add(found);
        }
    }
}

/// Drops `l=` and `q=`, which say how to install software and select nothing in a source.
fn without_placement(spec: &Spec) -> Spec {
    let mut spec = spec.clone();
    spec.take("location");
    spec.take("qualifier");
    spec
}

/// Returns what `swcopy` copies: every version for a pattern, and otherwise the highest, with requisites.
pub fn choose_for_copy(
    source: &Collection,
    specs: &[Spec],
    target: &Collection,
    options: &Options,
) -> Result<Selected> {
    let mut selected = Selected::default();
    for spec in specs.iter().map(without_placement) {
        selected.add(if spec.wants_all() {
            matching(source, &spec)?
        } else {
            highest_revisions(source, &spec, Compatibility::AnyMachine)?
        });
    }
    add_requisites(source, &mut selected, target, options, Compatibility::AnyMachine);
    Ok(selected)
}

/// Returns all that installing these selections could need, on any machine.
pub fn reachable(source: &Collection, specs: &[Spec]) -> Result<Selected> {
    let mut selected = Selected::default();
    for spec in specs.iter().map(without_placement) {
        selected.add(matching(source, &spec)?);
    }
    let requisites = |id: Id| {
        let needs = source.fileset(id).1.needs();
        needs.flat_map(|requisite| source.meeting(&requisite)).collect::<Vec<_>>()
    };
    selected.filesets.extend(depth_first(selected.filesets.clone(), requisites, |_| {}));
    Ok(selected)
}
