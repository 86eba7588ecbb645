//! Making the patches and the batch of a release that is being applied.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use softprov_core::model::{Blob, Digest, Head, ReleasePath, Stage, Stored};
use softprov_system::parallel;

use crate::{
    release::Release,
    store::{
        Store,
        patches::{Batch, FEW_FILES, LARGE_FILE, Patch, PatchList, is_worth_a_patch, make_patch},
        sequence, unless_lost,
    },
};

/// Something that hosts have, and what replaces it.
struct Replacement<'a> {
    file: Option<ReleasePath>,
    old: Digest,
    new: &'a [u8],
}

/// Returns the different contents among a release's small files, if it has enough for a batch.
pub(super) fn batched_files(release: &Release) -> BTreeMap<Digest, &[u8]> {
    let mut small: BTreeMap<_, _> =
        release.blobs().filter(|(_, bytes)| (bytes.len() as u64) < LARGE_FILE).collect();
    if small.len() <= FEW_FILES {
        small.clear();
    }
    small
}

/// Puts the patches and the batch into the store, and names their list in the next head. The list
/// keeps those of the releases that other stages have. `fleet` is the next head's list of hosts.
pub(super) fn publish(
    store: &Store,
    present: Option<&Head>,
    next: &mut Head,
    release: &Release,
    fleet: &[u8],
) -> Result<()> {
    let mut list = match next.annex.patches {
        Some(digest) => unless_lost(store.reader().patch_list(digest))?.unwrap_or_default(),
        None => PatchList::default(),
    };
    list.patches.retain(|to, _| next.has_in_a_stage(*to) || *to == next.fleet);
    list.batches.retain(|of, _| next.has_in_a_stage(*of));

    if let Some(present) = present {
        if !present.has_in_a_stage(release.digest) {
            list.patches.insert(release.digest, patches_to(store, present, next, release)?);
        }
        if present.fleet != next.fleet {
            let hosts = Replacement { file: None, old: present.fleet, new: fleet };
            list.patches.insert(next.fleet, put_patches(store, vec![hosts])?);
        }
        list.patches.retain(|_, patches| !patches.is_empty());
    }
    let files = batched_files(release);
    if !files.is_empty() {
        let joined = sequence::join(files.values().copied());
        let blob = Blob { digest: store.put_blob(&joined)?, size: joined.len() as u64 };
        list.batches.insert(release.digest, Batch { files: files.len(), blob });
    }
    let is_empty = list == PatchList::default();
    next.annex.patches = if is_empty { None } else { Some(store.put_blob(&list.to_bytes())?) };
    Ok(())
}

/// A host that is up to date has the release of every stage. One that has missed the releases which
/// only went to early stages still has that of the last. So the patches start from the first and the last.
fn patches_to(store: &Store, present: &Head, next: &Head, release: &Release) -> Result<Vec<Patch>> {
    let reader = store.reader();
    let manifest = release.manifest.to_bytes();
    let facts = reader.tree_facts(next, release.digest)?;
    let mut replacements = Vec::new();
    let stages = [&present.stages[0], present.last_stage()];
    for old in BTreeSet::from_iter(stages.into_iter().filter_map(Stage::release)) {
        let Some(old_manifest) = unless_lost(reader.manifest(Some(old)))? else { continue };
        replacements.push(Replacement { file: None, old, new: &manifest });
        if let (Some(old), Some(new)) = (present.annex.tree_facts.get(&old), &facts) {
            replacements.push(Replacement { file: None, old: *old, new });
        }
        // Architectures often have the same file.
        let mut seen = BTreeSet::new();
        for (path, blob) in &release.manifest.files {
            if is_worth_a_patch(blob.size)
                && let Some(old) = old_manifest.files.get(path)
                && old != blob
                && is_worth_a_patch(old.size)
                && seen.insert((path.on_host(), old.digest, blob.digest))
            {
                let new = &release.files[path];
                replacements.push(Replacement { file: Some(path.on_host()), old: old.digest, new });
            }
        }
    }
    put_patches(store, replacements)
}

fn put_patches(store: &Store, mut replacements: Vec<Replacement>) -> Result<Vec<Patch>> {
    replacements.retain(|replacement| is_worth_a_patch(replacement.new.len() as u64));
    let put = |Replacement { file, old, new }: &Replacement| {
        let Some(bytes) = unless_lost(store.reader().record(*old))? else { return Ok(None) };
        let from = Blob { digest: *old, size: bytes.len() as u64 };
        let to = Blob::of(new);
        if from == to {
            return Ok(None);
        }
        let patch = make_patch(&bytes, new)?;
        let blob = Blob { digest: store.put_blob(&patch)?, size: patch.len() as u64 };
        Ok(Some(Patch { file: file.clone(), from, to, blob }))
    };
    let patches = parallel::map(&replacements, parallel::cores(), put);
    patches.into_iter().filter_map(Result::transpose).collect()
}
