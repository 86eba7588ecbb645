//! Blobs that let a host fetch less than whole files, or many files at once.
//!
//! A *patch* turns a file that the host has into the one that it needs. A *batch* has all the small
//! files of a release. The head names one [`PatchList`] of both. None of them is ever necessary: the
//! store has every file whole as well, and whatever they give is verified by that file's digest.

use std::collections::BTreeMap;

use anyhow::{Result, anyhow, ensure};
use serde::{Deserialize, Serialize};
use softprov_core::model::{Blob, Digest, ReleasePath, Stored};
use softprov_system::disk::MIB;
use zstd_safe::{CCtx, CParameter, DCtx};

/// A smaller file gets no patch, and goes into the batch.
pub const LARGE_FILE: u64 = 16 * 1024;
/// Up to this many small files are fetched one by one.
pub const FEW_FILES: usize = 16;
/// Making a patch takes both versions into memory.
const LARGEST_PATCHED: u64 = 512 * MIB;

#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct PatchList {
    /// The patches that lead to each release, and to the list of hosts, by its digest.
    pub patches: BTreeMap<Digest, Vec<Patch>>,
    /// The batch of each release that has more than a few small files.
    pub batches: BTreeMap<Digest, Batch>,
}

impl Stored for PatchList {
    const WHAT: &'static str = "list of patches";
}

impl PatchList {
    pub fn blobs(&self) -> impl Iterator<Item = Digest> {
        let patches = self.patches.values().flatten().map(|patch| patch.blob.digest);
        patches.chain(self.batches.values().map(|batch| batch.blob.digest))
    }
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct Patch {
    /// The name under which a host has both versions. It is `None` for a manifest, the facts of
    /// modulefile trees and the list of hosts, which are no files of a release.
    pub file: Option<ReleasePath>,
    pub from: Blob,
    pub to: Blob,
    /// A Zstandard frame with `from` as its prefix, as `zstd --patch-from` writes.
    pub blob: Blob,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct Batch {
    /// How many different files it has.
    pub files: usize,
    /// The contents of the files, as a [`sequence`](super::sequence).
    pub blob: Blob,
}

impl Batch {
    /// Whether to fetch the batch for the sake of this many of its files.
    pub fn is_worth_fetching(&self, needed: usize) -> bool {
        /// A request and its answer are about as large as this many compressed files in a batch.
        const FILES_PER_REQUEST: usize = 50;
        needed > FEW_FILES && needed.saturating_mul(FILES_PER_REQUEST) > self.files
    }
}

pub fn is_worth_a_patch(size: u64) -> bool {
    (LARGE_FILE..=LARGEST_PATCHED).contains(&size)
}

fn failure(code: usize) -> anyhow::Error {
    anyhow!("{}", zstd_safe::get_error_name(code))
}

/// Returns the bytes of the patch that turns `old` into `new`.
pub fn make_patch(old: &[u8], new: &[u8]) -> Result<Vec<u8>> {
    // A match may reach back from the end of the new version to the start of the old one.
    let window_log = (old.len() + new.len()).next_power_of_two().ilog2().clamp(10, 30);
    let mut context = CCtx::create();
    for parameter in [
        CParameter::CompressionLevel(3),
        CParameter::WindowLog(window_log),
        CParameter::EnableLongDistanceMatching(true),
    ] {
        context.set_parameter(parameter).map_err(failure)?;
    }
    context.ref_prefix(old).map_err(failure)?;
    let mut patch = Vec::with_capacity(zstd_safe::compress_bound(new.len()));
    context.compress2(&mut patch, new).map_err(failure)?;
    Ok(patch)
}

/// Fails unless the patch turns `old` into exactly what is `wanted`.
pub fn apply_patch(old: &[u8], patch: &[u8], wanted: Blob) -> Result<Vec<u8>> {
    ensure!(wanted.size <= LARGEST_PATCHED, "the result would be too large");
    let mut context = DCtx::create();
    context.ref_prefix(old).map_err(failure)?;
    let mut new = Vec::with_capacity(wanted.size as usize);
    context.decompress(&mut new, patch).map_err(failure)?;
    ensure!(Blob::of(&new) == wanted, "the result does not match its digest");
    Ok(new)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use softprov_core::arbitrary;

    use super::*;

    proptest! {
        #![proptest_config(arbitrary::seeded(50))]

        #[test]
        fn a_patch_gives_the_new_version_or_an_error(
            seed: u64,
            at in 0..50_000_usize,
            inserted: Vec<u8>,
        ) {
            let mut old = vec![0; 50_000];
            fastrand::Rng::with_seed(seed).fill(&mut old);
            let new = [&old[..at], &inserted, &old[at..]].concat();
            let patch = make_patch(&old, &new).unwrap();
            prop_assert!(patch.len() < inserted.len() + 200);
            prop_assert_eq!(&apply_patch(&old, &patch, Blob::of(&new)).unwrap(), &new);

            old[at] ^= 1;
            let from_another = apply_patch(&old, &patch, Blob::of(&new));
            prop_assert!(from_another.is_err() || from_another.unwrap() == new);
            prop_assert!(apply_patch(&old, &patch[..patch.len() - 1], Blob::of(&new)).is_err());
        }
    }

    #[test]
    fn a_batch_is_not_fetched_for_a_small_share_of_it() {
        let batch = |files| Batch { files, blob: Blob::of(b"") };
        assert!(!batch(20).is_worth_fetching(FEW_FILES));
        assert!(batch(20).is_worth_fetching(FEW_FILES + 1));
        assert!(!batch(25_000).is_worth_fetching(100));
        assert!(batch(25_000).is_worth_fetching(1_000));
    }
}
