//! Compares the modulefiles of two states of a site, by what loading them does.
//!
//! [`describe`] turns one file's evaluation into fields and variables, [`files`] compares the trees
//! of one architecture, and [`users`] tells who loads what has changed.

mod describe;
mod files;
pub mod users;

use std::collections::{BTreeMap, BTreeSet};

use softprov_core::{
    diagnostic::listed,
    model::{Arch, TreeName},
};
use softprov_modulefiles::{
    Placed, Sandbox,
    generated::{self, ModuleNames},
    trees_on,
};

use super::{Resource, Side};
use files::ForestChange;

/// How the site's own trees change.
pub struct TreeComparison<'a> {
    sides: [Side<'a>; 2],
    /// One for each group of architectures that have the same trees, and on which those change.
    changes: Vec<ForestChange<'a>>,
}

impl<'a> TreeComparison<'a> {
    pub fn new(before: &Side<'a>, after: &Side<'a>, sandbox: &'a Sandbox) -> Self {
        type Pair<'t> = [&'t BTreeMap<TreeName, Placed>; 2];
        let mut groups: Vec<(Pair, Vec<Arch>)> = Vec::new();
        for arch in &after.database.rules.architectures {
            let pair = [trees_on(before.trees, arch), trees_on(after.trees, arch)];
            match groups.iter_mut().find(|(same, _)| *same == pair) {
                Some((_, architectures)) => architectures.push(arch.clone()),
                None => groups.push((pair, vec![arch.clone()])),
            }
        }
        groups.retain(|([was, is], _)| was != is);
        let change = |([was, is], architectures): (Pair<'a>, _)| {
            ForestChange::new(was, is, architectures, sandbox)
        };
        Self { sides: [*before, *after], changes: groups.into_iter().map(change).collect() }
    }

    /// Returns ` on a, b`, or nothing if those are all the architectures that have trees.
    fn qualifier(&self, architectures: &[Arch]) -> String {
        let with_trees: BTreeSet<_> =
            self.sides.iter().flat_map(|side| side.trees.keys()).collect();
        if architectures.len() == with_trees.len() {
            String::new()
        } else {
            format!(" on {}", listed(architectures))
        }
    }

    /// The trees and files that differ. Where architectures differ, a name says which it is for.
    pub fn resources(&self) -> Vec<Resource> {
        let mut resources = Vec::new();
        for change in &self.changes {
            let qualifier = self.qualifier(&change.architectures);
            let qualified =
                |own: &Resource| Resource { name: own.name.clone() + &qualifier, ..own.clone() };
            resources.extend(change.resources.iter().map(qualified));
        }
        resources
    }

    fn sentences(&self, of: impl Fn(&ForestChange) -> Vec<String>) -> Vec<String> {
        let mut sentences = Vec::new();
        for change in &self.changes {
            let qualifier = self.qualifier(&change.architectures);
            let start = if qualifier.is_empty() {
                qualifier
            } else {
                format!("{}: ", qualifier.trim_start())
            };
            sentences.extend(of(change).into_iter().map(|sentence| format!("{start}{sentence}")));
        }
        sentences
    }

    /// The faults for which an apply needs `--force`.
    pub fn refusals(&self) -> Vec<String> {
        self.sentences(|change| change.refusals.clone())
    }

    /// The risks, which start with the refusals.
    pub fn risks(&self) -> Vec<String> {
        [self.refusals(), self.sentences(|change| change.risks.clone()), self.uneven_gains()]
            .concat()
    }

    /// Finds the architectures that lack a modulefile which others gain in the same tree.
    fn uneven_gains(&self) -> Vec<String> {
        let mut lacking: BTreeMap<&Arch, BTreeSet<&str>> = BTreeMap::new();
        for path in self.changes.iter().flat_map(|change| &change.added) {
            let Some((tree, inner)) = path.split_once('/') else { continue };
            let stem = softprov_modulefiles::without_extension(inner);
            for (arch, trees) in self.sides[1].trees {
                let has_it = |placed: &Placed| {
                    placed.tree.nodes.contains_key(stem)
                        || placed.tree.nodes.contains_key(&format!("{stem}.lua"))
                };
                if trees.get(tree).is_some_and(|placed| !has_it(placed)) {
                    lacking
                        .entry(arch)
                        .or_default()
                        .insert(softprov_modulefiles::without_extension(path));
                }
            }
        }
        let sentence = |(arch, paths)| {
            format!("{arch} lacks what other architectures gain: {}", listed(paths))
        };
        lacking.into_iter().map(sentence).collect()
    }
}

/// Returns the names of a side's generated modulefiles on an architecture, which may be none.
fn generated_names(side: &Side, arch: &Arch) -> ModuleNames {
    if generated::is_in(side.manifest, arch) {
        ModuleNames::of(side.database, arch)
    } else {
        ModuleNames::default()
    }
}

/// Returns a risk for each default among the generated modulefiles that moves.
pub fn moved_generated_defaults(before: &Side, after: &Side) -> Vec<String> {
    let mut moves: BTreeMap<String, Vec<&Arch>> = BTreeMap::new();
    for arch in &after.database.rules.architectures {
        let old = generated_names(before, arch).defaults;
        for (base, new) in generated_names(after, arch).defaults {
            if let Some(old) = old.get(&base).filter(|old| **old != new) {
                moves.entry(default_moves(&base, old, &new)).or_default().push(arch);
            }
        }
    }
    moves
        .into_iter()
        .map(|(risk, architectures)| format!("{risk} on {}", listed(architectures)))
        .collect()
}

fn default_moves(name: &str, old: &str, new: &str) -> String {
    format!("the default of {name} moves from {old} to {new}")
}
