//! What changed between two releases on one architecture.
//!
//! This is the only answer to that question. A host's trial uses it to decide what to try, a gate
//! to decide which architectures and keys need evidence, and `diff` to decide what to show.
//!
//! A name has changed if a user who names it could notice, under any outcome of its conditions. That
//! includes a change that arrives through a pointer, a requirement or a macro's member, and through
//! a variable that the name refers to and that `@default` or `initialize` sets. Where the comparison
//! cannot prove that a name is the same, it counts the name as changed.

mod behaviour;
mod files;
mod names;
mod returning;

use std::collections::{BTreeMap, BTreeSet, HashMap};

use crate::model::{Arch, Database, Digest, Manifest, Name, Rules, Value, VarName, depth_first};
pub use returning::Returning;

/// For each architecture, a digest of the files of each product that it gets.
pub type ProductDigests = BTreeMap<Arch, BTreeMap<String, Digest>>;

/// The parts of a release that are compared.
#[derive(Clone, Copy)]
pub struct Version<'a> {
    pub database: &'a Database,
    pub manifest: &'a Manifest,
    pub products: &'a ProductDigests,
}

/// What changed on one architecture.
#[derive(Debug, Default)]
pub struct Changes {
    /// The keys and macros that changed, including those that were added or removed.
    pub names: BTreeSet<Name>,
    /// The variables to which `@default` or `initialize` gives another value.
    pub default_variables: BTreeMap<VarName, ValueChange>,
    /// Whether the site's settings, checks, targets or products changed.
    pub has_site_changes: bool,
}

#[derive(Debug, PartialEq)]
pub struct ValueChange {
    pub before: Option<Value>,
    pub after: Option<Value>,
}

impl Changes {
    pub fn is_empty(&self) -> bool {
        self.names.is_empty() && !self.has_site_changes
    }

    /// The changed keys that `database` still has on the architecture.
    pub fn keys_in<'a>(
        &'a self,
        database: &'a Database,
        arch: &'a Arch,
    ) -> impl Iterator<Item = &'a Name> {
        self.names.iter().filter(move |name| {
            let entry = database.entries.get(name);
            !name.is_macro() && entry.is_some_and(|entry| entry.is_available(arch))
        })
    }
}

pub struct Comparison<'a> {
    pub before: Version<'a>,
    pub after: Version<'a>,
    /// The entries whose definitions differ in any way.
    pub edited: BTreeSet<&'a Name>,
    /// For each name, the entries that can bring it or that conflict with it.
    holders: HashMap<&'a Name, Vec<&'a Name>>,
}

impl<'a> Comparison<'a> {
    pub fn new(before: Version<'a>, after: Version<'a>) -> Self {
        let edited = differing(&before.database.entries, &after.database.entries);
        let mut holders: HashMap<_, Vec<_>> = HashMap::new();
        for (name, entry) in &after.database.entries {
            // What a key conflicts with depends on where those keys point.
            let conflicts = entry.key().into_iter().flat_map(|key| &key.conflicts);
            for brought in entry.brings().chain(conflicts) {
                holders.entry(brought).or_default().push(name);
            }
        }
        Self { before, after, edited: edited.map(|(name, ..)| name).collect(), holders }
    }

    /// The changes on each architecture that either release has.
    pub fn on_every_architecture(&self) -> BTreeMap<Arch, Changes> {
        let before = &self.before.database.rules.architectures;
        let after = &self.after.database.rules.architectures;
        before.union(after).map(|arch| (arch.clone(), self.on(arch))).collect()
    }

    pub fn on(&self, arch: &Arch) -> Changes {
        let has_architecture =
            |version: Version| version.database.rules.architectures.contains(arch);
        let only_version = match (has_architecture(self.before), has_architecture(self.after)) {
            (false, false) => return Changes::default(),
            (true, false) => self.before,
            (false, true) => self.after,
            (true, true) => {
                let mut changes = names::compare(self, arch);
                changes.has_site_changes = self.rules_differ(arch)
                    || files::checks_differ(self.before, self.after, arch)
                    || files::files_differ(self.before, self.after, arch);
                return changes;
            }
        };
        let entries = only_version.database.entries.iter();
        let available = entries.filter(|(_, entry)| entry.is_available(arch));
        Changes {
            names: available.map(|(name, _)| name.clone()).collect(),
            default_variables: BTreeMap::new(),
            has_site_changes: true,
        }
    }

    /// These names, and every entry that can bring one of them or that conflicts with one.
    pub fn with_holders(&self, names: impl IntoIterator<Item = &'a Name>) -> Vec<&'a Name> {
        depth_first(names, |name| self.holders.get(name).into_iter().flatten().copied(), |_| {})
    }

    /// Whether something differs that holds for every login on the architecture.
    fn rules_differ(&self, arch: &Arch) -> bool {
        let Rules { architectures: _, accumulate, keep_inherited, initialize } =
            &self.before.database.rules;
        let after = &self.after.database.rules;
        *accumulate != after.accumulate
            || *keep_inherited != after.keep_inherited
            || initialize.on(arch) != after.initialize.on(arch)
    }
}

/// The entries that differ between two maps, in order, each with its value before and after.
pub fn differing<'a, K: Ord, V: PartialEq>(
    before: &'a BTreeMap<K, V>,
    after: &'a BTreeMap<K, V>,
) -> impl Iterator<Item = (&'a K, Option<&'a V>, Option<&'a V>)> {
    let (mut before, mut after) = (before.iter().peekable(), after.iter().peekable());
    let aligned = std::iter::from_fn(move || {
        let name =
            [before.peek(), after.peek()].into_iter().flatten().map(|(name, _)| *name).min()?;
        let [was, is] = [&mut before, &mut after].map(|side| side.next_if(|(at, _)| *at == name));
        Some((name, was.map(|(_, value)| value), is.map(|(_, value)| value)))
    });
    aligned.filter(|(_, before, after)| before != after)
}

/// The names of the entries that differ, after `+` if added, `-` if removed and `~` if changed.
pub fn signed_names<'a, K: Ord + std::fmt::Display, V: PartialEq>(
    before: &'a BTreeMap<K, V>,
    after: &'a BTreeMap<K, V>,
) -> impl Iterator<Item = String> {
    differing(before, after).map(|(name, was, is)| match (was, is) {
        (None, _) => format!("+{name}"),
        (_, None) => format!("-{name}"),
        _ => format!("~{name}"),
    })
}

/// A limit on the work of resolving many names.
///
/// Each macro of a long chain holds all the macros below it, so resolving every one would take time
/// that grows with the square of the site's size. The limit grows only in proportion to it.
pub struct Budget(std::cell::Cell<usize>);

impl Budget {
    const FREE_STEPS: usize = 500_000;
    const STEPS_PER_NAME: usize = 8;

    /// The budget for so many names.
    pub fn for_names(count: usize) -> Self {
        Self((Self::FREE_STEPS + Self::STEPS_PER_NAME * count).into())
    }

    pub fn spend_on(&self, selection: &crate::resolve::Selection) {
        self.0.set(self.0.get().saturating_sub(selection.steps + selection.contributions.len()));
    }

    pub fn is_spent(&self) -> bool {
        self.0.get() == 0
    }
}
