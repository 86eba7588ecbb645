//! A store's objects as files in a directory.

use std::{
    fs::File,
    io::ErrorKind,
    os::unix::fs::MetadataExt,
    path::PathBuf,
    time::{Duration, SystemTime},
};

use anyhow::{Context, Result, bail};
use softprov_core::model::Span;
use softprov_system::{
    disk::{self, MIB, Readers},
    lock, machine, sharing,
};

use super::{
    BLOBS, HEAD, REPORTS,
    objects::{Fetch, Listed, Objects, Put, Wanted},
};

/// Each writer holds the lock for one write, so a longer wait means that one has hung.
const LOCK_LIMIT: Span = Span::minutes(1);
/// Whoever asks for a server's health does not wait long.
const PROBE_LOCK_LIMIT: Span = Span::seconds(5);

/// New files and folders take their permissions from the folder, so that several users can share it.
pub struct Directory(pub PathBuf);

impl Directory {
    /// Fails if the store's folder is not there, so that its absence is not taken for an object's.
    fn require_folder(&self) -> Result<()> {
        let path = self.0.display();
        if !self.0.try_exists().with_context(|| format!("cannot read {path}"))? {
            bail!("the store's folder {path} does not exist: is it mounted?");
        }
        Ok(())
    }

    /// Takes the lock, and returns it with the path at which an object can now be written.
    fn lock_for(&self, name: &str, limit: Span) -> Result<(PathBuf, File)> {
        // Only an apply may start a store.
        if name.starts_with(REPORTS) {
            self.require_folder()?;
        } else {
            disk::create_dir(&self.0)?;
        }
        let lock = lock::folder(&self.0, limit)?;
        if let Some((folder, _)) = name.split_once('/') {
            sharing::create_dir(&self.0.join(folder))?;
        }
        Ok((self.0.join(name), lock))
    }

    fn put_head(&self, bytes: &[u8]) -> Result<()> {
        let path = self.0.join(HEAD);
        let before = path.metadata().and_then(|head| head.modified());
        for folder in [REPORTS, BLOBS, ""] {
            disk::sweep(&self.0.join(folder))?;
        }
        // A static web server makes the ETag of the size and the mtime in seconds, so that must differ.
        let mtime = before.map_or(SystemTime::now(), |before| {
            SystemTime::now().max(before + Duration::from_secs(1))
        });
        disk::replace_dated(&path, bytes, Readers::LikeFolder, mtime)
    }
}

impl Fetch for Directory {
    fn fetch(&self, name: &str, limit: u64) -> Result<Option<Vec<u8>>> {
        let found = disk::read_if_present(&self.0.join(name), limit)?;
        // A store without a head may be one that the first apply has yet to create.
        if found.is_none() && name != HEAD {
            self.require_folder()?;
        }
        Ok(found)
    }
}

impl Objects for Directory {
    fn exists(&self, name: &str) -> Result<bool> {
        let path = self.0.join(name);
        path.try_exists().with_context(|| format!("cannot read {}", path.display()))
    }

    fn put(&self, name: &str, bytes: &[u8]) -> Result<()> {
        let (path, _lock) = self.lock_for(name, LOCK_LIMIT)?;
        disk::replace(&path, bytes, Readers::LikeFolder)
    }

    /// One flush of the file system costs far less than one for each object.
    fn put_all(&self, objects: &[(String, Vec<u8>)]) -> Result<()> {
        for (name, bytes) in objects {
            let (path, _lock) = self.lock_for(name, LOCK_LIMIT)?;
            disk::replace_unsynced(&path, bytes, Readers::LikeFolder)?;
        }
        disk::sync_file_system(&self.0)
    }

    fn put_if(&self, name: &str, bytes: &[u8], wanted: Wanted) -> Result<Put> {
        let read = || disk::read_if_present(&self.0.join(name), 64 * MIB);
        // Judging a report takes longer than writing it, so that is done outside the lock if it can be.
        let seen = read()?;
        let was_wanted = wanted(seen.as_deref());
        let (path, _lock) = self.lock_for(name, LOCK_LIMIT)?;
        let found = read()?;
        let is_wanted = if found == seen { was_wanted } else { wanted(found.as_deref()) };
        if !is_wanted {
            return Ok(Put::Declined);
        }
        if name == HEAD {
            self.put_head(bytes)?;
        } else {
            // If a crash loses a report, the host only counts as silent until it sends the next.
            disk::replace_unsynced(&path, bytes, Readers::LikeFolder)?;
        }
        Ok(Put::Written)
    }

    fn list(&self, folder: &str) -> Result<Vec<Listed>> {
        self.require_folder()?;
        let folder = self.0.join(folder);
        let listed = |name: String| {
            let file = match folder.join(&name).metadata() {
                Ok(file) => file,
                Err(error) if error.kind() == ErrorKind::NotFound => return None,
                // It is there, and whoever reads it learns what is wrong.
                Err(_) => {
                    return Some(Listed { name, modified: machine::now(), version: String::new() });
                }
            };
            let version =
                format!("{} {} {}.{}", file.ino(), file.len(), file.ctime(), file.ctime_nsec());
            Some(Listed {
                name,
                modified: file.modified().map_or_else(|_| machine::now(), Into::into),
                version,
            })
        };
        Ok(disk::list(&folder)?
            .into_iter()
            .filter(|name| !name.starts_with('.'))
            .filter_map(listed)
            .collect())
    }

    fn delete(&self, name: &str) -> Result<()> {
        disk::remove(&self.0.join(name))
    }

    fn at_once(&self) -> usize {
        softprov_system::parallel::cores()
    }

    fn probe_writing(&self, name: &str) -> Result<Duration> {
        let (path, _lock) = self.lock_for(name, PROBE_LOCK_LIMIT)?;
        disk::replace_unsynced(&path, b"probe", Readers::LikeFolder)?;
        disk::remove(&path)?;
        Ok(Duration::ZERO)
    }
}
