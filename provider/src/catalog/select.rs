//! From selections to software: in a target, in a source, and for an install.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Result, bail, ensure};

use super::{Level, Refused, Tell, patches, requisites::NEEDS, state};
use crate::{
    diagnostic::{did_you_mean, listed},
    formats::xdsa::options::Options,
    model::software::{
        Attributes, Collection, HostPath, Id, Kind, Product, Requisite, Selected, Spec,
        compare_revisions, fits,
    },
};

fn matching(all: &Collection, spec: &Spec) -> Result<Selected> {
    let selected = all.select(spec);
    if selected.is_empty() {
        let same = listed(
            all.products
                .iter()
                .filter(|it| it.tag() == spec.tags[0])
                .flat_map(|it| it.filesets.iter().map(|fileset| it.spec(Some(fileset)))),
        );
        let near = did_you_mean(
            &spec.tags[0],
            all.products.iter().map(Product::tag).chain(all.bundles.iter().map(Attributes::tag)),
        );
        let hint = if same.is_empty() { near } else { Some(format!("there is {same}")) };
        bail!("nothing matches `{spec}`{}", hint.map(|it| format!("; {it}")).unwrap_or_default());
    }
    Ok(selected)
}

/// The products that a selection has, grouped by what makes them versions of one.
fn versions(all: &Collection, selected: &Selected, apart: fn(&Product) -> bool) -> Vec<Vec<usize>> {
    let mut groups = BTreeMap::<_, Vec<_>>::new();
    selected.touched().into_iter().for_each(|p| {
        groups.entry((all.products[p].tag(), apart(&all.products[p]))).or_default().push(p)
    });
    groups.into_values().collect()
}

fn refuse_ambiguous(all: &Collection, spec: &Spec, versions: &[usize]) -> Result<()> {
    let matched =
        versions.iter().map(|p| all.products[*p].spec(None)).collect::<Vec<_>>().join("  ");
    ensure!(versions.len() < 2, "`{spec}` is ambiguous: it matches {matched}");
    Ok(())
}

/// With `is_strict`, a selection without a pattern must not match two versions of a product.
pub fn select(all: &Collection, specs: &[Spec], is_strict: bool) -> Result<Selected> {
    let mut selected = if specs.is_empty() { all.everything() } else { Selected::default() };
    for spec in specs {
        let own = matching(all, spec)?;
        versions(all, &own, |_| false)
            .iter()
            .filter(|_| is_strict && !spec.wants_all())
            .try_for_each(|it| refuse_ambiguous(all, spec, it))?;
        selected.add(own);
    }
    Ok(selected)
}

fn is_all_patches(product: &Product) -> bool {
    product.filesets.iter().all(|it| product.is_patch(it))
}

/// How a product does not fit this machine, if it does not.
fn misfit(product: &Product) -> Option<String> {
    let uname = rustix::system::uname();
    let all = [
        ("os_name", uname.sysname()),
        ("os_release", uname.release()),
        ("os_version", uname.version()),
        ("machine_type", uname.machine()),
    ];
    all.into_iter().find_map(|(keyword, own)| {
        let (wanted, own) = (product.attributes.get(keyword), own.to_string_lossy());
        (!wanted.is_empty() && !fits(wanted, &own)).then(|| {
            format!("{} is for the {keyword} {wanted}, and this is {own}", product.spec(None))
        })
    })
}

/// Of several revisions the highest, among those that fit this machine if they `must_fit`.
fn best(source: &Collection, spec: &Spec, must_fit: bool) -> Result<Selected> {
    let mut selected = matching(source, spec)?;
    for mut group in versions(source, &selected, is_all_patches) {
        let all = group.clone();
        group.retain(|p| !must_fit || misfit(&source.products[*p]).is_none());
        if group.is_empty() && !spec.wants_all() {
            Refused::unless_none(
                all.iter()
                    .filter_map(|p| misfit(&source.products[*p]))
                    .map(|it| it + "; -x allow_incompatible=true overrides that"),
            )?;
        }
        let highest = group
            .iter()
            .map(|p| source.products[*p].revision())
            .max_by(|a, b| compare_revisions(a, b))
            .unwrap_or_default();
        group.retain(|p| source.products[*p].revision() == highest);
        refuse_ambiguous(source, spec, &group)?;
        selected.retain(|p| group.contains(&p) || !all.contains(&p));
    }
    ensure!(!selected.is_empty(), "nothing that `{spec}` matches fits this machine");
    Ok(selected)
}

/// Adds what the selected filesets need, unless the target has it.
fn add_needed(
    source: &Collection,
    selected: &mut Selected,
    target: &Collection,
    options: &Options,
    must_fit: bool,
) {
    let policy = options.get("autoselect_dependencies");
    let needs =
        |id: &Id| NEEDS.map(|kind| Requisite::of(&source.fileset(*id).1.attributes, kind)).concat();
    let mut pending: Vec<_> =
        selected.filesets.iter().filter(|_| policy != "false").flat_map(needs).collect();
    // Those with alternatives come last, since another may bring one of them anyway.
    while let Some(next) =
        pending.iter().position(|it| it.0.len() == 1).or((!pending.is_empty()).then_some(0))
    {
        let needed = pending.swap_remove(next);
        let is_there = policy == "as_needed"
            && target.meeting(&needed).iter().any(|it| state::is_whole(target.fileset(*it).1));
        if !is_there && source.meeting(&needed).is_disjoint(&selected.filesets) {
            let found = needed
                .0
                .iter()
                .find_map(|spec| best(source, spec, must_fit).ok())
                .unwrap_or_default();
            pending.extend(found.filesets.iter().flat_map(needs));
            selected.add(found);
        }
    }
}

/// For a copy: a pattern takes every version, and `l=` and `q=` count for nothing.
pub fn choose(
    source: &Collection,
    specs: &[Spec],
    target: &Collection,
    options: &Options,
) -> Result<Selected> {
    let mut selected = Selected::default();
    for mut spec in specs.iter().cloned() {
        let _ = ["location", "qualifier"].map(|it| spec.take(it));
        selected.add(if spec.wants_all() {
            matching(source, &spec)
        } else {
            best(source, &spec, false)
        }?);
    }
    add_needed(source, &mut selected, target, options, false);
    Ok(selected)
}

/// All that an install of these selections could need, on whatever machine.
pub fn reachable(source: &Collection, specs: &[Spec]) -> Result<Selected> {
    let mut selected = Selected::default();
    for mut spec in specs.iter().cloned() {
        let _ = ["location", "qualifier"].map(|it| spec.take(it));
        selected.add(matching(source, &spec)?);
    }
    let needed = |id: Id| {
        Vec::from_iter(
            NEEDS
                .iter()
                .flat_map(|kind| Requisite::of(&source.fileset(id).1.attributes, kind))
                .flat_map(|it| source.meeting(&it)),
        )
    };
    selected.filesets.extend(crate::model::depth_first(selected.filesets.clone(), needed, |_| {}));
    Ok(selected)
}

fn relocate(product: &mut Product, from: &str, to: &str) -> Result<()> {
    let (from, to) = (from.parse::<HostPath>()?, to.parse::<HostPath>()?);
    let is_fixed = |it: &Attributes| it.has("is_locatable") && !it.is("is_locatable");
    let is_fixed =
        is_fixed(&product.attributes) || product.filesets.iter().any(|it| is_fixed(&it.attributes));
    ensure!(
        from == to || !is_fixed,
        "{} cannot be relocated: it has `is_locatable false`",
        product.spec(None)
    );
    let moved = |path: HostPath| path.beneath(&from).map_or(Ok(path.clone()), |rest| to.join(rest));
    for file in product.filesets.iter_mut().flat_map(|it| &mut it.files) {
        file.path = moved(file.path.clone())?;
        if let (Kind::HardLink, Some(target)) = (file.kind, &mut file.link_source) {
            *target = moved(target.parse()?)?.to_string();
        }
    }
    product.attributes.set("location", to);
    Ok(())
}

/// What is to be installed and where, and the installed filesets whose place that takes.
pub fn for_install(
    source: &Collection,
    specs: &[Spec],
    installed: &Collection,
    options: &Options,
    tell: Tell,
) -> Result<(Collection, BTreeSet<Id>)> {
    let (must_fit, mut named, mut incoming) =
        (!options.is("allow_incompatible"), Selected::default(), Collection::default());
    let mut parts = Vec::new();
    for mut spec in specs.iter().cloned() {
        let [location, qualifier] = ["location", "qualifier"].map(|it| spec.take(it));
        let own = best(source, &spec, must_fit)?;
        parts.push((source.part(&own), location, qualifier));
        named.add(own);
    }
    let mut all = named.clone();
    add_needed(source, &mut all, installed, options, must_fit);
    parts.push((
        source.part(&Selected { filesets: &all.filesets - &named.filesets, ..Selected::default() }),
        None,
        None,
    ));
    for (mut part, location, qualifier) in parts {
        for product in &mut part.products {
            product.attributes.remove("location");
            product.attributes.remove(Product::SITE);
            let (own, patch) = (
                product.location().to_owned(),
                product.filesets.first().filter(|_| is_all_patches(product)),
            );
            // A patch goes where its ancestor is.
            let ancestors =
                patch.map(|it| patches::ancestors(installed, product, it)).unwrap_or_default();
            let ancestors: Vec<_> = ancestors
                .iter()
                .map(|id| installed.fileset(*id).0)
                .filter(|it| location.as_ref().is_none_or(|at| at == it.location()))
                .collect();
            ensure!(
                ancestors.iter().all(|it| it.location() == ancestors[0].location()),
                "{} could patch several: say which with l=",
                product.spec(None)
            );
            match ancestors.first().filter(|it| it.attributes.has("directory")) {
                Some(base) => relocate(product, base.attributes.get("directory"), base.location())?,
                None => relocate(product, &own, location.as_ref().unwrap_or(&own))?,
            }
            qualifier.iter().for_each(|it| product.attributes.set("qualifier", it));
        }
        incoming.merge(part);
    }
    Refused::unless_none(
        incoming
            .filesets()
            .filter(|(.., it)| !state::is_whole(it))
            .map(|(id, _, it)| format!("{} is {} in the source", incoming.spec(id), state::of(it))),
    )?;
    let replaced = replaced(source, &mut incoming, installed, options, tell)?;
    Ok((incoming, replaced))
}

/// Takes out of `incoming` what is there already.
fn replaced(
    source: &Collection,
    incoming: &mut Collection,
    installed: &Collection,
    options: &Options,
    tell: Tell,
) -> Result<BTreeSet<Id>> {
    let (mut replaced, mut skipped, mut refusals) =
        (BTreeSet::new(), BTreeSet::new(), BTreeSet::new());
    for (id, product, fileset) in incoming.filesets() {
        let (name, revision) = (incoming.spec(id), fileset.attributes.get("revision"));
        let same = installed.find(product, fileset).map(|it| installed.fileset(it).1);
        if same.is_some_and(|it| state::is_whole(it) && it.attributes.get("revision") == revision)
            && !options.is("reinstall")
        {
            tell(Level::Note, format!("{name} is installed already"));
            skipped.insert(id);
            continue;
        }
        if product.is_patch(fileset) {
            let base = patches::base_for(installed, product, fileset);
            let later = installed.filesets().find(|(other, _, it)| {
                base.is_some()
                    && patches::applied_to(installed, *other) == base
                    && patches::superseded_by(incoming, it).contains(&id)
            });
            if let Some((later, ..)) = later.filter(|_| same.is_none()) {
                tell(Level::Note, format!("{name} is superseded by {}", installed.spec(later)));
                skipped.insert(id);
            }
            continue;
        }
        replaced.extend(patches::superseded_by(installed, fileset));
        for (other, own, old) in installed
            .filesets()
            .filter(|(_, own, it)| own.tag() == product.tag() && !own.is_patch(it))
        {
            // An update takes with it the filesets that the new revision no longer has.
            let versions = || {
                source
                    .products
                    .iter()
                    .filter(|it| (it.tag(), it.revision()) == (product.tag(), product.revision()))
            };
            let is_obsolete = own.revision() != product.revision()
                && versions().all(|it| it.filesets.len() == product.filesets.len());
            if own.location() != product.location() {
                refusals.extend((!options.is("allow_multiple_versions")).then(|| {
                    format!(
                        "{} is installed elsewhere, and allow_multiple_versions is false",
                        own.spec(None)
                    )
                }));
            } else if old.attributes.tag() == fileset.attributes.tag() || is_obsolete {
                let own_revision = if old.attributes.tag() == fileset.attributes.tag() {
                    old.attributes.get("revision")
                } else {
                    revision
                };
                let is_newer = compare_revisions(own.revision(), product.revision())
                    .then(compare_revisions(own_revision, revision))
                    .is_gt();
                refusals.extend((is_newer && !options.is("allow_downdate")).then(|| {
                    format!("{} is newer; -x allow_downdate=true overrides that", own.spec(None))
                }));
                replaced.insert(other);
            }
        }
    }
    incoming.retain(|id| !skipped.contains(&id));
    patches::with_patches(installed, &mut replaced);
    Refused::unless_none(refusals).map(|()| replaced)
}
