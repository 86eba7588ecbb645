//! Reading a store, wherever it is. Every blob is checked against its digest.

use std::{
    collections::{HashMap, hash_map::Entry},
    sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError},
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

use super::{
    Fetch, HEAD, Signed, blob_name,
    patches::{LARGE_FILE, Patch, PatchList, apply_patch},
    sequence,
};
use crate::{diff::Side, log::STORE};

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

/// Returns the version of a file that a patch starts from, if the host has it.
pub type FindOld<'a> = &'a (dyn Fn(&Patch) -> Option<Vec<u8>> + Sync);

struct Patching<'a> {
    list_digest: Digest,
    /// It is fetched when a blob is first needed, so a host that is up to date never fetches it.
    list: OnceLock<PatchList>,
    find_old: FindOld<'a>,
}

/// Fetches each blob once, however many hosts it is for.
pub struct StoreReader<'a> {
    source: &'a dyn Fetch,
    patching: Option<Patching<'a>>,
    blobs: Mutex<HashMap<Digest, Arc<Vec<u8>>>>,
    releases: Mutex<HashMap<(Digest, Arch), Arc<LoadedRelease>>>,
}

/// Any fault in a patch or a batch is passed over, since the whole files are fetched instead.
fn or_whole_files<T>(result: Result<T>) -> Option<T> {
    let log = |error| tracing::info!(target: STORE, "fetching whole files instead: {error:#}");
    result.map_err(log).ok()
}

impl<'a> StoreReader<'a> {
    pub fn new(source: &'a dyn Fetch) -> Self {
        Self { source, patching: None, blobs: Mutex::default(), releases: Mutex::default() }
    }

    /// Returns a reader that uses the patches and batches which a verified head names.
    pub fn with_patches(source: &'a dyn Fetch, head: &Head, find_old: FindOld<'a>) -> Self {
        let patching = |list_digest| Patching { list_digest, list: OnceLock::new(), find_old };
        Self { patching: head.annex.patches.map(patching), ..Self::new(source) }
    }

    pub fn patch_list(&self, digest: Digest) -> Result<PatchList> {
        PatchList::from_bytes(&self.piece(digest, LARGEST_RECORD)?)
    }

    fn patches(&self) -> Option<&PatchList> {
        let Patching { list_digest, list, .. } = self.patching.as_ref()?;
        Some(list.get_or_init(|| or_whole_files(self.patch_list(*list_digest)).unwrap_or_default()))
    }

    /// Returns `None` if no patch gives this blob from what the host has.
    fn patched(&self, digest: Digest, limit: u64) -> Option<Vec<u8>> {
        let find_old = self.patching.as_ref()?.find_old;
        let all = self.patches()?.patches.values().flatten();
        let (patch, old) = all
            .filter(|patch| patch.to.digest == digest && patch.to.size <= limit)
            .find_map(|patch| Some((patch, find_old(patch)?)))?;
        let fetched = self.piece(patch.blob.digest, patch.blob.size);
        or_whole_files(fetched.and_then(|bytes| apply_patch(&old, &bytes, patch.to)))
    }

    /// Fetches a release's batch, if that is better than fetching the `needed` files one by one.
    pub fn prefetch(&self, release: Digest, needed: impl Iterator<Item = Blob>) {
        let mut blobs = self.cached_blobs();
        let lacking = needed
            .filter(|blob| blob.size < LARGE_FILE && !blobs.contains_key(&blob.digest))
            .count();
        if lacking > 0
            && let Some(batch) = self.patches().and_then(|list| list.batches.get(&release))
            && batch.is_worth_fetching(lacking)
            && let Some(joined) = or_whole_files(self.piece(batch.blob.digest, batch.blob.size))
            && let Some(files) = or_whole_files(sequence::split(&joined))
        {
            blobs.extend(files.into_iter().map(|file| (Digest::of(file), file.to_vec().into())));
        }
    }

    fn cached_blobs(&self) -> MutexGuard<'_, HashMap<Digest, Arc<Vec<u8>>>> {
        self.blobs.lock().unwrap_or_else(PoisonError::into_inner)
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
        let mut blobs = self.cached_blobs();
        if let Some(bytes) = blobs.get(&digest) {
            return Ok(bytes.clone());
        }
        let bytes = match self.patched(digest, limit) {
            Some(bytes) => bytes,
            None => self.piece(digest, limit)?,
        };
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
