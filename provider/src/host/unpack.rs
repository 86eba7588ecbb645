//! Writing and verifying a release's files on a host, before any login reads them, and repairing them.

use std::{
    collections::BTreeSet,
    fs::{self, File},
    path::Path,
    sync::Arc,
    time::{Duration, SystemTime},
};

use anyhow::{Context, Result, ensure};
use softprov_core::{
    formats::database,
    model::{Arch, Blob, Digest, Manifest, Stored},
};
use softprov_system::disk::{self, ModeChange, Readers};

use crate::{
    root::{FILES, MANIFEST, RELEASES, Root, STAMPS, Unpacked, file_in},
    store::{LoadedRelease, StoreReader},
};

/// The old tools rebuild users' caches when the mtime of a *trigger* file changes. Each entry is a
/// trigger, with the files whose changes it has to announce.
pub const TRIGGERS: [(&str, &[&str]); 3] = [
    ("sw.db", &["sw.db", "auto.db"]),
    ("software-env.db", &["software-env.db"]),
    ("softenv.db", &["softenv.db"]),
];

/// Reads a release's manifest: from the host if it has the release, and otherwise from the store.
pub fn read_manifest(
    root: Option<&Root>,
    unpacked: &Unpacked,
    store: &StoreReader,
) -> Result<Manifest> {
    match root.and_then(|root| root.parsed_manifest(unpacked)) {
        Some(manifest) => Ok(manifest),
        None => store.manifest(Some(unpacked.release)),
    }
}

/// Reads a release into memory, taking each file from the host if it has an intact copy.
pub fn read_release(
    root: Option<&Root>,
    release: Digest,
    arch: &Arch,
    store: &StoreReader,
) -> Result<LoadedRelease> {
    let unpacked = Unpacked { release, arch: arch.clone() };
    let manifest = read_manifest(root, &unpacked, store)?;
    LoadedRelease::read(manifest, Some(arch), |name, blob| {
        match root.and_then(|root| read_verified(&root.file(&unpacked, name), blob)) {
            Some(bytes) => Ok(bytes.into()),
            None => store.blob(blob.digest, blob.size),
        }
    })
}

/// Makes sure that the host has the whole release. A new release is built under a temporary name
/// and then renamed. One that is there already is repaired in place, and the repairs are returned.
pub fn unpack(root: &Root, unpacked: &Unpacked, store: &StoreReader) -> Result<Vec<String>> {
    let manifest_bytes = match root.manifest(unpacked) {
        Some(bytes) => bytes,
        None => store.record(unpacked.release)?.to_vec(),
    };
    let manifest = Manifest::from_bytes(&manifest_bytes)?;
    let arch = &unpacked.arch;
    ensure!(
        manifest.architectures.contains_key(arch),
        "release {} has no architecture `{arch}`",
        unpacked.release.short()
    );
    let fill = |folder: &Path| {
        let mut repairs = write_files(root, folder, &manifest, arch, store)?;
        repairs.extend(repair_modes(root, folder, &manifest, arch)?);
        disk::create_public_dir(folder)?;
        disk::update(&folder.join(MANIFEST), &manifest_bytes, Readers::Everyone)?;
        Ok(repairs)
    };

    let folder = root.folder(unpacked);
    if disk::exists(&folder)? {
        return fill(&folder);
    }
    let unfinished = disk::unfinished_beside(&folder);
    if let Err(error) = fill(&unfinished) {
        // On a full disk, half a release must not keep the space.
        disk::remove(&unfinished)?;
        return Err(error);
    }
    fs::rename(&unfinished, &folder)
        .and_then(|()| disk::sync_parent(&folder))
        .with_context(|| format!("cannot create {}", folder.display()))?;
    Ok(Vec::new())
}

/// Writes the files that are missing or damaged in a release's folder, and returns their names.
fn write_files(
    root: &Root,
    folder: &Path,
    manifest: &Manifest,
    arch: &Arch,
    store: &StoreReader,
) -> Result<Vec<String>> {
    let mut written = Vec::new();
    for (name, blob) in manifest.files_on(arch) {
        let path = file_in(folder, name);
        let bytes = match read_verified(&path, blob) {
            Some(bytes) => bytes.into(),
            None => {
                written.push(name.to_owned());
                write_file(root, name, blob, store, &path)?
            }
        };
        if name == Manifest::DATABASE {
            let stamps = database::DatabaseFile::open(&bytes[..])?.stamps();
            write_stamps(&folder.join(STAMPS), stamps)?;
        }
    }
    Ok(written)
}

/// Makes a release's files and folders readable by every user, and describes each repair.
fn repair_modes(
    root: &Root,
    folder: &Path,
    manifest: &Manifest,
    arch: &Arch,
) -> Result<Vec<String>> {
    let folders = [root.join(RELEASES), folder.to_owned(), folder.join(FILES), folder.join(STAMPS)];
    let names = manifest.files_on(arch).into_keys();
    let with_folders: BTreeSet<_> = names.flat_map(|name| Path::new(name).ancestors()).collect();
    let files = with_folders.into_iter().map(|name| folder.join(FILES).join(name));
    let mut repairs = Vec::new();
    for path in folders.into_iter().chain(files) {
        if disk::make_public(&path)? == ModeChange::Repaired {
            repairs.push(format!("the mode of {}", path.file_name().unwrap_or_default().display()));
        }
    }
    Ok(repairs)
}

fn read_verified(path: &Path, blob: Blob) -> Option<Vec<u8>> {
    disk::read(path, blob.size).ok().filter(|bytes| Blob::of(bytes) == blob)
}

/// Writes one file and returns its contents. The store is only asked if no release on the host has it.
fn write_file(
    root: &Root,
    name: &str,
    blob: Blob,
    store: &StoreReader,
    to: &Path,
) -> Result<Arc<Vec<u8>>> {
    let folders = disk::list(&root.join(RELEASES))?;
    let mut releases = folders.iter().filter_map(|folder| Unpacked::in_folder(folder));
    let bytes = match releases.find_map(|other| read_verified(&root.file(&other, name), blob)) {
        Some(bytes) => bytes.into(),
        None => store.blob(blob.digest, blob.size)?,
    };
    if let Some(parent) = to.parent() {
        disk::create_public_dir(parent)?;
    }
    disk::replace(to, &bytes, Readers::Everyone)?;
    Ok(bytes)
}

fn write_stamps(folder: &Path, stamps: database::Stamps) -> Result<()> {
    disk::create_public_dir(folder)?;
    for stamp in [stamps.whole, stamps.without_beta] {
        disk::update(&folder.join(stamp.to_string()), b"", Readers::Everyone)?;
    }
    Ok(())
}

/// Sets the mtimes of the files of `next`, so that after the switch the old tools see a new mtime
/// on exactly the files that have changed.
pub fn date_files(root: &Root, current: Option<&Unpacked>, next: &Unpacked) -> Result<()> {
    // If the old manifest is lost, every file counts as changed.
    let current_manifest =
        current.and_then(|current| root.parsed_manifest(current)).unwrap_or_default();
    let path = root.folder(next).join(MANIFEST);
    let next_manifest =
        root.parsed_manifest(next).with_context(|| format!("cannot read {}", path.display()))?;
    let before =
        current.map(|current| current_manifest.files_on(&current.arch)).unwrap_or_default();
    let after = next_manifest.files_on(&next.arch);
    for name in after.keys() {
        let trigger = TRIGGERS.iter().find(|(trigger, _)| trigger == name);
        let announced = trigger.map_or(std::slice::from_ref(name), |(_, files)| files);
        let is_unchanged = announced.iter().all(|file| before.get(file) == after.get(file));
        let old_mtime =
            current.and_then(|current| root.file(current, name).metadata().ok()?.modified().ok());
        let mtime = match old_mtime {
            Some(old) if is_unchanged => old,
            // The old tools compare whole seconds.
            Some(old) if trigger.is_some() => SystemTime::now().max(old + Duration::from_secs(1)),
            _ => SystemTime::now(),
        };
        let path = root.file(next, name);
        let dated = File::open(&path).and_then(|file| file.set_modified(mtime));
        dated.with_context(|| format!("cannot set the time of {}", path.display()))?;
    }
    Ok(())
}
