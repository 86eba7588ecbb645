//! Long chains of `requires`, in which each key requires one other.
//!
//! A modulefile usually names every key that it brings, so a chain's text grows with the square of
//! its length. Naming only the next key would be short, but the module tools limit how deeply loads
//! may nest. So a key in a long chain names a few keys, which between them load all the rest.
//!
//! The *height* of a key is its distance from the end of the chain, where the last key has 1. A key
//! that requires height 11 (binary 1011) loads the heights 8, 10 and 11 (1000, 1010 and 1011), in
//! that order. The number of names and the depth of nesting are then both logarithmic, and every
//! key is still loaded after all that it brings.

use std::{collections::HashMap, iter::successors};

use softprov_core::model::{Arch, Database, Key, Name};

use super::names::{Names, base};

/// Up to this height, a modulefile names every key that it brings.
const LONGEST_SHORT_CHAIN: usize = 16;

/// A key that is in a chain all the way to its end.
struct Link<'a> {
    height: usize,
    required: Option<&'a Name>,
    /// The key whose height is this one's without its lowest binary digit 1.
    skip: Option<&'a Name>,
}

pub struct Chains<'a> {
    links: HashMap<&'a Name, Link<'a>>,
}

/// Whether a key gives the same whichever keys are loaded with it, and brings at most one.
fn is_simple(key: &Key, arch: &Arch) -> bool {
    let variant = key.variant(arch);
    key.requires.len() <= 1
        && key.conflicts.is_empty()
        && key.family.is_none()
        && key.when.is_empty()
        && variant.pointer.is_none()
        && variant.settings.values().all(|value| value.literal().is_some())
}

impl<'a> Chains<'a> {
    pub fn new(database: &'a Database, arch: &Arch, names: &'a Names<'a>) -> Self {
        let mut required_by: HashMap<&Name, Vec<&Name>> = HashMap::new();
        let key_named = |name: &Name| database.entries.get(name)?.key();
        for name in names.modules.keys().copied() {
            if let Some(key) = key_named(name)
                && let [required] = &key.requires[..]
                && is_simple(key, arch)
            {
                required_by.entry(required).or_default().push(name);
            }
        }
        let is_end = |name: &&Name| {
            names.modules.contains_key(name)
                && key_named(name)
                    .is_some_and(|key| key.requires.is_empty() && is_simple(key, arch))
        };
        let ends = required_by.keys().copied().filter(is_end);
        let mut pending: Vec<_> = ends.map(|name| (name, None)).collect();

        // Lmod loads only one version of each base name, so a key that shares its base with a
        // required key may not be loaded with it.
        let mut required_with_base: HashMap<&str, Vec<&Name>> = HashMap::new();
        for name in required_by.keys() {
            if let Some(module) = names.modules.get(name) {
                required_with_base.entry(base(module)).or_default().push(name);
            }
        }
        let mut chains = Self { links: HashMap::new() };
        while let Some((name, required)) = pending.pop() {
            let same_base = required_with_base.get(base(&names.modules[name]));
            if same_base.is_some_and(|others| others[..] != [name]) {
                continue;
            }
            let height = required.map_or(1, |required| chains.links[required].height + 1);
            let skip = chains
                .skipping_from(required)
                .find(|other| chains.links[other].height == height & (height - 1));
            chains.links.insert(name, Link { height, required, skip });
            let above = required_by.get(name).into_iter().flatten();
            pending.extend(above.map(|other| (*other, Some(name))));
        }
        chains
    }

    fn skipping_from(&self, first: Option<&'a Name>) -> impl Iterator<Item = &'a Name> {
        successors(first, |name| self.links[name].skip)
    }

    /// If a key is in a long chain, returns the keys that its modulefile loads, in order. The last
    /// is the one that it requires.
    pub fn loaded_by(&self, name: &Name) -> Option<Vec<&'a Name>> {
        let link = self.links.get(name).filter(|link| link.height > LONGEST_SHORT_CHAIN)?;
        let mut loaded: Vec<_> = self.skipping_from(link.required).collect();
        loaded.reverse();
        Some(loaded)
    }
}
