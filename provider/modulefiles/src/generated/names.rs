//! Chooses the name under which the module tools know each key and macro.

use std::{
    collections::{BTreeMap, BTreeSet},
    iter::successors,
};

use softprov_core::{
    formats::legacy::Omissions,
    model::{Arch, Database, Key, Name, Origin},
};

use crate::version;

/// The version of a key that has none in its name, where other keys are versions of it.
const UNVERSIONED: &str = "site";

#[derive(Default)]
pub struct Names<'a> {
    pub modules: BTreeMap<&'a Name, String>,
    /// The versions that a bare name loads.
    pub defaults: Vec<String>,
    /// The module that sets the variables of `initialize`, if there are any.
    pub initialize: Option<String>,
    /// The keys that point to or require others.
    bringing: BTreeSet<&'a Name>,
    /// Lmod looks only at the conflicts of the module that is being loaded, so both sides get them.
    conflicts: BTreeMap<&'a Name, BTreeSet<&'a Name>>,
}

/// Splits a name into its base and its version: `gcc-13.2` is version `13.2` of `gcc`.
fn split_version(name: &str) -> Option<(&str, &str)> {
    let mut dashes = name.match_indices('-').map(|(at, _)| (&name[..at], &name[at + 1..]));
    dashes.find(|(base, version)| {
        !base.is_empty() && version.starts_with(|c: char| c.is_ascii_digit())
    })
}

/// Replaces each `+` that is not at the end, since Environment Modules would read it as a variant.
fn without_inner_plus(part: &str) -> String {
    let (inner, end) = part.split_at(part.trim_end_matches('+').len());
    inner.replace('+', "x") + end
}

/// Returns a module's name without its version. Lmod loads only one module of each base name.
pub fn base(module: &str) -> &str {
    module.split('/').next().unwrap_or(module)
}

/// Whether the module tools would take the name for a hidden file, an option, Lua or a default.
fn is_reserved(name: &str) -> bool {
    name.trim_start_matches('@').starts_with(['.', '-'])
        || name.ends_with(".lua")
        || name == "default"
}

/// Returns the key that `key` points to, if pointing is all that it does on this architecture.
fn bare_pointer<'k>(key: &'k Key, arch: &Arch) -> Option<&'k Name> {
    let variant = key.variant(arch);
    let is_bare = variant.settings.is_empty()
        && variant.run.is_empty()
        && key.requires.is_empty()
        && key.when_on(arch).next().is_none();
    if is_bare { variant.pointer } else { None }
}

/// Returns `wanted`, with `-macro` appended until it is not taken, and marks the result as taken.
fn take_free_name(taken: &mut BTreeSet<String>, wanted: &str) -> String {
    let mut name = without_inner_plus(wanted);
    while !taken.insert(name.clone()) {
        name.push_str("-macro");
    }
    name
}

impl<'a> Names<'a> {
    /// Names the entries that are available on an architecture. Keys choose first, and macros and
    /// `initialize` get names that are still free.
    pub fn new(database: &'a Database, arch: &Arch, omitted: &mut Omissions) -> Self {
        let mut keys = Vec::new();
        let mut macros = Vec::new();
        for (name, entry) in &database.entries {
            if !entry.is_available(arch) {
                continue;
            }
            if is_reserved(name) {
                omitted.add(name, "name", "this name has a special meaning to the module tools");
            } else if let Some(key) = entry.key() {
                keys.push((name, key));
            } else {
                macros.push(name);
            }
        }

        let mut names = Self::default();
        names.add_versioned_keys(&keys);
        let aliases = names.add_unversioned_keys(&keys, arch);
        names.drop_duplicates(omitted);
        names.add_conflicts(&keys, &aliases, arch);
        names.keep_beta_keys_from_being_defaults(database);
        names.bringing = keys
            .iter()
            .map(|(name, _)| *name)
            .filter(|name| database.entries[*name].brings().next().is_some())
            .collect();

        let mut taken = names.bases();
        for name in macros {
            let wanted = if *name == Name::default_macro() { "StdEnv" } else { &name[1..] };
            names.modules.insert(name, take_free_name(&mut taken, wanted));
        }
        let rules = &database.rules;
        if rules.initialize.on(arch).keys().any(|name| rules.separator(name).is_none()) {
            names.initialize = Some(take_free_name(&mut taken, "initialize"));
        }
        names
    }

    pub fn brings_others(&self, key: &Name) -> bool {
        self.bringing.contains(key)
    }

    /// Returns the newest module of each base name, among those of the entries that are `wanted`.
    fn newest(&self, is_wanted: impl Fn(&Name) -> bool) -> BTreeMap<&str, &str> {
        let mut versions: BTreeMap<&str, Vec<&str>> = BTreeMap::new();
        for (_, module) in
            self.modules.iter().filter(|(name, module)| module.contains('/') && is_wanted(name))
        {
            versions.entry(base(module)).or_default().push(module);
        }
        let key_of = |module: &&str| version::sort_key(&module[base(module).len() + 1..]);
        versions
            .into_iter()
            .filter_map(|(base, all)| Some((base, all.into_iter().max_by_key(key_of)?)))
            .collect()
    }

    /// Returns the module that each base name loads.
    pub fn effective_defaults(&self, database: &Database) -> BTreeMap<&str, &str> {
        let mut defaults = self.newest(|name| !database.entries[name].hidden);
        defaults.extend(self.defaults.iter().map(|module| (base(module), &**module)));
        defaults
    }

    /// Where there is a beta version and no default is named, names the newest of the others.
    fn keep_beta_keys_from_being_defaults(&mut self, database: &Database) {
        let is_beta = |name: &Name| database.entries[name].origin == Origin::Beta;
        let with_beta = self.newest(is_beta);
        let named: BTreeSet<_> = self.defaults.iter().map(|module| base(module)).collect();
        let settled = self.newest(|name| !is_beta(name) && !database.entries[name].hidden);
        let needed = settled
            .into_iter()
            .filter(|(base, _)| with_beta.contains_key(base) && !named.contains(base));
        let needed: Vec<_> = needed.map(|(_, module)| module.to_owned()).collect();
        self.defaults.extend(needed);
    }

    fn bases(&self) -> BTreeSet<String> {
        self.modules.values().map(|module| base(module).to_owned()).collect()
    }

    fn add_versioned_keys(&mut self, keys: &[(&'a Name, &'a Key)]) {
        for &(name, _) in keys {
            if let Some((base, version)) = split_version(name) {
                self.modules.insert(name, [base, version].map(without_inner_plus).join("/"));
            }
        }
    }

    /// Names the keys that have no version, and returns the aliases among them with their targets.
    ///
    /// An alias, such as a `gcc` that only points to `gcc-13`, gets no modulefile: its target
    /// becomes the default version. Any other key that shares its name with a folder of versions
    /// becomes the default version `site` in that folder.
    fn add_unversioned_keys(
        &mut self,
        keys: &[(&'a Name, &'a Key)],
        arch: &Arch,
    ) -> BTreeMap<&'a Name, &'a Name> {
        let versioned = self.bases();
        let mut aliases = BTreeMap::new();
        for &(name, key) in keys {
            if split_version(name).is_some() {
                continue;
            }
            let spelled = without_inner_plus(name);
            if let Some(target) = bare_pointer(key, arch)
                && let Some(version) = self.modules.get(target)
                && base(version) == spelled
            {
                self.defaults.push(version.clone());
                aliases.insert(name, target);
            } else if versioned.contains(&spelled) {
                let module = format!("{spelled}/{UNVERSIONED}");
                self.defaults.push(module.clone());
                self.modules.insert(name, module);
            } else {
                self.modules.insert(name, spelled);
            }
        }
        aliases
    }

    /// Keeps only the first of the keys that got the same name, such as `a+b` and `axb`.
    fn drop_duplicates(&mut self, omitted: &mut Omissions) {
        let mut seen = BTreeSet::new();
        for (name, module) in self.modules.extract_if(.., |_, module| !seen.insert(module.clone()))
        {
            omitted.add(name, "name", format!("another key already has the modulefile {module}"));
        }
    }

    fn add_conflicts(
        &mut self,
        keys: &[(&'a Name, &'a Key)],
        aliases: &BTreeMap<&'a Name, &'a Name>,
        arch: &Arch,
    ) {
        let pointers: BTreeMap<_, _> =
            keys.iter().filter_map(|(name, key)| Some((*name, key.pointer_on(arch)?))).collect();
        for &(name, key) in keys {
            let name = aliases.get(name).copied().unwrap_or(name);
            for listed in &key.conflicts {
                let chain = successors(Some(listed), |other| pointers.get(other).copied());
                for other in chain.take_while(|other| *other != name) {
                    self.conflicts.entry(name).or_default().insert(other);
                    self.conflicts.entry(other).or_default().insert(name);
                }
            }
        }
    }

    /// Returns the modules that a key conflicts with.
    pub fn conflicts(&self, name: &Name) -> impl Iterator<Item = &String> {
        self.conflicts.get(name).into_iter().flatten().filter_map(|other| self.modules.get(other))
    }
}
