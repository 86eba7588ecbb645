//! Verifies every object of a store, and works out what each damaged one blocks.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use anyhow::Result;
use serde::Serialize;
use softprov_core::model::{Digest, Head, Report};
use softprov_system::parallel;

use super::{
    HEAD, LARGEST_BLOB, Put, REPORTS, Signed, Store, blob_name, gc::ROLLBACKS, host_of, is_lost,
};

/// An object that is missing, damaged or unreadable.
#[derive(Debug, Clone, Serialize)]
pub struct Damage {
    /// Its name in the store.
    pub object: String,
    pub problem: String,
    /// What it should hold.
    pub holds: String,
    /// What cannot be done without it. It is empty for an object that nothing needs.
    pub blocks: BTreeSet<String>,
    #[serde(skip)]
    pub digest: Option<Digest>,
    /// The releases that it belongs to.
    #[serde(skip)]
    pub releases: BTreeSet<Digest>,
}

/// The result of reading every blob, which stays valid while some are restored.
pub struct Examination<'a> {
    store: &'a Store,
    /// Each blob that the store lists, with its fault if it has one.
    blobs: HashMap<Digest, Option<Fault>>,
}

#[derive(Clone)]
struct Fault {
    text: String,
    /// False for a read error, which says nothing of the contents.
    is_damage: bool,
}

/// The damaged blobs that were found so far.
struct Findings<'a> {
    examination: &'a Examination<'a>,
    damaged: BTreeMap<Digest, Damage>,
}

fn fault_of(store: &Store, digest: Digest) -> Option<Fault> {
    let error = store.reader().piece(digest, LARGEST_BLOB).err()?;
    let is_damage = is_lost(&error);
    let kind = if is_damage { "damaged" } else { "unreadable" };
    Some(Fault { text: format!("{kind}: {}", error.root_cause()), is_damage })
}

/// The releases that the head needs, each with what its loss would block.
fn needed_releases(head: &Head) -> Vec<(Digest, String)> {
    let mut needed = Vec::new();
    for stage in &head.stages {
        needed.extend(
            stage
                .release()
                .map(|release| (release, format!("installs and reviews in {}", stage.name))),
        );
    }
    for (_, release) in head.annex.levers.pinned() {
        needed.push((release, format!("repairs of the hosts pinned to {}", release.short())));
    }
    for release in head.earlier.iter().rev().skip(1).take(ROLLBACKS) {
        needed.push((*release, format!("a rollback to {}", release.short())));
    }
    needed.sort();
    needed.dedup();
    needed
}

impl<'a> Examination<'a> {
    pub fn of(store: &'a Store) -> Result<Self> {
        let digests = store.blob_digests()?;
        let faults =
            parallel::map(&digests, store.requests_at_once(), |digest| fault_of(store, *digest));
        Ok(Self { store, blobs: digests.into_iter().zip(faults).collect() })
    }

    pub fn blob_count(&self) -> usize {
        self.blobs.len()
    }

    /// Reads a blob again, after an attempt to restore it.
    pub fn reread(&mut self, digest: Digest) -> Result<()> {
        if self.store.has_blob(digest)? {
            self.blobs.insert(digest, fault_of(self.store, digest));
        }
        Ok(())
    }

    /// Deletes a blob whose contents are damaged. One that is only unreadable stays.
    pub fn discard(&mut self, digest: Digest) -> Result<()> {
        if self
            .blobs
            .get(&digest)
            .is_some_and(|fault| fault.as_ref().is_some_and(|fault| fault.is_damage))
        {
            self.store.objects.delete(&blob_name(digest))?;
            self.blobs.remove(&digest);
        }
        Ok(())
    }

    pub fn damage(&self, head: &Signed<Head>) -> Result<Vec<Damage>> {
        let mut findings = Findings { examination: self, damaged: BTreeMap::new() };
        findings.need(head.fleet, "the list of hosts", "every push, agent, gate and `status`");
        for (release, blocks) in needed_releases(head) {
            findings.need_release(release, &blocks)?;
        }
        findings.need_history(head);
        let mut damaged = findings.damaged;
        for (digest, fault) in &self.blobs {
            if let Some(fault) = fault {
                let unneeded = || {
                    blob_damage(*digest, &fault.text, "nothing that a stage or a rollback needs")
                };
                damaged.entry(*digest).or_insert_with(unneeded);
            }
        }
        let mut all: Vec<_> = damaged.into_values().collect();
        all.sort_by_key(|damage| damage.blocks.is_empty());
        all.extend(self.damaged_reports()?);
        Ok(all)
    }

    fn damaged_reports(&self) -> Result<Vec<Damage>> {
        let reports = self.store.list_reports()?;
        let found = parallel::map(&reports, self.store.requests_at_once(), |listed| {
            let problem = match self.store.fetch_report(&listed.name) {
                Ok(bytes) => {
                    format!("damaged: {}", Signed::<Report>::open(bytes?).err()?.root_cause())
                }
                Err(error) => format!("unreadable: {}", error.root_cause()),
            };
            let host = host_of(&listed.name);
            Some(Damage {
                object: format!("{REPORTS}/{}", listed.name),
                problem,
                holds: format!("the report of {host}"),
                blocks: [format!(
                    "a gate that counts {host}, until a push or its agent files a new report"
                )]
                .into(),
                digest: None,
                releases: BTreeSet::new(),
            })
        });
        Ok(found.into_iter().flatten().collect())
    }
}

fn blob_damage(digest: Digest, problem: &str, holds: &str) -> Damage {
    Damage {
        object: blob_name(digest),
        problem: problem.to_owned(),
        holds: holds.to_owned(),
        blocks: BTreeSet::new(),
        digest: Some(digest),
        releases: BTreeSet::new(),
    }
}

impl Damage {
    pub fn of_head(problem: String) -> Self {
        Self {
            object: HEAD.into(),
            problem,
            holds: "the head".into(),
            blocks: ["every command and every agent".to_owned()].into(),
            digest: None,
            releases: BTreeSet::new(),
        }
    }
}

impl Findings<'_> {
    /// Records that a blob is needed. Returns its entry if it is not whole.
    fn need(&mut self, digest: Digest, holds: &str, blocks: &str) -> Option<&mut Damage> {
        let problem = match self.examination.blobs.get(&digest) {
            Some(fault) => &fault.as_ref()?.text,
            None => "missing",
        };
        let damage =
            self.damaged.entry(digest).or_insert_with(|| blob_damage(digest, problem, holds));
        damage.blocks.insert(blocks.to_owned());
        Some(damage)
    }

    /// The files of a release are known only once its manifest is whole, and the files of its
    /// products only once their list is.
    fn need_release(&mut self, release: Digest, blocks: &str) -> Result<()> {
        let reader = self.examination.store.reader();
        let mut is_whole = |digest, part: &str| {
            let damage =
                self.need(digest, &format!("{part} of release {}", release.short()), blocks);
            damage.map(|damage| damage.releases.insert(release)).is_none()
        };
        if !is_whole(release, "the manifest") {
            return Ok(());
        }
        let mut manifest = reader.manifest(Some(release))?;
        let mut lost = BTreeSet::new();
        for (path, blob) in &manifest.files {
            if !is_whole(blob.digest, &path.to_string()) {
                lost.insert(blob.digest);
            }
        }
        let without_list = manifest.products().filter(|(_, list)| lost.contains(&list.digest));
        for arch in Vec::from_iter(without_list.map(|(arch, _)| arch.clone())) {
            manifest.architectures.remove(&arch);
        }
        for file in reader.products(&manifest)?.values().flat_map(|products| products.files()) {
            for piece in file.pieces() {
                is_whole(piece, &format!("the product file {}", file.path));
            }
        }
        Ok(())
    }

    /// Follows the history to its first gap, and from there on through the heads that are left.
    fn need_history(&mut self, newest: &Signed<Head>) {
        // An unreadable head ends this search with an error, and is named as an unreadable blob.
        let Ok(parts) = self.examination.store.whole_history(newest) else { return };
        for part in parts {
            let oldest = part.from(0).map_while(Result::ok).last();
            if let Some(oldest) = oldest
                && let Some(parent) = oldest.parent
            {
                let holds = format!("the head before serial {}", oldest.serial);
                self.need(
                    parent,
                    &holds,
                    "that part of `history`, and hosts that missed a change of signers then",
                );
            }
        }
    }
}

impl Store {
    /// Puts a signed head in place of a damaged or missing one, unless that has changed meanwhile.
    pub fn restore_head(&self, head: &Signed<Head>, damaged: Option<&[u8]>) -> Result<Put> {
        self.objects.put_if(HEAD, &head.bytes, &|found| found == damaged)
    }
}
