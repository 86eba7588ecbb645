//! A store's objects as files in a directory.

use std::path::PathBuf;

use anyhow::Result;

use super::Fetch;
use crate::disk::{self, MIB, Readers};

pub struct Directory(PathBuf);

impl Directory {
    pub fn at(path: PathBuf) -> Self {
        Self(path)
    }

    pub fn put(&self, name: &str, bytes: &[u8]) -> Result<()> {
        let (path, _lock) = self.lock_for(name)?;
        disk::replace(&path, bytes, Readers::Usual)
    }

    /// Writes if `wanted` says so of what is there, with no other writer in between.
    pub fn put_if(
        &self,
        name: &str,
        bytes: &[u8],
        wanted: impl Fn(Option<&[u8]>) -> bool,
    ) -> Result<bool> {
        let (path, _lock) = self.lock_for(name)?;
        let wanted = wanted(disk::read_if_present(&path, 64 * MIB)?.as_deref());
        if wanted {
            disk::replace(&path, bytes, Readers::Usual)?;
        }
        Ok(wanted)
    }

    /// Removes what killed writers left.
    pub fn sweep(&self) -> Result<()> {
        let _lock = disk::lock(&self.0)?;
        ["", "blobs", super::REPORTS]
            .iter()
            .try_for_each(|folder| disk::sweep(&self.0.join(folder)))
    }

    fn lock_for(&self, name: &str) -> Result<(PathBuf, std::fs::File)> {
        let path = self.0.join(name);
        disk::create_dir(path.parent().unwrap_or(&self.0))?;
        Ok((path, disk::lock(&self.0)?))
    }
}

impl Fetch for Directory {
    fn fetch(&self, name: &str, limit: u64) -> Result<Option<Vec<u8>>> {
        disk::read_if_present(&self.0.join(name), limit)
    }
}
