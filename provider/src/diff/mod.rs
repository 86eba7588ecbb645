//! What a change does: the resources that differ, and each variable on each architecture.

mod commands;
mod effects;
mod fields;
mod products;
mod risks;
mod users;
mod variables;

use std::collections::{BTreeMap, BTreeSet};

use schemars::JsonSchema;
use serde::Serialize;

use crate::{
    model::{
        Arch, Database, Entry, Fleet, Manifest, Name, PublicKey, Span, Stage, product::Deliveries,
    },
    release::Release,
    site::Site,
};
pub use commands::{CommandChange, Listing, Programs};
pub use risks::risks;
pub use users::{Audience, Group, User};
pub use variables::{Edit, VariableChange};

/// One of the two states compared.
#[derive(Clone, Copy)]
pub struct Side<'a> {
    pub database: &'a Database,
    pub manifest: &'a Manifest,
    pub products: &'a Deliveries,
    pub fleet: &'a Fleet,
    pub stages: &'a [Stage],
    pub signers: &'a [PublicKey],
    pub head_lifetime: Span,
}

impl<'a> Side<'a> {
    pub fn of(site: &'a Site, release: &'a Release) -> Self {
        let Site { database, fleet, stages, access, head_lifetime, .. } = site;
        Self {
            database,
            manifest: &release.manifest,
            products: &release.contents.deliveries,
            fleet,
            stages,
            signers: &access.signers,
            head_lifetime: *head_lifetime,
        }
    }
}

#[derive(Debug, Default, Serialize, JsonSchema)]
pub struct Diff {
    pub resources: Vec<Resource>,
    /// Macros that are as they were, but hold something that changed.
    pub reached: Vec<Reached>,
}

#[derive(Debug, Serialize, JsonSchema)]
pub struct Resource {
    pub kind: &'static str,
    pub name: String,
    pub change: Presence,
    pub fields: Vec<Field>,
    /// None if working them out was past the limit.
    pub effects: Option<Vec<Effect>>,
}

#[derive(Debug, Serialize, JsonSchema)]
pub struct Reached {
    pub name: Name,
    /// Its members that changed, or that hold something that did.
    pub through: Vec<Name>,
    /// None if working them out was past the limit.
    pub effects: Option<Vec<Effect>>,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Presence {
    Added,
    Removed,
    Changed,
}

impl Presence {
    fn of<T>(before: Option<T>, after: Option<T>) -> Self {
        match (before, after) {
            (None, _) => Self::Added,
            (_, None) => Self::Removed,
            _ => Self::Changed,
        }
    }

    pub fn sign(self) -> char {
        match self {
            Self::Added => '+',
            Self::Removed => '-',
            Self::Changed => '~',
        }
    }
}

#[derive(Debug, Serialize, JsonSchema)]
pub struct Field {
    pub name: String,
    pub before: Option<String>,
    pub after: Option<String>,
}

/// What changes for a user who names one key or macro, on architectures where it is the same.
#[derive(Debug, Serialize, JsonSchema)]
pub struct Effect {
    pub architectures: Vec<Arch>,
    pub variables: Vec<VariableChange>,
}

/// The entries that differ between two maps, in order.
fn differing<'a, K: Ord, V: PartialEq>(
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

/// The names of the entries that differ, each with its sign.
pub fn changed_names<'a>(
    before: &'a Database,
    after: &'a Database,
) -> impl Iterator<Item = String> {
    let changed = differing(&before.entries, &after.entries);
    changed.map(|(name, was, is)| format!("{}{name}", Presence::of(was, is).sign()))
}

/// The architectures on which a login or a check can tell two releases apart.
pub fn changed_architectures(before: &Manifest, after: &Manifest) -> BTreeSet<Arch> {
    differing(&before.architectures, &after.architectures).map(|(arch, ..)| arch.clone()).collect()
}

pub fn compare(before: &Side, after: &Side) -> Diff {
    let mut effects = effects::Effects::new(before.database, after.database);
    let changed: Vec<_> = differing(&before.database.entries, &after.database.entries).collect();
    let (mut of_macros, reached) =
        effects.of_macros(changed.iter().map(|(name, ..)| *name).collect());
    let mut resources = fields::of_site(before, after);
    for (name, was, is) in changed {
        let own = || Some(effects.of_key(was.and_then(Entry::key), is.and_then(Entry::key)));
        let effects = of_macros.remove(name).unwrap_or_else(own);
        let has_effect = effects.as_ref().is_some_and(|effects| !effects.is_empty());
        let (kind, change, fields) =
            (name.kind(), Presence::of(was, is), fields::of_entry(was, is, has_effect));
        resources.push(Resource { kind, name: name.to_string(), change, fields, effects });
    }
    resources.extend(products::compare(before.products, after.products));
    resources.sort_by_key(|resource| resource.kind == "macro");

    resources.extend(fields::of_files(before.manifest, after.manifest, resources.is_empty()));
    resources.extend(fields::of_fleet(before, after));
    Diff { resources, reached }
}
