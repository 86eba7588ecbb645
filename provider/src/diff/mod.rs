//! Compares two states of a site: which resources differ, and how each variable changes on each
//! architecture.
//!
//! The doc comments of the types that derive `JsonSchema` are published in `schema/`.

mod commands;
mod effects;
mod fields;
pub mod modulefiles;
mod products;
mod risks;
pub mod undoing;
mod users;
mod variables;

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::LazyLock,
};

use schemars::JsonSchema;
use serde::Serialize;
use softprov_core::{
    change::{Comparison, ProductDigests, Version, differing},
    model::{
        Arch, Database, Fleet, Head, Manifest, Name, Notify, PublicKey, SignerComments, Span,
        Stage, VarName,
    },
};
use softprov_modulefiles::Trees;
use softprov_products::declared::Deliveries;

use crate::{release::Release, site::Site};
pub use commands::{CommandChange, Listing, Programs, compare as compare_commands};
pub use risks::risks;
pub use users::{Audience, Group, User};
pub use variables::{Edit, VariableChange};

/// One of the two states compared.
#[derive(Clone, Copy)]
pub struct Side<'a> {
    pub database: &'a Database,
    pub manifest: &'a Manifest,
    pub products: &'a Deliveries,
    pub trees: &'a Trees,
    pub product_digests: &'a ProductDigests,
    pub fleet: &'a Fleet,
    pub stages: &'a [Stage],
    pub signers: &'a [PublicKey],
    pub signer_comments: &'a SignerComments,
    pub head_lifetime: Span,
    pub notify: Option<&'a Notify>,
}

impl<'a> Side<'a> {
    pub fn of(site: &'a Site, release: &'a Release) -> Self {
        let Site { database, fleet, stages, access, head_lifetime, notify, .. } = site;
        Self {
            database,
            manifest: &release.manifest,
            products: &release.contents.deliveries,
            trees: &release.contents.trees,
            product_digests: &release.product_digests,
            fleet,
            stages,
            signers: &access.signers,
            signer_comments: &access.signer_comments,
            head_lifetime: *head_lifetime,
            notify: notify.as_ref(),
        }
    }

    /// A state with no release, no hosts and no stages.
    pub fn empty() -> Self {
        static RELEASE: LazyLock<(Database, Manifest)> = LazyLock::new(Default::default);
        static FLEET: LazyLock<Fleet> = LazyLock::new(Fleet::default);
        static PRODUCTS: Deliveries = Deliveries::new();
        static TREES: Trees = Trees::new();
        static PRODUCT_DIGESTS: ProductDigests = ProductDigests::new();
        static COMMENTS: SignerComments = SignerComments::new();
        Self {
            database: &RELEASE.0,
            manifest: &RELEASE.1,
            products: &PRODUCTS,
            trees: &TREES,
            product_digests: &PRODUCT_DIGESTS,
            fleet: &FLEET,
            stages: &[],
            signers: &[],
            signer_comments: &COMMENTS,
            head_lifetime: Span::default(),
            notify: None,
        }
    }

    /// What a head has, apart from its releases.
    pub fn of_head(head: &'a Head, fleet: &'a Fleet) -> Self {
        Self {
            fleet,
            stages: &head.stages,
            signers: &head.signers,
            signer_comments: &head.annex.signer_comments,
            head_lifetime: head.lifetime,
            notify: head.annex.notify.as_ref(),
            ..Self::empty()
        }
    }

    /// The same stages, signers and settings, with no release and no hosts.
    pub fn before_first_apply(&self) -> Self {
        let Self { stages, signers, signer_comments, head_lifetime, notify, .. } = *self;
        Self { stages, signers, signer_comments, head_lifetime, notify, ..Self::empty() }
    }

    pub fn version(&self) -> Version<'a> {
        Version { database: self.database, manifest: self.manifest, products: self.product_digests }
    }
}

#[derive(Debug, Default, Serialize, JsonSchema)]
pub struct Diff {
    pub resources: Vec<Resource>,
    /// Keys and macros that were not edited, but bring or read something that changed.
    pub reached: Vec<Reached>,
    /// For a key or macro, the effects that it has only under conditions.
    pub conditional: BTreeMap<String, Vec<Effect>>,
    #[serde(skip)]
    pub changed_architectures: BTreeSet<Arch>,
}

#[derive(Debug, Clone, Serialize, JsonSchema)]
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
    /// The variables that it reads, and that `@default` or `initialize` now sets differently.
    pub variables: Vec<VarName>,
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

#[derive(Debug, Clone, PartialEq, Serialize, JsonSchema)]
pub struct Field {
    pub name: String,
    pub before: Option<String>,
    pub after: Option<String>,
}

impl Field {
    /// The name of the fields that each have one signer who is added or removed.
    pub const SIGNER: &str = "signer";
}

/// What changes for a user who names one key or macro, on architectures where it is the same.
#[derive(Debug, Clone, Serialize, JsonSchema)]
pub struct Effect {
    pub architectures: Vec<Arch>,
    /// In `conditional` and for a modulefile, the conditions under which this is the effect.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub when: Option<String>,
    pub variables: Vec<VariableChange>,
}

pub fn compare(before: &Side, after: &Side) -> Diff {
    let comparison = Comparison::new(before.version(), after.version());
    let changes = comparison.on_every_architecture();
    let effects = effects::Effects::new(&comparison, &changes);
    let effects::ResolvedEffects { mut of_edited, mut reached } = effects.of_resolved_names();
    let mut resources = fields::of_site(before, after);
    for name in comparison.edited.iter().copied() {
        let was = before.database.entries.get(name);
        let is = after.database.entries.get(name);
        let own_effects = of_edited.remove(name).unwrap_or_else(|| Some(effects.of_key(name)));
        let has_effect = own_effects.as_ref().is_some_and(|effects| !effects.is_empty());
        let changed_on: Vec<_> = effects.architectures_of(name).collect();
        resources.push(Resource {
            kind: name.kind(),
            name: name.to_string(),
            change: Presence::of(was, is),
            fields: fields::of_entry(was, is, &changed_on, has_effect),
            effects: own_effects,
        });
    }
    let mut conditional = BTreeMap::new();
    for resource in &mut resources {
        move_conditional_effects(&resource.name, &mut resource.effects, &mut conditional);
    }
    for entry in &mut reached {
        move_conditional_effects(&entry.name, &mut entry.effects, &mut conditional);
    }
    resources.extend(products::compare(before.products, after.products));
    resources.sort_by_key(|resource| resource.kind == "macro");

    resources.extend(fields::of_files(before.manifest, after.manifest, resources.is_empty()));
    resources.extend(fields::of_fleet(before, after));
    let changed = changes.iter().filter(|(_, changes)| !changes.is_empty());
    let changed_architectures = changed.map(|(arch, _)| arch.clone()).collect();
    Diff { resources, reached, conditional, changed_architectures }
}

/// Moves the effects that occur only under a condition from `effects` to `conditional`.
fn move_conditional_effects(
    name: &str,
    effects: &mut Option<Vec<Effect>>,
    conditional: &mut BTreeMap<String, Vec<Effect>>,
) {
    let Some(effects) = effects else { return };
    let moved: Vec<_> = effects.extract_if(.., |effect| effect.when.is_some()).collect();
    if !moved.is_empty() {
        conditional.insert(name.to_owned(), moved);
    }
}
