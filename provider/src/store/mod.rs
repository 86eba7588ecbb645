//! Where releases, the head, its history and reports are kept, and how they are signed.

mod directory;
mod reader;
mod signed;
mod survey;
mod trust;

use std::{io::Write, path::PathBuf};

use anyhow::{Result, bail};
use flate2::{Compression, write::GzEncoder};

use crate::{
    model::{Digest, Head, HostName, Report},
    rollout::Reports,
};
use directory::Directory;
pub use reader::{Fetch, Reader};
pub use signed::{Signed, SigningKey};
pub use survey::{HostState, Status, Survey};
pub use trust::Pins;

const HEAD: &str = "head";
const REPORTS: &str = "reports";
const LARGEST_REPORT: u64 = 64 * 1024;

fn blob_name(digest: Digest) -> String {
    format!("blobs/{digest}.gz")
}

pub struct Store {
    objects: Directory,
}

impl Store {
    /// Touches nothing: a store comes to be with its first write.
    pub fn at(path: PathBuf) -> Self {
        Self { objects: Directory::at(path) }
    }

    pub fn reader(&self) -> Reader<'_> {
        Reader::new(&self.objects)
    }

    /// Writes nothing if the blob is there and whole.
    pub fn put_blob(&self, bytes: &[u8]) -> Result<Digest> {
        let digest = Digest::of(bytes);
        if self.reader().blob(digest, bytes.len() as u64).is_err() {
            let mut packed = GzEncoder::new(Vec::new(), Compression::new(2));
            packed.write_all(bytes)?;
            self.objects.put(&blob_name(digest), &packed.finish()?)?;
        }
        Ok(digest)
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
        let expected = present.map(|present| &present.bytes[..]);
        if !self.objects.put_if(HEAD, &next.bytes, |found| found == expected)? {
            let winner = self.reader().head().ok().flatten();
            let winner =
                winner.map(|head| format!(": {} made serial {}", head.change.who, head.serial));
            bail!(
                "another writer changed the head first{}. Nothing was published; look at `softprov status` and try again",
                winner.unwrap_or_default()
            );
        }
        // The head is published whether or not this works.
        let _ = self.objects.sweep();
        Ok(next)
    }

    /// Keeps a report, unless the one there is as good: valid, and later or the same.
    pub fn put_report(
        &self,
        report: &Signed<Report>,
        is_valid: impl Fn(&Signed<Report>) -> bool,
    ) -> Result<()> {
        let is_as_good = |found: Signed<Report>| {
            is_valid(&found) && (found.serial > report.serial || report.repeats(&found))
        };
        let is_news = |found: Option<&[u8]>| {
            !found.and_then(|bytes| Signed::open(bytes.into()).ok()).is_some_and(is_as_good)
        };
        self.objects.put_if(&format!("{REPORTS}/{}", report.host), &report.bytes, is_news).map(drop)
    }

    /// The reports that `is_valid` accepts. Any other counts for nothing, like one never made.
    pub fn reports<'a>(
        &self,
        hosts: impl Iterator<Item = &'a HostName>,
        is_valid: impl Fn(&Signed<Report>) -> bool,
    ) -> Reports {
        let report = |host: &HostName| {
            let bytes = self.objects.fetch(&format!("{REPORTS}/{host}"), LARGEST_REPORT).ok()??;
            let report = Signed::<Report>::open(bytes).ok()?;
            (report.host == *host && is_valid(&report)).then(|| (host.clone(), report.record))
        };
        hosts.filter_map(report).collect()
    }
}
