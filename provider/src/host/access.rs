//! Makes sure that every user can run softprov and read what a login reads.
//!
//! The installer is usually root, and would not notice if they could not. Their logins would
//! silently get nothing, on a host that reports itself as healthy.

use std::{
    collections::BTreeSet,
    fs::{self, File, Permissions},
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result};
use rustix::fs::Access;
use softprov_system::{
    disk::{self, ModeChange},
    machine,
};

use super::{
    Offer,
    trial::{FileCache, FileStatus, Probe, Sight, Walker},
};
use crate::{
    login::Hooks,
    root::{BINARY, LACKING, Root, STAGES},
};

/// Follows a path as a user who is in no special group. The modes of the `exempt` folders do not count.
fn sight_of_any_user(path: &Path, exempt: &BTreeSet<PathBuf>) -> Sight {
    let mut files = FileCache::exempting_above(&[]);
    Walker { top: Path::new("/"), exempt }.follow(path, &mut |path| match files.probe(path) {
        Probe::Present(status) => {
            Probe::Present(FileStatus { group: 0, has_access_list: false, ..status })
        }
        other => other,
    })
}

/// Returns the path by which logins are to start softprov. That is the host's `binary`, or else
/// this program's own, unless users cannot run it. Then it is a copy under ROOT.
pub fn binary_for_logins(root: &Root, offer: &Offer) -> Result<PathBuf> {
    let binary = match offer.host.binary.as_deref().map(PathBuf::from) {
        Some(binary) if disk::is_file(&binary)? => binary,
        // The machines that use a directory host may have it where this one does not.
        Some(binary) if offer.is_directory_host => return Ok(binary),
        _ => machine::softprov_command()
            .context("cannot find the path of softprov: set `binary` for this host")?,
    };
    let copy = disk::absolute(&root.join(BINARY))?;
    if binary == copy {
        return Ok(binary);
    }
    // Whoever cannot get through the folders above ROOT cannot source the hook either.
    let above_root = disk::real_path(&root.0)?.ancestors().map(Path::to_owned).collect();
    if sight_of_any_user(&binary, &above_root) != Sight::Program {
        keep_copy(&binary, &copy)?;
        return Ok(copy);
    }
    // Running shells and users' crontabs may still name an earlier copy.
    if disk::is_file(&copy)? && disk::real_path(&binary)? != disk::real_path(&copy)? {
        disk::relink(&copy, &binary)?;
    }
    Ok(binary)
}

/// Copies a program unless that has been done. The copy has the size and the mtime of the original.
fn keep_copy(original: &Path, copy: &Path) -> Result<()> {
    let folder = disk::parent(copy);
    disk::create_public_dir(folder)?;
    disk::sweep(folder)?;
    let update = || {
        let wanted = original.metadata()?;
        let mtime = wanted.modified()?;
        let mode = Permissions::from_mode(0o755);
        let is_current = copy.symlink_metadata().is_ok_and(|present| {
            present.is_file()
                && present.len() == wanted.len()
                && present.modified().ok() == Some(mtime)
        });
        if is_current {
            return fs::set_permissions(copy, mode);
        }
        let unfinished = disk::unfinished_beside(copy);
        let mut file = File::create(&unfinished)?;
        std::io::copy(&mut File::open(original)?, &mut file)?;
        file.set_permissions(mode)?;
        file.set_modified(mtime)?;
        file.sync_all()?;
        drop(file);
        fs::rename(&unfinished, copy)?;
        disk::sync_parent(copy)
    };
    // On a file system that is mounted `noexec`, a copy is of no use.
    let usable = update().and_then(|()| Ok(rustix::fs::access(copy, Access::EXEC_OK)?));
    usable.with_context(|| {
        format!(
            "users cannot run {}, so install softprov where they can; a copy at {} does not work",
            original.display(),
            copy.display()
        )
    })
}

/// Lets every user read the hooks and the folders that lead to a release, and returns a note for
/// each repair. A release's own files are repaired when it is unpacked.
pub fn repair_modes(root: &Root) -> Result<Vec<String>> {
    let mut notes = Vec::new();
    let copy_folder = disk::parent(Path::new(BINARY));
    let others = ["", STAGES, LACKING].into_iter().chain(Hooks::paths()).map(Path::new);
    for path in others.chain([copy_folder]) {
        let path: PathBuf = root.join(path).components().collect();
        if disk::make_public(&path)? == ModeChange::Repaired {
            notes.push(format!("repaired the mode of {}", path.display()));
        }
    }
    Ok(notes)
}

/// Returns a note if a folder above ROOT keeps users out. Such a folder is not softprov's to open.
pub fn closed_folder_note(root: &Root) -> Result<Option<String>> {
    Ok(match FileCache::exempting_above(&[]).sight(&disk::absolute(&root.0)?) {
        Sight::RestrictedDirectory(why) => {
            Some(format!("users cannot read the login hooks: {why}"))
        }
        _ => None,
    })
}
