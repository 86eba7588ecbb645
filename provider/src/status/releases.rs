//! One release: what it holds, where it came from, and what became of it.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result, bail};
use serde::Serialize;
use softprov_core::{
    diagnostic::{counted, did_you_mean, listed},
    model::{
        Arch, Attribution, Digest, Head, HostName, Lookup, Name, Provenance, Stage, StageName,
    },
};

use super::ChangeRecord;
use crate::{
    diff::{self, Diff, Effect, Field, Side},
    store::{History, LoadedRelease, MissingBlob, Store},
};

/// The release whose digest starts with what was typed, or `None` if the history has no such one.
pub fn release_named(history: &History, typed: &str) -> Result<Option<Digest>> {
    const SHORTEST: usize = 4;
    if typed.len() < SHORTEST || !typed.chars().all(|digit| digit.is_ascii_hexdigit()) {
        return Ok(None);
    }
    let fitting = |head: &Head| -> BTreeSet<Digest> {
        let deployed = head.stages.iter().filter_map(Stage::release);
        let known = deployed.chain(head.earlier.iter().chain(&head.rejected).copied());
        known.filter(|release| release.to_string().starts_with(typed)).collect()
    };
    let Some(head) = history.find(0, |head| !fitting(head).is_empty())? else { return Ok(None) };
    let found = fitting(&head);
    if found.len() > 1 {
        bail!("`{typed}` could be any of {}", listed(found.iter().map(Digest::short)));
    }
    Ok(found.first().copied())
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct ReleaseRecord {
    pub release: Digest,
    /// Its last apply. It is `None` if the history does not reach back that far.
    pub applied: Option<Provenance>,
    pub dirty: bool,
    /// The release that the last stage had at that apply.
    pub predecessor: Option<Digest>,
    /// The first keys and macros that differ from the predecessor's, each after its sign.
    pub changed_names: Vec<String>,
    /// The stages that have it now.
    pub stages: Vec<StageName>,
    pub pinned_hosts: Vec<HostName>,
    pub rejected: bool,
    /// What became of it, in a sentence.
    pub fate: String,
    /// Every change that gave it to a stage or took it from one, newest first.
    pub changes: Vec<ChangeRecord>,
    /// `None` if gc has removed it.
    pub contents: Option<Contents>,
    #[serde(skip)]
    loaded: Option<LoadedRelease>,
}

#[derive(Serialize)]
pub struct Contents {
    pub architectures: BTreeSet<Arch>,
    pub keys: Vec<Name>,
    pub macros: Vec<Name>,
    pub products: BTreeSet<String>,
    pub checks: Vec<String>,
    #[serde(skip_serializing_if = "BTreeSet::is_empty")]
    pub trees: BTreeSet<String>,
    pub files: usize,
}

/// A key or macro as a release has it. The `after` of each field and variable is its value.
#[derive(Serialize)]
pub struct Definition {
    pub kind: &'static str,
    pub name: String,
    pub fields: Vec<Field>,
    pub effects: Vec<Effect>,
}

impl Contents {
    fn of(loaded: &LoadedRelease) -> Self {
        let (macros, keys) = loaded.database.entries.keys().cloned().partition(Name::is_macro);
        Self {
            architectures: loaded.database.rules.architectures.clone(),
            keys,
            macros,
            products: loaded
                .product_digests
                .values()
                .flat_map(|products| products.keys().cloned())
                .collect(),
            checks: loaded.manifest.checks.keys().cloned().collect(),
            trees: loaded
                .trees
                .values()
                .flat_map(BTreeMap::keys)
                .map(ToString::to_string)
                .collect(),
            files: loaded.manifest.files.len(),
        }
    }
}

fn stages_with(head: &Head, release: Digest) -> Vec<StageName> {
    let stages = head.stages.iter().filter(|stage| stage.release() == Some(release));
    stages.map(|stage| stage.name.clone()).collect()
}

/// Loads a release, or returns `None` if gc has removed it.
pub(super) fn load_unless_removed(
    store: &Store,
    release: Option<Digest>,
) -> Result<Option<LoadedRelease>> {
    match store.reader().release(release) {
        Err(error) if error.is::<MissingBlob>() => Ok(None),
        loaded => loaded.map(Some),
    }
}

impl ReleaseRecord {
    pub fn read(store: &Store, head: &Head, history: &History, release: Digest) -> Result<Self> {
        let mut changes = Vec::new();
        for (age, changed) in history.from(0).enumerate() {
            let before = history.get(age + 1)?.map(|parent| stages_with(&parent, release));
            if stages_with(&*changed?, release) != before.unwrap_or_default() {
                changes.extend(ChangeRecord::read(history, age)?);
            }
        }
        let mut apply = None;
        let mut predecessor = None;
        if let Some(age) = history.age_of_apply(release, 0)? {
            apply = history.get(age)?;
            predecessor = history.get(age + 1)?.and_then(|parent| parent.last_stage().release());
        }
        let stages = stages_with(head, release);
        let pinned = head.annex.levers.pinned().filter(|(_, pinned)| *pinned == release);
        let rejected = head.rejected.contains(&release);
        let fate = match changes.first() {
            Some(last) if stages.is_empty() => {
                let verb = if rejected { "rolled back and rejected" } else { "replaced" };
                format!("{verb} in serial {}, {}", last.serial, Attribution::of(&last.change))
            }
            None if stages.is_empty() => "in no stage".to_owned(),
            _ => format!("in {}", listed(&stages)),
        };
        let loaded = load_unless_removed(store, Some(release))?;
        Ok(Self {
            release,
            dirty: apply.as_ref().is_some_and(|apply| apply.change.revision.is_dirty()),
            applied: apply.as_ref().map(|apply| Provenance::of(apply)),
            predecessor,
            changed_names: apply.map(|apply| apply.change.names.clone()).unwrap_or_default(),
            stages,
            pinned_hosts: pinned.map(|(host, _)| host.clone()).collect(),
            rejected,
            fate,
            changes,
            contents: loaded.as_ref().map(Contents::of),
            loaded,
        })
    }

    /// A label and a sentence for each fact that a person would ask for first.
    pub fn facts(&self) -> Vec<(&'static str, String)> {
        let mut facts = vec![("now", self.fate.clone())];
        if !self.pinned_hosts.is_empty() {
            facts.push(("pinned", listed(&self.pinned_hosts)));
        }
        match &self.applied {
            Some(Provenance { serial, who, time, revision }) => {
                facts.push((
                    "applied",
                    format!("by {who} at {}, in serial {serial}", time.to_the_second()),
                ));
                let date = revision.commit_date.map(|date| format!(" of {}", date.to_the_second()));
                let state = if self.dirty {
                    "dirty: the site had edits that were not committed"
                } else {
                    "clean"
                };
                facts.push((
                    "commit",
                    match revision.base_commit() {
                        Some(commit) => format!("{commit}{}, {state}", date.unwrap_or_default()),
                        None => "none: the site was not in git".into(),
                    },
                ));
            }
            None => facts.push(("applied", "before the oldest change that can be read".into())),
        }
        if let Some(predecessor) = self.predecessor {
            let names = listed(&self.changed_names);
            let names = if names.is_empty() { names } else { format!(": {names}") };
            facts.push(("follows", format!("{}{names}", predecessor.short())));
        }
        let Some(Contents { architectures, keys, macros, products, checks, trees, files }) =
            &self.contents
        else {
            facts.push(("contains", "unknown: gc has removed it".into()));
            return facts;
        };
        let counts = [(keys.len(), "key"), (macros.len(), "macro"), (*files, "file")];
        let counts = listed(counts.map(|(count, noun)| counted(count, noun)));
        facts.push(("contains", format!("{counts}, for {}", listed(architectures))));
        for (label, names) in
            [("products", listed(products)), ("checks", listed(checks)), ("trees", listed(trees))]
        {
            if !names.is_empty() {
                facts.push((label, names));
            }
        }
        facts
    }

    /// What the release changed from its predecessor. Returns `None` if gc has removed either.
    pub fn diff(&self, store: &Store) -> Result<Option<Diff>> {
        let Some(after) = &self.loaded else { return Ok(None) };
        let Some(before) = load_unless_removed(store, self.predecessor)? else { return Ok(None) };
        Ok(Some(diff::compare(&before.side(Side::empty()), &after.side(Side::empty()))))
    }

    /// The definitions of some keys and macros. They are what adding them to the release would change.
    pub fn definitions(&self, names: &[Name]) -> Result<Vec<Definition>> {
        if names.is_empty() {
            return Ok(Vec::new());
        }
        let release = self.release.short();
        let loaded =
            self.loaded.as_ref().with_context(|| format!("gc has removed release {release}"))?;
        let mut without_them = loaded.database.clone();
        for typed in names {
            let Some((name, _)) = loaded.database.find(typed)? else {
                let help = did_you_mean(typed, loaded.database.names());
                let help =
                    help.unwrap_or_else(|| format!("`softprov show {release}` lists what it has"));
                bail!("release {release} has no {} `{typed}`: {help}", typed.kind());
            };
            without_them.entries.remove(&name);
        }
        let after = loaded.side(Side::empty());
        let Diff { resources, mut conditional, .. } =
            diff::compare(&Side { database: &without_them, ..after }, &after);
        let mut definitions = Vec::new();
        for resource in resources {
            let mut effects = resource.effects.unwrap_or_default();
            effects.extend(conditional.remove(&resource.name).unwrap_or_default());
            definitions.push(Definition {
                kind: resource.kind,
                name: resource.name,
                fields: resource.fields,
                effects,
            });
        }
        Ok(definitions)
    }
}
