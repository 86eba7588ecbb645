//! What the sandbox found in a release's trees, for hosts, which run no sandbox themselves.
//!
//! It is published beside the release and is no part of its digest, since it depends on the machine
//! that applied: one without `tclsh` finds less.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use softprov_core::model::{Arch, Digest, Stored};

use crate::{Effect, Forest, LoadGraph, Openings, Sandbox, Trees, Verb};

#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct TreeFacts {
    /// Architectures that have the same trees share an entry.
    forests: Vec<(BTreeSet<Arch>, ForestFacts)>,
}

impl Stored for TreeFacts {
    const WHAT: &'static str = "record of the modulefiles' directories";
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct ForestFacts {
    pub openings: Openings,
    /// For the modulefiles that were evaluated, by path.
    pub files: BTreeMap<String, FileFacts>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct FileFacts {
    /// Tells a later apply whether it has to evaluate the file again.
    digest: Digest,
    /// The absolute directories that it adds to PATH.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub path: Vec<String>,
    /// Those that it adds to other lists, apart from MODULEPATH.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub others: Vec<String>,
    /// The modules that have to be loaded before it.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub prerequisites: Vec<String>,
}

impl FileFacts {
    /// Returns `None` for a file that refuses to load, since it has not shown what it would do.
    fn of(digest: Digest, effect: &Effect) -> Option<Self> {
        let mut facts =
            Self { digest, path: Vec::new(), others: Vec::new(), prerequisites: Vec::new() };
        for operation in &effect.operations {
            match (operation.verb, operation.added_elements()) {
                (Verb::Refuse, _) if operation.conditions.is_empty() => return None,
                (Verb::Prerequisite, _) => {
                    facts.prerequisites.extend(operation.value(0).literal().map(Into::into))
                }
                (_, Some((variable, elements))) if variable != "MODULEPATH" => {
                    let list = if variable == "PATH" { &mut facts.path } else { &mut facts.others };
                    let absolute = elements
                        .iter()
                        .filter_map(|element| element.literal())
                        .filter(|text| text.starts_with('/'));
                    list.extend(absolute.map(Into::into));
                }
                _ => {}
            }
        }
        Some(facts)
    }
}

impl TreeFacts {
    /// Evaluates every modulefile of which the `earlier` facts know nothing.
    pub fn gather(trees: &Trees, earlier: &Self, sandbox: &Sandbox) -> Self {
        let known: BTreeMap<_, _> = earlier
            .forests
            .iter()
            .flat_map(|(_, forest)| forest.files.values())
            .map(|file| (file.digest, file))
            .collect();
        let mut gathered = Self::default();
        for (arch, own) in trees {
            let has_the_same = |architectures: &BTreeSet<Arch>| {
                architectures.first().is_some_and(|other| trees[other] == *own)
            };
            if let Some((architectures, _)) =
                gathered.forests.iter_mut().find(|(architectures, _)| has_the_same(architectures))
            {
                architectures.insert(arch.clone());
                continue;
            }
            let forest = LoadGraph::new(own, sandbox).forest;
            let mut files = BTreeMap::new();
            let mut unknown = Vec::new();
            for (path, file) in
                forest.modulefiles.keys().filter_map(|path| Some((path, forest.file(path)?)))
            {
                match known.get(&file.digest()) {
                    Some(facts) => _ = files.insert(path.clone(), (*facts).clone()),
                    None => unknown.push((path, file)),
                }
            }
            let (paths, unknown): (Vec<_>, Vec<_>) = unknown.into_iter().unzip();
            for ((path, file), evaluation) in
                paths.into_iter().zip(&unknown).zip(sandbox.evaluate_all(&unknown))
            {
                let facts =
                    evaluation.effect().and_then(|effect| FileFacts::of(file.digest(), effect));
                files.extend(facts.map(|facts| (path.clone(), facts)));
            }
            gathered
                .forests
                .push(([arch.clone()].into(), ForestFacts { openings: forest.openings, files }));
        }
        gathered
    }

    /// Returns the facts of one architecture, which are empty if it has none.
    pub fn of_architecture(self, arch: &Arch) -> ForestFacts {
        let own = self.forests.into_iter().find(|(architectures, _)| architectures.contains(arch));
        own.map(|(_, facts)| facts).unwrap_or_default()
    }
}

impl ForestFacts {
    /// Returns the names to load in one call so that a modulefile can be loaded, its own last.
    pub fn chain(&self, forest: &Forest, path: &str) -> Vec<String> {
        let mut branches: Vec<&str> = forest.roots.iter().map(String::as_str).collect();
        let mut chain = Vec::new();
        let mut seen = BTreeSet::new();
        for link in forest.openers_of(path).into_iter().chain([path]) {
            branches.insert(0, forest.branch_of(link));
            self.add_with_prerequisites(forest, link, &branches, &mut seen, &mut chain);
        }
        chain
    }

    fn add_with_prerequisites(
        &self,
        forest: &Forest,
        path: &str,
        branches: &[&str],
        seen: &mut BTreeSet<String>,
        chain: &mut Vec<String>,
    ) {
        const LONGEST_CHAIN: usize = 200;
        if seen.len() > LONGEST_CHAIN || !seen.insert(path.to_owned()) {
            return;
        }
        for name in self.files.get(path).into_iter().flat_map(|facts| &facts.prerequisites) {
            // Loading `gcc` after `gcc/9` would replace that with the default.
            if chain.iter().any(|loaded| crate::relocate::strip_folder(loaded, name).is_some()) {
                continue;
            }
            match forest.resolve(name, branches) {
                Some(required) => {
                    self.add_with_prerequisites(forest, required, branches, seen, chain)
                }
                None => chain.push(name.clone()),
            }
        }
        chain.push(forest.name_of(path).to_owned());
    }
}
