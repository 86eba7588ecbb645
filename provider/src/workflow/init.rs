//! Starting a site, and adding files to one without harm to those that are there.

use std::path::Path;

use anyhow::{Result, ensure};

use crate::{
    diagnostic::listed,
    disk::{self, Readers},
    host::Machine,
    site::{NewFile, starter},
};

/// Gives back the paths written.
pub fn init(dir: &Path) -> Result<Vec<String>> {
    let here = Machine::this();
    let files =
        starter::files(&starter::name_for(dir), &here.usual_arch(), &here.os, &here.machine);
    refuse_to_overwrite(dir, &files, "choose another folder")?;
    write(dir, files)
}

pub(super) fn refuse_to_overwrite(dir: &Path, files: &[NewFile], remedy: &str) -> Result<()> {
    let paths = files.iter().map(|file| dir.join(&file.path));
    let taken = listed(
        paths.filter(|path| path.symlink_metadata().is_ok()).map(|path| path.display().to_string()),
    );
    ensure!(taken.is_empty(), "this would overwrite {taken}: {remedy}");
    Ok(())
}

pub(super) fn write(dir: &Path, files: Vec<NewFile>) -> Result<Vec<String>> {
    let write = |file: NewFile| {
        let path = dir.join(&file.path);
        path.parent().map_or(Ok(()), disk::create_dir)?;
        disk::replace(&path, file.text.as_bytes(), Readers::Usual)?;
        Ok(path.display().to_string())
    };
    files.into_iter().map(write).collect()
}
