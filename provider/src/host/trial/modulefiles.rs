//! The part of a trial that is about the site's own modulefile trees: which files have changed,
//! whether their directories exist, and whether the host's own module tool can load them.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use anyhow::Result;
use softprov_core::{
    diagnostic::{counted, listed},
    model::{Arch, Span, TriedModulefiles},
};
use softprov_modulefiles::{Forest, ForestFacts, trees_on, without_extension};

use crate::{
    host::modulefiles::tool::{ModuleTool, ScratchCopy},
    store::LoadedRelease,
};

/// For all the loads of one trial.
pub const TIME_FOR_LOADS: Duration = Duration::from_secs(5 * 60);
const TIME_FOR_ONE_LOAD: Span = Span::minutes(1);
/// By these a modulefile refuses to load, in Lua or Tcl.
const REFUSING_WORDS: [&str; 6] =
    ["LmodBreak", "LmodError", "break", "error", "exit", "reportError"];
/// What the tools print for a fault, as opposed to a refusal.
const FAULT_MESSAGES: [&str; 7] = [
    "Unable to load module because of error",
    "Unable to locate a modulefile",
    "are unknown",
    "cannot be loaded as requested",
    "can't read \"",
    "invalid command name",
    "wrong # args",
];
/// What they print if a module has to be loaded first.
const PREREQUISITE_MESSAGES: [&str; 3] =
    ["module(s) must be loaded", "without these module(s) loaded", "missing prereq"];

/// The trees of one release.
struct Side<'a> {
    forest: Forest<'a>,
    facts: &'a ForestFacts,
}

/// A modulefile or a default that has lost directories and gained others.
pub struct DirectorySwap {
    pub name: String,
    /// `PATH`, or words for all the lists together.
    pub lists: &'static str,
    pub lost: Vec<String>,
    pub gained: Vec<String>,
}

pub struct ChangedTrees<'a> {
    before: Side<'a>,
    after: Side<'a>,
    /// Each modulefile to try, with the path of what users got in its place. The defaults come first.
    files: Vec<(String, Option<String>)>,
    pub swaps: Vec<DirectorySwap>,
}

/// What the host's module tool made of the changed modulefiles.
#[derive(Default)]
pub struct Loads {
    pub count: usize,
    pub failures: Vec<String>,
    pub notes: Vec<String>,
}

impl<'a> Side<'a> {
    fn of(release: &'a LoadedRelease, arch: &Arch) -> Self {
        let facts = &release.tree_facts;
        Self { forest: Forest::new(trees_on(&release.trees, arch), &facts.openings), facts }
    }

    fn scratch_copy(&self) -> Result<ScratchCopy> {
        let trees = self.forest.trees.values().map(|placed| (&*placed.settings.at, &*placed.tree));
        ScratchCopy::of(&Vec::from_iter(trees))
    }

    /// Loads a modulefile through the hierarchy. Returns what the tool said, if that failed.
    fn failure_of(
        &self,
        path: &str,
        tool: &ModuleTool,
        copy: &ScratchCopy,
    ) -> Result<Option<String>> {
        let forest = &self.forest;
        // No modulefile opens the branch of the first, so users must have it by some other means.
        let first = forest.openers_of(path).first().copied().unwrap_or(path);
        let own = Some(forest.branch_of(first))
            .filter(|branch| forest.roots.iter().all(|root| root != branch));
        let branches = own.into_iter().chain(forest.roots.iter().map(String::as_str));
        let branches: Vec<_> = branches.map(|branch| forest.location_of(branch)).collect();
        let chain = self.facts.chain(forest, path);
        let finished =
            tool.load(copy, &branches, &chain, &forest.location_of(path), TIME_FOR_ONE_LOAD)?;
        let as_users_see_it = |said: String| {
            copy.moves.iter().fold(said, |said, one| said.replace(&one.to, &one.from))
        };
        Ok(finished.failure(TIME_FOR_ONE_LOAD).map(as_users_see_it))
    }
}

impl<'a> ChangedTrees<'a> {
    pub fn new(before: &'a LoadedRelease, after: &'a LoadedRelease, arch: &Arch) -> Self {
        let (before, after) = (Side::of(before, arch), Side::of(after, arch));
        let mut files = BTreeMap::new();
        let mut swaps = Vec::new();
        for (path, old) in after.forest.changed_since(&before.forest) {
            swaps.extend(
                old.and_then(|old| swap(without_extension(path), [&before, &after], [old, path])),
            );
            files.insert(path, old);
        }
        for (folder, old, path) in after.forest.defaults_moved_since(&before.forest) {
            swaps.extend(swap(&format!("the default of {folder}"), [&before, &after], [old, path]));
            files.entry(path).or_insert(Some(old));
        }
        let defaults = after.forest.defaults();
        // One broken rc file makes Lmod fail the loads around it, so one of those is tried.
        for (path, bytes) in &after.forest.rc_files {
            let folder = path.rsplit_once('/').map_or("", |(folder, _)| folder);
            if before.forest.has_tree_of(path)
                && before.forest.rc_files.get(path) != Some(bytes)
                && let Some(default) =
                    defaults.values().find(|default| default.starts_with(&format!("{folder}/")))
            {
                files.entry(default).or_insert(before.forest.counterpart(default));
            }
        }
        let defaults: BTreeSet<_> = defaults.into_values().collect();
        let mut files: Vec<(String, _)> =
            files.into_iter().map(|(path, old)| (path.into(), old.map(Into::into))).collect();
        files.sort_by_key(|(path, _)| !defaults.contains(&**path));
        Self { before, after, files, swaps }
    }

    /// Returns a failure for each modulefile that has swapped a branch for one without modulefiles.
    pub fn branch_failures(&self) -> Vec<String> {
        let forest = &self.after.forest;
        let mut failures = Vec::new();
        for (branch, old) in forest.branches_closed_since(&self.before.forest) {
            let Some(opener) = forest.counterpart(old) else { continue };
            let mut opened = forest.openings.get(opener).into_iter().flatten().peekable();
            if let Some(first) = opened.peek().copied()
                && !opened.any(|branch| forest.has_modulefiles_in(branch))
            {
                let [lost, gained] = [branch, first].map(|branch| forest.location_of(branch));
                failures.push(format!(
                    "{} replaces {lost} in MODULEPATH with {gained}, which has no modulefile",
                    without_extension(opener)
                ));
            }
        }
        failures
    }

    pub fn counts(&self) -> TriedModulefiles {
        let not_evaluated =
            self.files.iter().filter(|(path, _)| !self.after.facts.files.contains_key(path));
        TriedModulefiles {
            changed: self.files.len(),
            not_evaluated: not_evaluated.count(),
            loaded: 0,
        }
    }

    /// Loads the changed modulefiles until the deadline. `done` has the paths that were loaded for
    /// another baseline, each with its failure.
    pub fn load(
        &self,
        tool: &ModuleTool,
        deadline: Instant,
        done: &mut BTreeMap<String, Option<String>>,
    ) -> Result<Loads> {
        let mut loads = Loads::default();
        let new_copy = self.after.scratch_copy()?;
        let mut old_copy = None;
        let mut not_tried = Vec::new();
        for (path, old) in &self.files {
            let name = without_extension(path);
            if !done.contains_key(path) && Instant::now() < deadline {
                done.insert(path.clone(), self.after.failure_of(path, tool, &new_copy)?);
            }
            let Some(outcome) = done.get(path) else {
                not_tried.push(name);
                continue;
            };
            loads.count += 1;
            let Some(said) = outcome else { continue };
            let failure = format!("loading {name} {}", said.chars().take(400).collect::<String>());
            let has_failed_before = match old {
                Some(old) => {
                    let copy = match &mut old_copy {
                        Some(copy) => copy,
                        None => old_copy.insert(self.before.scratch_copy()?),
                    };
                    self.before.failure_of(old, tool, copy)?.is_some()
                }
                None => false,
            };
            let lacks_prerequisite =
                PREREQUISITE_MESSAGES.iter().any(|message| said.contains(message));
            if has_failed_before {
                loads.notes.push(format!("{failure} (as before this release)"));
            } else if lacks_prerequisite && !self.after.facts.files.contains_key(path) {
                loads.notes.push(format!(
                    "{failure} (it was not evaluated, so what it requires is not known)"
                ));
            } else if self.before.forest.counterpart(path).is_none() && self.is_refusal(path, said)
            {
                loads.notes.push(format!("{failure} (its own refusal)"));
            } else {
                loads.failures.push(failure);
            }
        }
        if !not_tried.is_empty() {
            let count = counted(not_tried.len(), "changed modulefile");
            loads.notes.insert(
                0,
                format!("{count} not tried, since the time was up: {}", listed(not_tried)),
            );
        }
        Ok(loads)
    }

    /// Whether a load failed by the file's own error call, as for a user who lacks a licence.
    fn is_refusal(&self, path: &str, said: &str) -> bool {
        let text = String::from_utf8_lossy(
            self.after.forest.file(path).and_then(|file| file.bytes).unwrap_or_default(),
        );
        let lines = text.lines().filter(|line| !line.trim_start().starts_with(['#', '-']));
        let mut words = lines.flat_map(|line| line.split(|c: char| !c.is_alphanumeric()));
        words.any(|word| REFUSING_WORDS.contains(&word))
            && FAULT_MESSAGES.iter().all(|message| !said.contains(message))
    }
}

/// Compares the directories of two modulefiles: those in PATH, or all if PATH is not swapped. A
/// library has no PATH, and one missing MANPATH beside a good PATH should stop no release.
fn swap(name: &str, sides: [&Side; 2], paths: [&str; 2]) -> Option<DirectorySwap> {
    let (old, new) = (sides[0].facts.files.get(paths[0])?, sides[1].facts.files.get(paths[1])?);
    let only_in = |own: &[String], other: &[String]| -> Vec<String> {
        BTreeSet::from_iter(own.iter().filter(|path| !other.contains(path)).cloned())
            .into_iter()
            .collect()
    };
    let all = [old, new].map(|facts| [&facts.path[..], &facts.others].concat());
    [("PATH", &old.path, &new.path), ("its lists", &all[0], &all[1])]
        .into_iter()
        .map(|(lists, old, new)| DirectorySwap {
            name: name.into(),
            lists,
            lost: only_in(old, new),
            gained: only_in(new, old),
        })
        .find(|swap| !swap.lost.is_empty() && !swap.gained.is_empty())
}
