//! Where releases, the head, its history and reports are kept, and how they are signed.

mod directory;
mod fsck;
mod gc;
mod history;
mod logged;
mod objects;
mod packs;
pub mod patches;
mod patient;
mod reader;
mod reports;
pub mod s3;
pub mod sequence;
mod signed;
pub mod signing;
#[cfg(test)]
mod tests;
mod trust;

use std::{
    cell::Cell,
    io::Write,
    path::{Path, PathBuf},
    sync::Arc,
};

use anyhow::{Result, bail, ensure};
use flate2::{Compression, write::GzEncoder};
use softprov_core::model::{Digest, Head};
use softprov_system::{disk, parallel};

pub use fsck::{Damage, Examination};
pub use history::History;
use logged::Logged;
use objects::Objects;
pub use objects::{Fetch, Listed, Put};
pub use packs::{PACKED_FROM_HOSTS, Pack};
pub use patient::Outlasting;
use patient::{Patience, Patient};
pub use reader::{LARGEST_HEAD, LoadedRelease, MissingBlob, StoreReader, is_lost, unless_lost};
pub use reports::{AHEAD, host_of};
pub use signed::{BadSignature, Signed};
pub use signing::SigningKey;
pub use trust::{Anchor, Trust};

pub const HEAD: &str = "head";
pub const REPORTS: &str = "reports";
const BLOBS: &str = "blobs";
/// For a blob whose size no record gives.
const LARGEST_BLOB: u64 = u32::MAX as u64;
pub const LARGEST_REPORT: u64 = 64 * 1024;

pub fn blob_name(digest: Digest) -> String {
    format!("{BLOBS}/{digest}.gz")
}

/// The digest of the blob with this name in a store.
pub fn blob_named(name: &str) -> Option<Digest> {
    name.strip_prefix(BLOBS)?.strip_prefix('/')?.strip_suffix(".gz")?.parse().ok()
}

fn gzip(bytes: &[u8]) -> Result<Vec<u8>> {
    let mut packed = GzEncoder::new(Vec::new(), Compression::new(2));
    packed.write_all(bytes)?;
    Ok(packed.finish()?)
}

pub struct Store {
    objects: Box<dyn Objects>,
    /// Its folder, unless it is a bucket.
    pub folder: Option<PathBuf>,
    /// The server of its bucket, if one is configured.
    pub endpoint: Option<String>,
    patience: Arc<Patience>,
}

impl Store {
    /// The store at `s3://bucket/prefix`, or at a path from `base`. Nothing is created until the
    /// first write.
    pub fn at(location: &str, base: &Path) -> Result<Self> {
        Ok(match location.strip_prefix("s3://") {
            Some(rest) => {
                let bucket = s3::S3::at(rest)?;
                Self { endpoint: bucket.endpoint.clone(), ..Self::of(bucket) }
            }
            None => {
                let folder = base.join(location);
                Self { folder: Some(folder.clone()), ..Self::of(directory::Directory(folder)) }
            }
        })
    }

    fn of(objects: impl Objects + 'static) -> Self {
        let patience = Arc::<Patience>::default();
        let objects = Patient { objects: Logged(objects), patience: patience.clone() };
        Self { objects: Box::new(objects), patience, folder: None, endpoint: None }
    }

    /// A bucket charges for each request, so it is polled less often than a directory.
    pub fn is_bucket(&self) -> bool {
        self.folder.is_none()
    }

    pub fn patience(&self) -> &Patience {
        &self.patience
    }

    pub fn reader(&self) -> StoreReader<'_> {
        StoreReader::new(self.source())
    }

    pub fn source(&self) -> &dyn Fetch {
        &*self.objects
    }

    /// Writes nothing if the blob is there and whole.
    pub fn put_blob(&self, bytes: &[u8]) -> Result<Digest> {
        let digest = Digest::of(bytes);
        if self.reader().blob(digest, bytes.len() as u64).is_err() {
            self.objects.put(&blob_name(digest), &gzip(bytes)?)?;
        }
        Ok(digest)
    }

    /// How many blobs to work on at once. Even in a directory, compressing and syncing them overlap.
    pub fn blobs_at_once(&self) -> usize {
        self.requests_at_once().max(4)
    }

    /// Like [`Self::put_blob`] for each, but faster if they are many.
    pub fn put_blobs(&self, blobs: &[(Digest, &[u8])]) -> Result<()> {
        let at_once = self.blobs_at_once();
        if blobs.len() <= disk::MOST_SYNCED_SINGLY {
            let puts = parallel::map(blobs, at_once, |(_, bytes)| self.put_blob(bytes).map(drop));
            return puts.into_iter().collect();
        }
        let lacking = parallel::map(blobs, at_once, |(digest, bytes)| {
            let is_whole = self.reader().piece(*digest, bytes.len() as u64).is_ok();
            Ok(if is_whole { None } else { Some((blob_name(*digest), gzip(bytes)?)) })
        });
        let lacking = lacking.into_iter().filter_map(Result::transpose);
        self.objects.put_all(&lacking.collect::<Result<Vec<_>>>()?)
    }

    fn blob_digests(&self) -> Result<Vec<Digest>> {
        let listed = self.objects.list(BLOBS)?;
        Ok(listed.iter().filter_map(|blob| blob_named(&format!("{BLOBS}/{}", blob.name))).collect())
    }

    /// Whether the blob is there and whole. Unlike [`Self::has_blob`], this reads all of it.
    pub fn has_whole_blob(&self, digest: Digest) -> Result<bool> {
        Ok(self.has_blob(digest)?
            && unless_lost(self.reader().piece(digest, LARGEST_BLOB))?.is_some())
    }

    pub fn has_blob(&self, digest: Digest) -> Result<bool> {
        self.objects.exists(&blob_name(digest))
    }

    /// Whether the store has every blob of a release.
    pub fn has_release(&self, release: Digest) -> Result<bool> {
        if !self.has_blob(release)? {
            return Ok(false);
        }
        for blob in self.blobs_of(release)? {
            if !self.has_blob(blob)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// The blobs that a release names. If gc has removed a list of its products, the files of those
    /// products are left out.
    fn blobs_of(&self, release: Digest) -> Result<Vec<Digest>> {
        let mut manifest = self.reader().manifest(Some(release))?;
        let mut blobs: Vec<_> = manifest.files.values().map(|blob| blob.digest).collect();
        let lists: Vec<_> = manifest.products().map(|(arch, list)| (arch.clone(), list)).collect();
        for (arch, list) in lists {
            if !self.has_blob(list.digest)? {
                manifest.architectures.remove(&arch);
            }
        }
        for products in self.reader().products(&manifest)?.values() {
            blobs.extend(products.files().flat_map(|file| file.pieces()));
        }
        Ok(blobs)
    }

    /// Makes `next` the head, unless another writer has replaced `present` since it was read.
    pub fn publish(
        &self,
        present: Option<&Signed<Head>>,
        mut next: Head,
        key: &SigningKey,
    ) -> Result<Signed<Head>> {
        next.parent = present.map(|present| self.put_blob(&present.bytes)).transpose()?;
        let next = key.sign(next)?;
        ensure!(
            next.bytes.len() as u64 <= LARGEST_HEAD,
            "the head would be larger than the {} MiB that hosts accept: pin or excuse fewer hosts",
            LARGEST_HEAD >> 20
        );
        let expected = present.map(|present| &present.bytes[..]);
        let may_be_written = Cell::new(false);
        let put = self.objects.put_if(HEAD, &next.bytes, &|found| {
            may_be_written.set(may_be_written.get() || found == expected);
            found == expected
        });
        if matches!(put, Ok(Put::Written)) {
            return Ok(next);
        }
        if may_be_written.get() {
            let is_published = self.has_published(&next).map_err(|unread| {
                put.as_ref().err().map_or(unread, |error| anyhow::anyhow!("{error:#}")).context(format!(
                    "serial {} may or may not be published, so look at `softprov history` before you try again",
                    next.serial
                ))
            })?;
            if is_published {
                if let Err(error) = put {
                    tracing::warn!(target: crate::log::STORE, "the head was written in spite of an error: {error:#}");
                }
                return Ok(next);
            }
        }
        put?;
        let winner = self.reader().head().ok().flatten();
        let winner =
            winner.map(|head| format!(": {} made serial {}", head.change.who, head.serial));
        bail!(
            "another writer changed the head first{}. Nothing was published; look at `softprov status` and try again",
            winner.unwrap_or_default()
        );
    }

    /// Whether `head` is the store's head, or another writer has already built on it.
    fn has_published(&self, head: &Signed<Head>) -> Result<bool> {
        let reader = self.reader();
        let mut found = reader.head()?;
        while let Some(later) = found.as_ref().filter(|found| found.serial > head.serial) {
            found = reader.parent(later)?;
        }
        Ok(found.is_some_and(|found| found.bytes == head.bytes))
    }
}
