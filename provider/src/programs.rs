//! Lists the programs in directories, to tell which commands a change of PATH affects. None is run.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    fs,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    sync::{Mutex, PoisonError},
};

use anyhow::{Context, Result};
use softprov_system::disk;

use crate::diff::{Listing, Programs};

/// How many links are followed in one path before it counts as a loop, as in Linux.
const MOST_LINKS: u32 = 40;

/// The programs under a folder that stands for a host's `/`.
pub struct ProgramFolders {
    root: PathBuf,
    listed: Mutex<HashMap<String, Listing>>,
    failures: Mutex<BTreeSet<String>>,
}

impl ProgramFolders {
    pub fn at(root: &Path) -> Result<Self> {
        fs::read_dir(root).with_context(|| format!("cannot read {}", root.display()))?;
        Ok(Self { root: root.to_owned(), listed: Mutex::default(), failures: Mutex::default() })
    }

    /// Says which folders and programs could not be read, and are therefore missing from the listings.
    pub fn failures(&self) -> BTreeSet<String> {
        self.failures.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    fn record_failure(&self, error: &anyhow::Error) {
        self.failures.lock().unwrap_or_else(PoisonError::into_inner).insert(format!("{error:#}"));
    }

    fn list(&self, directory: &str) -> Result<Listing> {
        let Some(folder) = self.resolve(self.root.clone(), Path::new(directory)) else {
            return Ok(Listing::default());
        };
        if !disk::is_dir(&folder)? {
            return Ok(Listing::default());
        }
        let mut programs = BTreeMap::new();
        for name in disk::list(&folder)? {
            let Some(path) = self.resolve(folder.clone(), Path::new(&name)) else { continue };
            match disk::metadata_if_present(&path) {
                Ok(Some(file)) if file.is_file() && file.mode() & 0o111 != 0 => {
                    programs.insert(name, (file.dev(), file.ino()));
                }
                Ok(_) => {}
                Err(error) => self.record_failure(&error),
            }
        }
        Ok(Listing::new(programs))
    }

    /// Follows links as the host would: an absolute one starts at the root again.
    fn resolve(&self, start: PathBuf, path: &Path) -> Option<PathBuf> {
        let mut links_left = MOST_LINKS;
        self.follow(start, path, &mut links_left)
    }

    fn follow(&self, mut at: PathBuf, path: &Path, links_left: &mut u32) -> Option<PathBuf> {
        for part in path.iter() {
            match part.to_str() {
                Some("/") => at.clone_from(&self.root),
                Some("..") => {
                    if at != self.root {
                        at.pop();
                    }
                }
                _ => match fs::read_link(at.join(part)) {
                    Ok(target) => {
                        *links_left = links_left.checked_sub(1)?;
                        at = self.follow(at, &target, links_left)?;
                    }
                    Err(_) => at.push(part),
                },
            }
        }
        Some(at)
    }
}

impl Programs for ProgramFolders {
    fn in_directory(&self, directory: &str) -> Listing {
        let list = || {
            self.list(directory).unwrap_or_else(|error| {
                self.record_failure(&error);
                Listing::default()
            })
        };
        let mut listed = self.listed.lock().unwrap_or_else(PoisonError::into_inner);
        listed.entry(directory.to_owned()).or_insert_with(list).clone()
    }
}
