//! Reading and saving the user's file, and deciding whether it and the home can be trusted.

use std::{
    fs::{File, Metadata},
    os::unix::fs::{MetadataExt, OpenOptionsExt},
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail, ensure};
use softprov_core::{
    diagnostic::{Findings, Source},
    formats::{
        text,
        user_file::{self, Dialect},
    },
    model::UserFiles,
};
use softprov_system::disk;

pub struct Home {
    pub path: PathBuf,
    /// Whether it belongs to this process's user. Only then is anything written there.
    pub is_mine: bool,
    pub file: UserFile,
    /// The name of the user's file, or the absolute path of the file that was named to `resoft`.
    pub name: String,
    pub dialect: Dialect,
}

pub enum UserFile {
    Absent,
    /// There is none, and the site gives such a user `@default`.
    Implied,
    /// The user has opted out.
    Declined,
    /// The file or the home belongs to another user, as it does for root after `su`.
    Foreign,
    /// The home cannot be searched, so it is unknown whether there is a file. The shell keeps what it has.
    Unreachable {
        why: String,
    },
    /// The file cannot be read as text. The user gets `@default`.
    Unusable,
    Read {
        source: Source,
        /// The bytes on disk, before decoding.
        as_saved: Vec<u8>,
        is_mine: bool,
    },
}

pub fn is_mine(metadata: &Metadata) -> bool {
    metadata.uid() == rustix::process::geteuid().as_raw()
}

/// Root's files are trusted too, since root could change the user's environment anyway.
fn is_trusted(metadata: &Metadata) -> bool {
    is_mine(metadata) || metadata.uid() == 0
}

impl Home {
    /// Reads the `named` file, or else the user's own.
    pub fn read(files: &UserFiles, named: Option<&str>, findings: &mut Findings) -> Self {
        let path = PathBuf::from(std::env::var_os("HOME").unwrap_or_default());
        // A file that cannot be examined is chosen, so that its error is reported below.
        let (own, own_dialect) =
            user_file::choose(files, |name| disk::exists(&path.join(name)).unwrap_or(true));
        let (file, dialect) = match named {
            Some(named) => (
                read_named_file(&path, named, findings),
                Dialect::of_name(named, files.soft_file()).unwrap_or(own_dialect),
            ),
            None => (find_user_file(&path, own, files, findings), own_dialect),
        };
        Self {
            is_mine: path.metadata().is_ok_and(|home| is_mine(&home)),
            path,
            file: file.unwrap_or_else(|error| UserFile::Unreachable { why: format!("{error:#}") }),
            name: named.unwrap_or(own).into(),
            dialect,
        }
    }

    /// Whether the file in use was named to `resoft`.
    pub fn has_named_file(&self) -> bool {
        self.name.starts_with('/')
    }

    /// The file in use, as messages call it.
    pub fn shown(&self) -> String {
        if self.has_named_file() { self.name.clone() } else { format!("~/{}", self.name) }
    }

    /// Returns the text from which a change to the user's file starts.
    pub fn text_to_change(&self) -> Result<&str> {
        match &self.file {
            UserFile::Read { source, .. } => Ok(&source.text),
            UserFile::Absent | UserFile::Implied => Ok(""),
            UserFile::Declined => {
                bail!("your file is ignored while ~/{} exists", user_file::OPT_OUT)
            }
            UserFile::Unreachable { why } => bail!("{why}"),
            UserFile::Foreign | UserFile::Unusable => {
                bail!("{} is unreadable or belongs to another user", self.shown())
            }
        }
    }

    /// The bytes that the file had when it was read.
    fn as_saved(&self) -> &[u8] {
        match &self.file {
            UserFile::Read { as_saved, .. } => as_saved,
            _ => &[],
        }
    }

    /// Whether something else has written to the file since it was read.
    pub fn has_changed_on_disk(&self) -> Result<bool> {
        let now = disk::read_if_present(&self.path.join(&self.name), user_file::LARGEST)?;
        Ok(now.unwrap_or_default() != self.as_saved())
    }

    /// Replaces the user's file, or its target if it is a link, and keeps its mode and encoding.
    pub fn save(&self, text: &str) -> Result<()> {
        let bytes = text::encode_like(self.as_saved(), text);
        ensure!(bytes.len() as u64 <= user_file::LARGEST, "{} would be too long", self.shown());
        let link = self.path.join(&self.name);
        let before = disk::metadata_if_present(&link)?;
        let path = match before {
            Some(_) => disk::real_path(&link)?,
            None => link,
        };
        ensure!(
            self.is_mine && before.as_ref().is_none_or(is_mine),
            "{} or the home belongs to another user",
            path.display()
        );
        ensure!(
            before.as_ref().is_none_or(|file| !file.permissions().readonly()),
            "{} is read-only",
            path.display()
        );
        let readers = if before.is_some() { disk::Readers::Owner } else { disk::Readers::Usual };
        disk::replace(&path, &bytes, readers)?;
        if let Some(before) = before {
            std::fs::set_permissions(&path, before.permissions())?;
        }
        Ok(())
    }
}

fn find_user_file(
    home: &Path,
    name: &str,
    files: &UserFiles,
    findings: &mut Findings,
) -> Result<UserFile> {
    let path = home.join(name);
    let found = disk::metadata_if_present(&path);
    // In a closed home both looks fail, and the error should name the file that the user knows.
    match disk::exists(&home.join(user_file::OPT_OUT)) {
        Ok(true) => return Ok(UserFile::Declined),
        Err(error) if found.is_ok() => return Err(error),
        _ => {}
    }
    let found = found?;
    let is_home_trusted = disk::metadata_if_present(home)?.is_none_or(|home| is_trusted(&home));
    let Some(found) = found else {
        let is_implied = is_home_trusted && files.gives_default_to(&home.to_string_lossy());
        return Ok(if is_implied { UserFile::Implied } else { UserFile::Absent });
    };
    if !is_home_trusted || !is_trusted(&found) {
        return Ok(UserFile::Foreign);
    }
    Ok(read_user_file(&path, &format!("~/{name}"), is_trusted, findings).unwrap_or_else(|error| {
        findings.warning(format!("cannot use ~/{name}: {}", error.root_cause()));
        UserFile::Unusable
    }))
}

/// The user chose this file, so it may be a colleague's. But root after `su` has only inherited that choice.
fn read_named_file(home: &Path, path: &str, findings: &mut Findings) -> Result<UserFile> {
    if disk::metadata_if_present(home)?.is_some_and(|home| !is_trusted(&home)) {
        return Ok(UserFile::Foreign);
    }
    let file = read_user_file(Path::new(path), path, |_| true, findings);
    match file.with_context(|| format!("cannot use {path}"))? {
        UserFile::Unusable => bail!("cannot use {path}: it is not text"),
        file => Ok(file),
    }
}

fn read_user_file(
    path: &Path,
    shown: &str,
    is_acceptable: fn(&Metadata) -> bool,
    findings: &mut Findings,
) -> Result<UserFile> {
    // Opening a named pipe must not wait for a writer.
    let file = File::options()
        .read(true)
        .custom_flags(rustix::fs::OFlags::NONBLOCK.bits() as i32)
        .open(path)?;
    let metadata = file.metadata()?;
    ensure!(metadata.is_file() && is_acceptable(&metadata), "it is not a plain file");
    let as_saved = disk::read_within(file, user_file::LARGEST, metadata.len())?;
    Ok(match text::decode(shown, as_saved.clone(), findings) {
        Some(source) => UserFile::Read { source, as_saved, is_mine: is_mine(&metadata) },
        None => UserFile::Unusable,
    })
}
