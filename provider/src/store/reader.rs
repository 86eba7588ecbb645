//! Reading a store, wherever it is. Every blob is checked against its digest.

use std::{
    collections::{HashMap, hash_map::Entry},
    sync::{Arc, Mutex, PoisonError},
};

use anyhow::{Context, Result, anyhow};
use flate2::read::GzDecoder;
use softprov_core::{
    change::{ProductDigests, Version},
    formats::database,
    model::{Arch, Blob, Database, Digest, Fleet, Head, Manifest, Stored},
};
use softprov_modulefiles::{ForestFacts, Trees, unpack_trees};
use softprov_products::{
    declared::{self, Deliveries},
    xdsa::definitions,
};
use softprov_system::disk::{self, MIB};

use super::{Fetch, HEAD, Signed, blob_name};
use crate::diff::Side;

pub const LARGEST_HEAD: u64 = 4 * MIB;
/// For a release's manifest, and for the list of hosts, which for a million takes about 200 MiB.
const LARGEST_RECORD: u64 = 512 * MIB;

#[derive(Debug, thiserror::Error)]
#[error("the store lacks {0}")]
pub struct MissingBlob(String);

#[derive(Debug, thiserror::Error)]
#[error("{0} in the store is damaged")]
pub struct DamagedBlob(String);

/// Whether an error says that a blob is missing or damaged, so that trying again cannot help.
pub fn is_lost(error: &anyhow::Error) -> bool {
    error.is::<MissingBlob>() || error.is::<DamagedBlob>()
}

/// Turns the error of a blob that is missing or damaged into `None`.
pub fn unless_lost<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(error) if is_lost(&error) => Ok(None),
        other => other.map(Some),
    }
}

/// The parts of a release that can be compared with another's, read into memory.
#[derive(Default)]
pub struct LoadedRelease {
    pub manifest: Manifest,
    pub database: Database,
    pub products: Deliveries,
    pub product_digests: ProductDigests,
    pub trees: Trees,
    /// What the sandbox found in the trees. Only a host reads this, for its own architecture.
    pub tree_facts: ForestFacts,
}

impl LoadedRelease {
    /// `read_file` gives the contents of a file of the release, by its name on a host.
    pub fn read(
        manifest: Manifest,
        only_arch: Option<&Arch>,
        read_file: impl Fn(&str, Blob) -> Result<Arc<Vec<u8>>>,
    ) -> Result<Self> {
        let database = match manifest.files.get(Manifest::DATABASE) {
            Some(blob) => database::DatabaseFile::open(&read_file(Manifest::DATABASE, *blob)?[..])?
                .read_all()?,
            None => Database::default(),
        };
        let mut products = Deliveries::new();
        for (arch, blob) in manifest.products() {
            if only_arch.is_none_or(|only| only == arch) {
                let index = read_file(Manifest::PRODUCTS, blob)?;
                products.insert(arch.clone(), definitions::parse(Manifest::PRODUCTS, &index)?);
            }
        }
        let trees = unpack_trees(&manifest, only_arch, |_, name, blob| {
            read_file(&format!("{}/{name}", Manifest::TREES), blob)
        })?;
        let product_digests = declared::digests(&products);
        Ok(Self {
            manifest,
            database,
            product_digests,
            products,
            trees,
            tree_facts: ForestFacts::default(),
        })
    }

    /// Returns `rest` with this release in place of its own.
    pub fn side<'a>(&'a self, rest: Side<'a>) -> Side<'a> {
        Side {
            database: &self.database,
            manifest: &self.manifest,
            products: &self.products,
            trees: &self.trees,
            product_digests: &self.product_digests,
            ..rest
        }
    }

    pub fn version(&self) -> Version<'_> {
        Version {
            database: &self.database,
            manifest: &self.manifest,
            products: &self.product_digests,
        }
    }
}

/// Fetches each blob once, however many hosts it is for.
pub struct StoreReader<'a> {
    source: &'a dyn Fetch,
    blobs: Mutex<HashMap<Digest, Arc<Vec<u8>>>>,
    releases: Mutex<HashMap<(Digest, Arch), Arc<LoadedRelease>>>,
}

impl<'a> StoreReader<'a> {
    pub fn new(source: &'a dyn Fetch) -> Self {
        Self { source, blobs: Mutex::default(), releases: Mutex::default() }
    }

    /// The head, whose signature is good. Whether its signer is trusted is for the caller to say.
    pub fn head(&self) -> Result<Option<Signed<Head>>> {
        self.source.fetch(HEAD, LARGEST_HEAD)?.map(Signed::open).transpose()
    }

    /// The head before `head`.
    pub fn parent(&self, head: &Head) -> Result<Option<Signed<Head>>> {
        head.parent
            .map(|parent| Signed::open(self.blob(parent, LARGEST_HEAD)?.to_vec()))
            .transpose()
    }

    pub fn blob(&self, digest: Digest, limit: u64) -> Result<Arc<Vec<u8>>> {
        let mut blobs = self.blobs.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(bytes) = blobs.get(&digest) {
            return Ok(bytes.clone());
        }
        let bytes = self.piece(digest, limit)?;
        Ok(blobs.entry(digest).or_insert(Arc::new(bytes)).clone())
    }

    /// A blob that is not kept, so that memory does not grow with a product's size.
    pub fn piece(&self, digest: Digest, limit: u64) -> Result<Vec<u8>> {
        let name = blob_name(digest);
        // What cannot be compressed grows a little.
        let packed = self.source.fetch(&name, limit.saturating_add(limit / 8 + 1024))?;
        let packed = packed.ok_or_else(|| MissingBlob(name.clone()))?;
        let damaged = || DamagedBlob(name.clone());
        let bytes =
            disk::read_within(GzDecoder::new(&packed[..]), limit, 0).with_context(damaged)?;
        if Digest::of(&bytes) != digest {
            return Err(anyhow!("it does not match its digest").context(damaged()));
        }
        Ok(bytes)
    }

    /// The bytes of a manifest or a list of hosts.
    pub fn record(&self, digest: Digest) -> Result<Arc<Vec<u8>>> {
        self.blob(digest, LARGEST_RECORD)
    }

    /// The bytes of what the sandbox found in a release's trees. Returns `None` if the head names
    /// none, or the store has lost them.
    pub fn tree_facts(&self, head: &Head, release: Digest) -> Result<Option<Arc<Vec<u8>>>> {
        head.annex
            .tree_facts
            .get(&release)
            .map_or(Ok(None), |facts| unless_lost(self.record(*facts)))
    }

    pub fn fleet(&self, head: &Head) -> Result<Fleet> {
        Fleet::from_bytes(&self.record(head.fleet)?)
    }

    /// A release's manifest; for no release, an empty one.
    pub fn manifest(&self, release: Option<Digest>) -> Result<Manifest> {
        release.map_or_else(
            || Ok(Manifest::default()),
            |release| Manifest::from_bytes(&self.record(release)?),
        )
    }

    pub fn products(&self, manifest: &Manifest) -> Result<Deliveries> {
        let of = |blob: Blob| {
            definitions::parse(Manifest::PRODUCTS, &self.piece(blob.digest, blob.size)?)
        };
        manifest.products().map(|(arch, blob)| Ok((arch.clone(), of(blob)?))).collect()
    }

    /// A release's database, from which single entries can be read without parsing the rest.
    pub fn database(&self, release: Digest) -> Result<database::DatabaseFile<Vec<u8>>> {
        let manifest = self.manifest(Some(release))?;
        let blob = manifest.files.get(Manifest::DATABASE).context("the release has no database")?;
        database::DatabaseFile::open(self.piece(blob.digest, blob.size)?)
    }

    /// A release as the hosts of one architecture need it. `load` runs once for all of them.
    pub fn release_on(
        &self,
        release: Digest,
        arch: &Arch,
        load: impl FnOnce() -> Result<LoadedRelease>,
    ) -> Result<Arc<LoadedRelease>> {
        let mut releases = self.releases.lock().unwrap_or_else(PoisonError::into_inner);
        match releases.entry((release, arch.clone())) {
            Entry::Occupied(loaded) => Ok(loaded.get().clone()),
            Entry::Vacant(place) => Ok(place.insert(Arc::new(load()?)).clone()),
        }
    }

    /// A whole release; for no release, an empty one.
    pub fn release(&self, release: Option<Digest>) -> Result<LoadedRelease> {
        LoadedRelease::read(self.manifest(release)?, None, |_, blob| {
            self.blob(blob.digest, blob.size)
        })
    }
}
