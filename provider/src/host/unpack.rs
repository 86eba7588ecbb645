//! Writing and verifying a release's files on a host, before any login reads them, and repairing them.

use std::{
    collections::BTreeSet,
    fs::{self, File},
    path::{Path, PathBuf},
    time::{Duration, SystemTime},
};

use anyhow::{Context, Result, ensure};
use softprov_core::{
    formats::database,
    model::{Arch, Blob, Digest, Manifest, Stored},
};
use softprov_system::disk::{self, ModeChange, Readers};

use crate::{
    root::{ALL_HOSTS, FILES, MANIFEST, RELEASES, Root, STAMPS, TREE_FACTS, Unpacked, file_in},
    store::{LoadedRelease, StoreReader, patches::Patch},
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
        let mut repairs = write_files(root, folder, &manifest, unpacked, store)?;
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

/// Returns the folders of the releases that the host has. The current one, which is likely to have
/// most in common with the next, comes first.
fn release_folders(root: &Root) -> Result<Vec<PathBuf>> {
    let current = root.current()?;
    let names = disk::list(&root.join(RELEASES))?;
    let mut releases: Vec<_> = names.iter().filter_map(|name| Unpacked::in_folder(name)).collect();
    releases.sort_by_key(|release| Some(release) != current.as_ref());
    Ok(releases.iter().map(|release| root.folder(release)).collect())
}

/// Returns the version of a file that a patch starts from, if the host has it intact.
pub fn old_version(root: &Root, patch: &Patch) -> Option<Vec<u8>> {
    let mut places = Vec::new();
    for folder in release_folders(root).ok()? {
        match &patch.file {
            Some(name) => places.push(file_in(&folder, &name.to_string())),
            None => places.extend([MANIFEST, TREE_FACTS].map(|name| folder.join(name))),
        }
    }
    if patch.file.is_none() {
        places.push(root.join(ALL_HOSTS));
    }
    places.iter().find_map(|path| read_verified(path, patch.from))
}

/// A file that a release's folder does not have intact.
struct Missing<'a> {
    name: &'a str,
    blob: Blob,
    /// Where another release on the host has it.
    copy: Option<PathBuf>,
}

/// Puts the files that are missing or damaged into a release's folder, and returns their names.
///
/// A file that another release has is linked to that, so only what has changed is written.
fn write_files(
    root: &Root,
    folder: &Path,
    manifest: &Manifest,
    unpacked: &Unpacked,
    store: &StoreReader,
) -> Result<Vec<String>> {
    let files = manifest.files_on(&unpacked.arch);
    let others = release_folders(root)?;
    let mut missing = Vec::new();
    for (&name, &blob) in &files {
        if read_verified(&file_in(folder, name), blob).is_none() {
            let mut copies = others.iter().map(|other| file_in(other, name));
            let copy = copies.find(|copy| read_verified(copy, blob).is_some());
            missing.push(Missing { name, blob, copy });
        }
    }
    let to_fetch = missing.iter().filter(|file| file.copy.is_none());
    store.prefetch(unpacked.release, to_fetch.map(|file| file.blob));

    let is_synced_singly = missing.len() <= disk::MOST_SYNCED_SINGLY;
    for Missing { name, blob, copy } in &missing {
        let path = file_in(folder, name);
        disk::create_public_dir(disk::parent(&path))?;
        // A trigger needs an mtime of its own in each release.
        let may_be_shared = TRIGGERS.iter().all(|(trigger, _)| trigger != name);
        if may_be_shared && copy.as_ref().is_some_and(|copy| disk::try_hard_link(copy, &path)) {
            if is_synced_singly {
                disk::sync_parent(&path)?;
            }
            continue;
        }
        let bytes = match copy.as_ref().and_then(|copy| read_verified(copy, *blob)) {
            Some(bytes) => bytes.into(),
            None => store.blob(blob.digest, blob.size)?,
        };
        let write = if is_synced_singly { disk::replace } else { disk::replace_unsynced };
        write(&path, &bytes, Readers::Everyone)?;
    }
    if !is_synced_singly {
        disk::sync_file_system(folder)?;
    }
    if let Some(blob) = files.get(Manifest::DATABASE) {
        let bytes = disk::read(&file_in(folder, Manifest::DATABASE), blob.size)?;
        write_stamps(&folder.join(STAMPS), database::DatabaseFile::open(bytes)?.stamps())?;
    }
    Ok(missing.iter().map(|file| file.name.to_owned()).collect())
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
        // A file that is linked to the current release's has that mtime already.
        if path.metadata().and_then(|file| file.modified()).is_ok_and(|present| present == mtime) {
            continue;
        }
        let dated = File::open(&path).and_then(|file| file.set_modified(mtime));
        dated.with_context(|| format!("cannot set the time of {}", path.display()))?;
    }
    Ok(())
}
