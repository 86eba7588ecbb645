//! Copies of many reports in one object, so that a verdict on a bucket needs few requests.
//!
//! A pack is only a cache. Each copy in it has the version that the store listed for the report,
//! and a reader uses the copy only if its own listing has the same version and the signature is
//! good. Otherwise it fetches the report itself. So a pack that is old, damaged or forged can at
//! worst show a report that the host did sign earlier, which is the same as withholding the latest.

use std::collections::{BTreeMap, HashMap};

use anyhow::{Context, Result, ensure};
use flate2::read::GzDecoder;
use softprov_core::model::{Span, Time};
use softprov_system::{
    disk::{self, MIB},
    parallel,
};

use super::{Listed, REPORTS, Store, gzip, sequence};

/// The reports of a smaller fleet are quick enough to fetch one by one.
pub const PACKED_FROM_HOSTS: usize = 1000;
const PACKS: u32 = 16;
const LARGEST_PACK: u64 = 256 * MIB;
/// Holds the time at which a server last began to pack the reports.
const CLAIM: &str = "reports/,packing";

/// The copies by the names of their objects. Stored, it is a gzipped [`sequence`] of the name, the
/// version and the contents of each.
#[derive(Debug, Default, PartialEq)]
pub struct Pack(pub BTreeMap<String, PackedReport>);

#[derive(Debug, PartialEq)]
pub struct PackedReport {
    pub version: String,
    pub bytes: Vec<u8>,
}

impl Pack {
    pub fn parse(joined: &[u8]) -> Result<Self> {
        let items = sequence::split(joined)?;
        let (entries, rest) = items.as_chunks();
        ensure!(rest.is_empty(), "it ends within a report");
        let mut pack = Self::default();
        for [name, version, bytes] in entries {
            let copy =
                PackedReport { version: str::from_utf8(version)?.into(), bytes: bytes.to_vec() };
            pack.0.insert(str::from_utf8(name)?.into(), copy);
        }
        Ok(pack)
    }

    pub fn joined(&self) -> Vec<u8> {
        let entries = self.0.iter();
        sequence::join(
            entries
                .flat_map(|(name, copy)| [name.as_bytes(), copy.version.as_bytes(), &copy.bytes]),
        )
    }
}

/// The packs are beside the reports, since a server may have permission to write nothing else.
fn pack_name(number: u32) -> String {
    format!("{REPORTS}/,pack{number}")
}

impl Store {
    /// A pack that is missing or cannot be used counts as empty, since the reports are there too.
    fn pack(&self, number: u32) -> Pack {
        let read = || {
            let Some(bytes) = self.objects.fetch(&pack_name(number), LARGEST_PACK)? else {
                return Ok(Pack::default());
            };
            Pack::parse(&disk::read_within(GzDecoder::new(&bytes[..]), LARGEST_PACK, 0)?)
        };
        read().unwrap_or_else(|error| {
            let name = pack_name(number);
            tracing::info!(target: crate::log::STORE, "{name} cannot be used: {error:#}");
            Pack::default()
        })
    }

    /// Passes each pack to `examine`, several at a time, and returns the results.
    pub fn read_packs<T: Send>(&self, examine: impl Fn(Pack) -> T + Sync) -> Vec<T> {
        let numbers = Vec::from_iter(0..PACKS);
        // Twice as many as there are cores, so that some can wait for the network.
        parallel::map(&numbers, 2 * parallel::cores(), |number| examine(self.pack(*number)))
    }

    /// Brings the packs up to date, unless some server has begun that within the last `interval`.
    pub fn pack_reports(&self, now: Time, interval: Span) -> Result<()> {
        let is_due = |claim: Option<&[u8]>| {
            let began = claim.and_then(|claim| serde_json::from_slice::<Time>(claim).ok());
            began.is_none_or(|began| now.since(began).max(began.since(now)) >= interval)
        };
        if self.objects.put_if(CLAIM, &serde_json::to_vec(&now)?, &is_due)? == super::Put::Declined
        {
            return Ok(());
        }
        let mut by_pack: HashMap<u32, Vec<Listed>> = HashMap::new();
        for listed in self.list_reports()? {
            by_pack
                .entry(crc32fast::hash(listed.name.as_bytes()) % PACKS)
                .or_default()
                .push(listed);
        }
        for (number, listed) in by_pack {
            self.update_pack(number, listed).context("cannot pack the reports")?;
        }
        Ok(())
    }

    fn update_pack(&self, number: u32, listed: Vec<Listed>) -> Result<()> {
        let mut old = self.pack(number);
        let mut new = Pack::default();
        let mut changed = Vec::new();
        for object in listed {
            match old.0.remove(&object.name).filter(|copy| copy.version == object.version) {
                Some(copy) => _ = new.0.insert(object.name, copy),
                None => changed.push(object),
            }
        }
        if changed.is_empty() && old.0.is_empty() {
            return Ok(());
        }
        let fetched = parallel::map(&changed, self.requests_at_once(), |object| {
            self.fetch_report(&object.name)
        });
        for (Listed { name, version, .. }, fetched) in changed.into_iter().zip(fetched) {
            // A reader finds out for itself what is wrong with a report that is left out.
            if let Ok(Some(bytes)) = fetched {
                new.0.insert(name, PackedReport { version, bytes });
            }
        }
        self.objects.put(&pack_name(number), &gzip(&new.joined())?)
    }
}
