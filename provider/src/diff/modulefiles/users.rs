//! Finds the users who load a modulefile that changes, and counts who loads what.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt,
};

use softprov_core::{
    change::Comparison,
    diagnostic::counted,
    model::{Arch, Name},
};
use softprov_modulefiles::{
    LoadGraph, Sandbox, generated::ModuleNames, trees_on, without_extension,
};

use super::{TreeComparison, files::ForestChange, generated_names};
use crate::diff::{Group, Side, users::Impact};

/// The modules that one user loads, by the names that they typed.
pub struct ModuleUser {
    pub name: String,
    /// Those of the startup files.
    pub at_login: Vec<String>,
    /// Those of each saved collection.
    pub collections: BTreeMap<String, Vec<String>>,
}

impl ModuleUser {
    /// Each list of modules that is loaded in one go.
    fn lists(&self) -> impl Iterator<Item = &[String]> {
        [&self.at_login].into_iter().chain(self.collections.values()).map(Vec::as_slice)
    }
}

/// What happens to something that a user loads.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Phrase {
    Removed(String),
    OtherVersion { typed: String, old: String, new: String },
    NotFound(String),
    Altered(String),
    VoidCollection(String),
}

impl fmt::Display for Phrase {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Removed(module) => write!(f, "the modulefile {module} is removed"),
            Self::OtherVersion { typed, old, new } => {
                write!(f, "loading {typed} gives {new} (was {old})")
            }
            Self::NotFound(typed) => write!(f, "loading {typed} no longer finds a modulefile"),
            Self::Altered(module) => write!(f, "the modulefile {module} changes"),
            Self::VoidCollection(name) => write!(f, "the collection `{name}` must be saved again"),
        }
    }
}

fn other_version(typed: &str, old: &str, new: &str) -> Phrase {
    Phrase::OtherVersion { typed: typed.into(), old: old.into(), new: new.into() }
}

/// Who is affected by the change, as a user of modules.
pub struct ModuleAudience {
    pub groups: Vec<Group>,
    /// One for each removed modulefile that someone loads.
    pub risks: Vec<String>,
}

impl ForestChange<'_> {
    fn phrases_for(&self, user: &ModuleUser) -> BTreeSet<Phrase> {
        let (before, after) = (&self.before.forest, &self.after.forest);
        let mut phrases = BTreeSet::new();
        for names in user.lists() {
            let old_paths = self.before.load_in_order(names);
            let mut still_loaded = Vec::new();
            for ((typed, old), new) in
                names.iter().zip(old_paths).zip(self.after.load_in_order(names))
            {
                match (old, new) {
                    (Some(old), Some(new))
                        if without_extension(&old) != without_extension(&new) =>
                    {
                        let mut names = [before.name_of(&old), after.name_of(&new)];
                        if names[0] == names[1] {
                            names = [&*old, &*new].map(without_extension);
                        }
                        phrases.insert(other_version(typed, names[0], names[1]));
                    }
                    (Some(old), None) if after.counterpart(&old).is_some() => {
                        phrases.insert(Phrase::NotFound(typed.clone()));
                    }
                    (old, _) => still_loaded.extend(old),
                }
            }
            for path in self.before.with_all_loaded(still_loaded) {
                if after.counterpart(&path).is_none() {
                    phrases.insert(Phrase::Removed(before.name_of(&path).into()));
                } else if self.altered.contains(&path) {
                    phrases.insert(Phrase::Altered(before.name_of(&path).into()));
                }
            }
        }
        for (name, modules) in &user.collections {
            let old_paths = self.before.load_in_order(modules).into_iter();
            let mut pairs = old_paths.zip(self.after.load_in_order(modules));
            if pairs.any(|pair| matches!(pair, (Some(old), Some(new)) if self.voids(&old, &new))) {
                phrases.insert(Phrase::VoidCollection(name.clone()));
            }
        }
        phrases
    }
}

/// The modulefiles that softprov generates for one architecture, before and after.
struct GeneratedChange {
    names: [ModuleNames; 2],
    changed: BTreeSet<Name>,
}

impl GeneratedChange {
    fn phrase_for(&self, typed: &str) -> Option<Phrase> {
        let (old, name) = self.names[0].resolve(typed)?;
        match self.names[1].resolve(typed) {
            None => Some(Phrase::Removed(old.clone())),
            Some((new, _)) if new != old => Some(other_version(typed, old, new)),
            Some(_) => self.changed.contains(name).then(|| Phrase::Altered(old.clone())),
        }
    }
}

impl TreeComparison<'_> {
    /// Groups the users who see the same change, in the site's own trees or the generated one.
    pub fn audience(&self, users: &[ModuleUser]) -> ModuleAudience {
        let [before, after] = &self.sides;
        let comparison = Comparison::new(before.version(), after.version());
        let mut by_phrases: BTreeMap<Vec<Phrase>, BTreeMap<&str, Vec<Arch>>> = BTreeMap::new();
        for arch in after.database.rules.architectures.iter().filter(|_| !users.is_empty()) {
            let names = [before, after].map(|side| generated_names(side, arch));
            let generated = GeneratedChange { names, changed: comparison.on(arch).names };
            let own = self.changes.iter().find(|change| change.architectures.contains(arch));
            for user in users {
                let mut phrases = own.map(|change| change.phrases_for(user)).unwrap_or_default();
                phrases
                    .extend(user.lists().flatten().filter_map(|typed| generated.phrase_for(typed)));
                if !phrases.is_empty() {
                    let by_user = by_phrases.entry(Vec::from_iter(phrases)).or_default();
                    by_user.entry(&user.name).or_default().push(arch.clone());
                }
            }
        }
        let mut groups = Vec::new();
        let mut users_of_removed: BTreeMap<String, BTreeSet<&str>> = BTreeMap::new();
        for (phrases, by_user) in by_phrases {
            for phrase in &phrases {
                if let Phrase::Removed(module) = phrase {
                    users_of_removed.entry(module.clone()).or_default().extend(by_user.keys());
                }
            }
            let phrases: Vec<_> = phrases.iter().map(Phrase::to_string).collect();
            let mut by_architectures: BTreeMap<Vec<Arch>, Vec<String>> = BTreeMap::new();
            for (user, architectures) in by_user {
                by_architectures.entry(architectures).or_default().push(user.into());
            }
            for (architectures, users) in by_architectures {
                groups.push(Group {
                    architectures,
                    users,
                    impact: Impact { variables: phrases.clone(), ..Impact::default() },
                });
            }
        }
        let risk = |(module, users): (String, BTreeSet<_>)| {
            format!("the removed modulefile {module} is loaded by {}", counted(users.len(), "user"))
        };
        ModuleAudience { groups, risks: users_of_removed.into_iter().map(risk).collect() }
    }
}

/// What one user loads, on any architecture.
#[derive(Default)]
pub struct Loaded {
    /// The modulefiles of the site's own trees, with those that they load.
    pub modulefiles: BTreeSet<String>,
    /// The keys and macros whose generated modulefiles they load.
    pub names: BTreeSet<Name>,
}

pub fn loaded_by(users: &[ModuleUser], site: &Side, sandbox: &Sandbox) -> Vec<Loaded> {
    let mut all: Vec<_> = users.iter().map(|_| Loaded::default()).collect();
    for arch in site.database.rules.architectures.iter().filter(|_| !users.is_empty()) {
        let generated = generated_names(site, arch);
        let graph = LoadGraph::new(trees_on(site.trees, arch), sandbox);
        for (user, loaded) in users.iter().zip(&mut all) {
            for names in user.lists() {
                let paths = graph
                    .with_all_loaded(graph.load_in_order(names).into_iter().flatten().collect());
                loaded
                    .modulefiles
                    .extend(paths.iter().map(|path| without_extension(path).to_owned()));
                loaded.names.extend(
                    names.iter().filter_map(|typed| Some(generated.resolve(typed)?.1.clone())),
                );
            }
        }
    }
    all
}
