//! Reading within a limit, and writing so that a crash leaves the old file or the new one.

use std::{
    fs::{self, File, Permissions},
    io::{self, Read, Write},
    os::unix::fs::{DirBuilderExt, PermissionsExt, symlink},
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail};

/// Unfinished files start with this, so that whoever holds the folder's lock can sweep them up.
const UNFINISHED: &str = ".unfinished-";

pub const MIB: u64 = 1 << 20;

/// For more files than this, one [`sync_file_system`] costs far less than syncing each.
pub const MOST_SYNCED_SINGLY: usize = 32;

/// Reads all of `reader`, and fails if it has more than `limit` bytes. `expected` is its size if
/// that is known, which saves reading a file that is too large.
pub fn read_within(reader: impl Read, limit: u64, expected: u64) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    if expected <= limit {
        bytes.reserve_exact(expected as usize + 1);
        reader.take(limit + 1).read_to_end(&mut bytes)?;
    }
    if expected.max(bytes.len() as u64) > limit {
        let limit = if limit.is_multiple_of(MIB) {
            format!("{} MiB", limit / MIB)
        } else {
            format!("{limit} bytes")
        };
        bail!("it is larger than the limit of {limit}");
    }
    Ok(bytes)
}

pub fn read(path: &Path, limit: u64) -> Result<Vec<u8>> {
    let read = || {
        let file = File::open(path)?;
        read_within(&file, limit, file.metadata()?.len())
    };
    read().with_context(|| format!("cannot read {}", path.display()))
}

pub fn read_if_present(path: &Path, limit: u64) -> Result<Option<Vec<u8>>> {
    match read(path, limit) {
        Err(error) if error.downcast_ref().is_some_and(is_absent) => Ok(None),
        other => other.map(Some),
    }
}

/// Returns `None` only if the system says that nothing is at the path. Links are followed.
///
/// `Path::exists`, `is_dir` and `is_file` answer "no" for a path that cannot be examined. Wherever
/// that answer would make a result shorter or let something be overwritten, use the functions here.
pub fn metadata_if_present(path: &Path) -> Result<Option<fs::Metadata>> {
    unless_absent(path, path.metadata())
}

fn unless_absent<T>(path: &Path, result: io::Result<T>) -> Result<Option<T>> {
    match result {
        Err(error) if leads_nowhere(&error) => Ok(None),
        other => other.map(Some).with_context(|| format!("cannot read {}", path.display())),
    }
}

pub fn exists(path: &Path) -> Result<bool> {
    Ok(metadata_if_present(path)?.is_some())
}

pub fn is_dir(path: &Path) -> Result<bool> {
    Ok(metadata_if_present(path)?.is_some_and(|metadata| metadata.is_dir()))
}

pub fn is_file(path: &Path) -> Result<bool> {
    Ok(metadata_if_present(path)?.is_some_and(|metadata| metadata.is_file()))
}

/// Like [`exists`], but a link counts even if it leads nowhere.
pub fn is_taken(path: &Path) -> Result<bool> {
    Ok(unless_absent(path, path.symlink_metadata())?.is_some())
}

/// Whether the error says that nothing is at a path, or that a file is where it needs a folder.
pub fn leads_nowhere(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory)
}

/// Whether the system failed or refused to read something that may well be there. That is not so
/// for a file that is absent, or that softprov itself has rejected.
pub fn is_read_failure(error: &anyhow::Error) -> bool {
    let cause = error.downcast_ref::<io::Error>();
    cause.is_some_and(|cause| cause.raw_os_error().is_some() && !leads_nowhere(cause))
}

pub fn is_program(path: &Path) -> bool {
    path.metadata().is_ok_and(|file| file.is_file() && file.permissions().mode() & 0o111 != 0)
}

fn is_absent(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::NotFound
}

/// Returns the folder that contains `path`, which is `.` for a bare name.
pub fn parent(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

pub fn create_dir(path: &Path) -> Result<()> {
    fs::create_dir_all(path).with_context(|| format!("cannot create {}", path.display()))
}

/// Creates a folder, and those above it, that every user can enter whatever the umask is.
pub fn create_public_dir(path: &Path) -> Result<()> {
    if is_dir(path).with_context(|| format!("cannot create {}", path.display()))? {
        return Ok(());
    }
    create_public_dir(parent(path))?;
    let created = match fs::DirBuilder::new().mode(0o755).create(path) {
        Ok(()) => fs::set_permissions(path, Permissions::from_mode(0o755)),
        Err(_) if path.is_dir() => Ok(()),
        failure => failure,
    };
    created.with_context(|| format!("cannot create {}", path.display()))
}

/// What [`make_public`] did.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum ModeChange {
    /// The path was public already, or does not exist.
    Unchanged,
    Repaired,
}

/// Lets everyone read a file, or list and enter a folder.
pub fn make_public(path: &Path) -> Result<ModeChange> {
    let Some(metadata) = metadata_if_present(path)? else { return Ok(ModeChange::Unchanged) };
    let mode = metadata.permissions().mode();
    let needed = if metadata.is_dir() { 0o555 } else { 0o444 };
    if mode & needed == needed {
        return Ok(ModeChange::Unchanged);
    }
    fs::set_permissions(path, Permissions::from_mode(mode | needed))
        .with_context(|| format!("cannot make {} readable", path.display()))?;
    Ok(ModeChange::Repaired)
}

/// Who may read a new file.
#[derive(Clone, Copy)]
pub enum Readers {
    /// Those whom the umask allows.
    Usual,
    Everyone,
    Owner,
    /// Those who may read its folder. It also gets the group of that.
    LikeFolder,
}

/// Writes `bytes` to a temporary file in the folder of `path`, from where it can be renamed.
fn write_beside(
    path: &Path,
    bytes: &[u8],
    readers: Readers,
) -> io::Result<(File, tempfile::TempPath)> {
    let mode = if matches!(readers, Readers::Owner) { 0o600 } else { 0o666 };
    let (mut file, unfinished) = tempfile::Builder::new()
        .prefix(UNFINISHED)
        .permissions(Permissions::from_mode(mode))
        .tempfile_in(parent(path))?
        .into_parts();
    match readers {
        Readers::Everyone => file.set_permissions(Permissions::from_mode(0o644))?,
        Readers::LikeFolder => crate::sharing::share(&file, parent(path))?,
        Readers::Usual | Readers::Owner => {}
    }
    file.write_all(bytes)?;
    Ok((file, unfinished))
}

/// Replaces `path` atomically. `finish` is called on the new file before it is renamed.
fn put(
    path: &Path,
    bytes: &[u8],
    readers: Readers,
    finish: impl Fn(&File) -> io::Result<()>,
) -> Result<()> {
    let write = || {
        let (file, unfinished) = write_beside(path, bytes, readers)?;
        finish(&file)?;
        io::Result::Ok(unfinished.persist(path)?)
    };
    write().with_context(|| format!("cannot write {}", path.display()))
}

/// Replaces `path` atomically, and syncs it so that it survives a crash.
pub fn replace(path: &Path, bytes: &[u8], readers: Readers) -> Result<()> {
    put(path, bytes, readers, File::sync_all)?;
    Ok(sync_parent(path)?)
}

/// Like [`replace`], but the file has this mtime from the moment it appears.
pub fn replace_dated(
    path: &Path,
    bytes: &[u8],
    readers: Readers,
    mtime: std::time::SystemTime,
) -> Result<()> {
    put(path, bytes, readers, |file| file.set_modified(mtime).and_then(|()| file.sync_all()))?;
    Ok(sync_parent(path)?)
}

/// Like [`replace`], for a file that may be lost in a crash.
pub fn replace_unsynced(path: &Path, bytes: &[u8], readers: Readers) -> Result<()> {
    put(path, bytes, readers, |_| Ok(()))
}

/// Like [`replace`], but does not touch a file that already holds `bytes`, which keeps its mtime.
pub fn update(path: &Path, bytes: &[u8], readers: Readers) -> Result<()> {
    if holds(path, bytes) { Ok(()) } else { replace(path, bytes, readers) }
}

/// Whether the file can be read and contains exactly `bytes`.
pub fn holds(path: &Path, bytes: &[u8]) -> bool {
    read(path, bytes.len() as u64).is_ok_and(|present| present == bytes)
}

/// Like [`replace`], but keeps a file that exists, so the first of two racing writers wins.
pub fn create_unless_present(path: &Path, bytes: &[u8], readers: Readers) -> Result<()> {
    let write = || {
        let (file, unfinished) = write_beside(path, bytes, readers)?;
        file.sync_all()?;
        match unfinished.persist_noclobber(path) {
            Err(refusal) if refusal.error.kind() != io::ErrorKind::AlreadyExists => {
                Err(refusal.error)
            }
            _ => sync_parent(path),
        }
    };
    write().with_context(|| format!("cannot write {}", path.display()))
}

/// Points the link at `target` atomically and durably. The caller holds the folder's lock.
pub fn relink(link: &Path, target: &Path) -> Result<()> {
    if fs::read_link(link).is_ok_and(|present| present == target) {
        return Ok(());
    }
    let unfinished = unfinished_beside(link);
    remove(&unfinished)?;
    let switch = || {
        symlink(target, &unfinished)?;
        fs::rename(&unfinished, link)?;
        sync_parent(link)
    };
    switch().with_context(|| format!("cannot switch {}", link.display()))
}

/// Returns a name under which the holder of the folder's lock can prepare `path`.
pub fn unfinished_beside(path: &Path) -> PathBuf {
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    path.with_file_name(format!("{UNFINISHED}{name}"))
}

/// Flushes the folder that holds `path`, so that its entry survives a power failure.
pub fn sync_parent(path: &Path) -> io::Result<()> {
    let folder = parent(path);
    File::open(folder).and_then(|opened| opened.sync_all()).map_err(|error| {
        io::Error::new(error.kind(), format!("cannot flush {}: {error}", folder.display()))
    })
}

/// Flushes the whole file system that has this folder.
pub fn sync_file_system(folder: &Path) -> Result<()> {
    let flushed = File::open(folder).and_then(|opened| Ok(rustix::fs::syncfs(opened)?));
    flushed.with_context(|| format!("cannot flush {}", folder.display()))
}

/// Gives a regular file a second name. Returns false if that is not possible, as when the name is
/// taken or the file system has no hard links. The caller then writes a copy.
pub fn try_hard_link(original: &Path, link: &Path) -> bool {
    original.symlink_metadata().is_ok_and(|found| found.is_file())
        && fs::hard_link(original, link).is_ok()
}

/// Returns the absolute path with no links in it.
pub fn real_path(path: &Path) -> Result<PathBuf> {
    path.canonicalize().with_context(|| format!("cannot read {}", path.display()))
}

/// Returns the absolute path with its links kept, since an administrator may point them elsewhere
/// later. Only the part up to the last `..` is resolved.
pub fn absolute(path: &Path) -> Result<PathBuf> {
    let path =
        std::path::absolute(path).with_context(|| format!("cannot read {}", path.display()))?;
    let path: PathBuf = path.components().collect();
    match path.ancestors().find(|start| start.ends_with("..")) {
        Some(start) => Ok(real_path(start)?.join(path.strip_prefix(start)?).components().collect()),
        None => Ok(path),
    }
}

/// Removes a file, a link or a whole folder, if it is there.
pub fn remove(path: &Path) -> Result<()> {
    let removed = fs::symlink_metadata(path).and_then(|found| {
        if found.is_dir() { fs::remove_dir_all(path) } else { fs::remove_file(path) }
    });
    match removed {
        Err(error) if is_absent(&error) => Ok(()),
        other => other.with_context(|| format!("cannot remove {}", path.display())),
    }
}

/// Returns the names in a folder, sorted. A folder that does not exist counts as empty.
pub fn list(folder: &Path) -> Result<Vec<String>> {
    let names = fs::read_dir(folder).and_then(|entries| {
        entries.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned())).collect()
    });
    let mut names: Vec<String> = match names {
        Err(error) if is_absent(&error) => Vec::new(),
        other => other.with_context(|| format!("cannot list {}", folder.display()))?,
    };
    names.sort();
    Ok(names)
}

/// A file, folder or link that [`walk`] found.
pub struct Found {
    /// Its path relative to the top folder.
    pub path: String,
    pub metadata: fs::Metadata,
    /// Its target, if it is a link.
    pub link: Option<String>,
}

/// Returns everything beneath a folder, sorted by path, without following links.
pub fn walk(top: &Path) -> Result<Vec<Found>> {
    walk_except(top, &[])
}

/// Like [`walk`], but leaves out whatever has one of these names, and all that is in it.
pub fn walk_except(top: &Path, names: &[&str]) -> Result<Vec<Found>> {
    const MOST_FILES: usize = 1_000_000;
    let mut all = Vec::new();
    let mut pending = vec![String::new()];
    while let Some(folder) = pending.pop() {
        let failure = || format!("cannot list {}", top.join(&folder).display());
        let text = |name: std::ffi::OsString| {
            name.into_string()
                .map_err(|name| anyhow::anyhow!("{name:?} is not UTF-8"))
                .with_context(failure)
        };
        for entry in fs::read_dir(top.join(&folder)).with_context(failure)? {
            let entry = entry.with_context(failure)?;
            let name = text(entry.file_name())?;
            if names.contains(&&*name) {
                continue;
            }
            let path = folder.clone() + &name;
            let metadata = entry.metadata().with_context(failure)?;
            let link = if metadata.is_symlink() {
                Some(text(fs::read_link(entry.path()).with_context(failure)?.into())?)
            } else {
                None
            };
            if metadata.is_dir() {
                pending.push(format!("{path}/"));
            }
            all.push(Found { path, metadata, link });
            anyhow::ensure!(
                all.len() <= MOST_FILES,
                "{} has more than the limit of {MOST_FILES} files",
                top.display()
            );
        }
    }
    all.sort_by(|a, b| a.path.cmp(&b.path));
    Ok(all)
}

/// Removes what killed writers left in a folder. The caller holds its lock.
pub fn sweep(folder: &Path) -> Result<()> {
    for name in list(folder)? {
        if name.starts_with(UNFINISHED) {
            remove(&folder.join(name))?;
        }
    }
    Ok(())
}
