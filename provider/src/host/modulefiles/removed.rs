//! Which modulefiles a stage has had on this host that its release lacks, and since when. The list is
//! kept in the stage's view of that release, and passed on to the next release at each switch.

use std::{collections::BTreeMap, path::PathBuf};

use anyhow::Result;
use base64::{Engine, engine::general_purpose::STANDARD};
use serde::{Deserialize, Serialize};
use softprov_core::model::{StageName, Stored, Time, TreeName, TreeSettings};
use softprov_modulefiles::stand_in::Removed;
use softprov_system::disk::{self, MIB, Readers};

use super::Modulefiles;
use crate::root::view_folder;

fn path_of_list(release: &Modulefiles, stage: &StageName) -> PathBuf {
    release.folder.join(view_folder(stage)).join(".removed.json")
}

#[derive(Default, PartialEq, Serialize, Deserialize)]
pub struct Removals {
    /// For each of the site's own trees, by path.
    trees: BTreeMap<TreeName, BTreeMap<String, Removal>>,
    /// When each generated modulefile was removed.
    generated: BTreeMap<String, Time>,
}

impl Stored for Removals {
    const WHAT: &'static str = "list of removed modulefiles";
}

#[derive(PartialEq, Serialize, Deserialize)]
struct Removal {
    name: String,
    time: Time,
    #[serde(serialize_with = "to_base64", deserialize_with = "from_base64")]
    text: Vec<u8>,
}

fn to_base64<S: serde::Serializer>(bytes: &[u8], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(&STANDARD.encode(bytes))
}

fn from_base64<'de, D: serde::Deserializer<'de>>(from: D) -> Result<Vec<u8>, D::Error> {
    STANDARD.decode(String::deserialize(from)?).map_err(serde::de::Error::custom)
}

impl Removals {
    /// A damaged list only costs its stand-ins, and must not keep the host from a release.
    pub fn read(release: &Modulefiles, stage: &StageName) -> Result<Self> {
        let bytes = disk::read_if_present(&path_of_list(release, stage), 1024 * MIB)?;
        Ok(bytes.and_then(|bytes| Self::from_bytes(&bytes).ok()).unwrap_or_default())
    }

    /// Adds what `previous` had or remembered, drops what has expired, and saves the list.
    pub fn update(
        release: &Modulefiles,
        stage: &StageName,
        previous: Option<&Modulefiles>,
        now: Time,
    ) -> Result<Self> {
        let mut removals = Self::read(release, stage)?;
        if let Some(previous) = previous {
            let inherited = Self::read(previous, stage)?;
            for (name, files) in inherited.trees {
                removals.trees.entry(name).or_default().extend(files);
            }
            removals.generated.extend(inherited.generated);
            removals.add_files_of(previous, now);
        }

        let forest = release.forest();
        removals.trees.retain(|name, files| {
            let Some(placed) = release.trees.get(name) else { return false };
            files.retain(|path, removal| {
                now.since(removal.time) < placed.settings.keep_removed
                    && !forest.modulefiles.contains_key(&format!("{name}/{path}"))
            });
            !files.is_empty()
        });
        for (path, _) in release.generated_paths().filter(|(_, is_own)| *is_own) {
            removals.generated.remove(&path);
        }
        removals.generated.retain(|_, time| now.since(*time) < TreeSettings::USUAL_KEEP_REMOVED);

        let path = path_of_list(release, stage);
        if removals == Self::default() {
            disk::remove(&path)?;
        } else {
            disk::update(&path, &removals.to_bytes(), Readers::Everyone)?;
        }
        Ok(removals)
    }

    fn add_files_of(&mut self, previous: &Modulefiles, now: Time) {
        let forest = previous.forest();
        for name in previous.trees.keys() {
            let files = self.trees.entry(name.clone()).or_default();
            for (path, bytes) in &forest.modulefiles {
                if let (Some(inner), Some(bytes)) = (path.strip_prefix(&format!("{name}/")), bytes)
                {
                    let removal = Removal {
                        name: forest.name_of(path).into(),
                        time: now,
                        text: bytes.to_vec(),
                    };
                    files.insert(inner.into(), removal);
                }
            }
        }
        let own = previous
            .generated_paths()
            .filter(|(path, is_own)| *is_own && !path.ends_with(".modulerc"));
        self.generated.extend(own.map(|(path, _)| (path, now)));
    }

    pub fn of_tree(&self, name: &TreeName) -> Vec<Removed<'_>> {
        let files = self.trees.get(name).into_iter().flatten();
        files
            .map(|(path, removal)| Removed { path, name: &removal.name, bytes: &removal.text })
            .collect()
    }

    pub fn generated(&self) -> impl Iterator<Item = &str> {
        self.generated.keys().map(String::as_str)
    }
}
