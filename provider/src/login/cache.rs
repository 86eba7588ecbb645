//! The login cache: a script in the user's home that applies their environment without starting a
//! process. This module stores it, [`super::guard`] writes its tests, and `hooks/` sources it.
//!
//! There is one cache for each site, architecture, stage and kind of shell, since many hosts may
//! share a home. The invariant is that a login gets the same environment with or without it.
//!
//! # What the hook does
//!
//! 1. It picks the stage: the host's own, unless the user has the opt-in file of a stage that is on
//!    the host, unless `SOFTPROV_STAGE` names one. It points `_softprov_release` at that stage's
//!    release, and empties `_softprov_done`.
//! 2. It sources the cache if this is not `resoft`, the cache and the home belong to the user, and
//!    the cache is older than the landmark.
//! 3. If `_softprov_done` is still empty, it starts softprov and runs the script that it prints,
//!    provided that there is something to do: the stage has a release and the user has a file, or
//!    `_SOFTPROV_ID` shows that there is an environment to take back. softprov also rewrites the
//!    cache, unless a value is the output of a command.
//!
//! # What the cache tests
//!
//! The cache does nothing unless all of this holds, in this order:
//!
//! 1. The release has the cache's *stamp*. A stamp is an empty file in the release's `stamps/`,
//!    named by a digest of the database, so one `-e` tells whether the keys have changed. There
//!    are two: one of the whole database, and one that leaves out the beta entries, so that a
//!    change to those does not invalidate the caches of users who do not depend on them.
//! 2. `$HOME` is the same, and the user's file exists and, if it was theirs, still is.
//! 3. No `~/.nosoft` or other file has appeared that takes precedence over that file. For a user who
//!    gets `@default` without a file, this is the only test of the home's files.
//! 4. If there are warnings or [news](super::news) that the user has not seen, this login is not on a terminal.
//! 5. The file's text equals the copy in the cache.
//!
//! It then applies the environment, or finds that a parent shell has, runs the keys' steps, and sets
//! `_softprov_done`. If the shell has another environment, which must be taken back first, or has
//! inherited values so long that a variable could pass the limit, it leaves that variable empty.
//! So every kind of failure has the same result: the hook starts softprov.
//!
//! # The bash shortcut
//!
//! If the environment has no conditions or steps and only literal values, an sh cache starts with one line
//! for bash. That makes the same tests with the cheaper `[[`, checks that nothing was applied and
//! no plain variable is inherited, sets everything with one `export`, and returns. bash parses one
//! command at a time, so it never pays for the rest of the file.
//!
//! # Why no clock is trusted
//!
//! Comparing the cache's mtime with those of the release and the user's file would be simpler, but
//! wrong: hosts and file servers disagree about the time, an edit may fall in the same second as
//! the cache, and a file that is restored or moved into place has an old mtime. So freshness is
//! decided by contents alone.
//!
//! The cache's mtime only detects damage. softprov dates the cache decades back, and the *landmark*
//! `ROOT/login/long-ago` has a fixed date at the end of 2019. If anything else writes to the cache
//! or truncates it, it becomes newer than the landmark and the hook ignores it. That holds for
//! any clock that is not years behind.

use std::{
    fmt::Display,
    fs,
    io::Write,
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
    time::{Duration, SystemTime},
};

use anyhow::{Result, ensure};
use softprov_core::model::{StageName, UserFiles};
use softprov_system::disk;

use super::{Profile, home};
use crate::root::Root;

const FOLDER: &str = ".software-cache.d";
/// Part of a cache's name, so that versions of softprov with different formats can share a home.
const FORMAT: u32 = 2;
const YEAR: Duration = Duration::from_secs(365 * 24 * 3600);
/// The file under ROOT that an undamaged cache is older than.
const LANDMARK: &str = "login/long-ago";

/// Returns the cache's path relative to the home, up to the stage's name, which the hook appends.
pub fn path_before_stage(profile: &Profile) -> String {
    // A cache cannot test whether the site still reads the file that it was made from, so the
    // settings for that are part of the path.
    let UserFiles { soft_file, prefer_soft_file, default_without_file } = &profile.user_files;
    let mut settings = soft_file.as_ref().map(|name| format!("{name},")).unwrap_or_default();
    for (is_on, word) in [(prefer_soft_file, "prefer,"), (default_without_file, "default,")] {
        if *is_on {
            settings += word;
        }
    }
    format!("{FOLDER}/v{FORMAT},{},{},{settings}", profile.site, profile.arch)
}

pub fn write_landmark(root: &Root) -> Result<()> {
    let path = root.join(LANDMARK);
    let date = SystemTime::UNIX_EPOCH + 50 * YEAR;
    if mtime(&path) == Some(date) {
        Ok(())
    } else {
        disk::replace_dated(&path, b"", disk::Readers::Everyone, date)
    }
}

pub struct Cache {
    path: PathBuf,
    /// The landmark's mtime.
    landmark: Option<SystemTime>,
}

impl Cache {
    /// `extension` is a family of shells, or the name of another kind of file that is kept with the caches.
    pub fn at(
        root: &Root,
        home: &Path,
        profile: &Profile,
        stage: &StageName,
        extension: impl Display,
    ) -> Self {
        Self {
            path: home.join(format!("{}{stage}.{extension}", path_before_stage(profile))),
            landmark: mtime(&root.join(LANDMARK)),
        }
    }

    fn is_undamaged(&self) -> bool {
        self.path.metadata().is_ok_and(|found| {
            found.is_file() && home::is_mine(&found) && found.modified().ok() < self.landmark
        })
    }

    /// Whether the cache holds `script`, and the hook would accept it as undamaged.
    pub fn holds(&self, script: &str) -> bool {
        self.is_undamaged() && disk::holds(&self.path, script.as_bytes())
    }

    /// Returns `None` if the file is missing or damaged.
    pub fn read(&self) -> Option<Vec<u8>> {
        if self.is_undamaged() { disk::read(&self.path, 16 * disk::MIB).ok() } else { None }
    }

    /// Replaces the cache atomically. It is not synced, since a cache lost in a crash is rebuilt.
    pub fn write(&self, script: &str) -> Result<()> {
        // Writing past this limit would kill the process with SIGXFSZ instead of failing.
        let allowed = rustix::process::getrlimit(rustix::process::Resource::Fsize).current;
        ensure!(
            allowed.is_none_or(|allowed| script.len() as u64 <= allowed),
            "the cache exceeds the limit on file size"
        );
        let folder = self.path.parent().unwrap_or(&self.path);
        let _ = fs::DirBuilder::new().mode(0o700).create(folder);
        ensure!(home::is_mine(&folder.metadata()?), "the cache's folder belongs to another user");
        let mut file = tempfile::Builder::new().prefix(".unfinished-").tempfile_in(folder)?;
        file.write_all(script.as_bytes())?;
        file.as_file().set_modified(self.backdated_mtime())?;
        file.persist(&self.path)?;
        Ok(())
    }

    /// Returns a time long ago that is before the landmark, even on a file system that rounds
    /// mtimes to two seconds.
    fn backdated_mtime(&self) -> SystemTime {
        let now = SystemTime::now();
        let long_ago = now.checked_sub(30 * YEAR).unwrap_or(now);
        let latest = self.landmark.and_then(|date| date.checked_sub(Duration::from_secs(2)));
        long_ago.min(latest.unwrap_or(now))
    }
}

fn mtime(path: &Path) -> Option<SystemTime> {
    path.metadata().ok()?.modified().ok()
}
