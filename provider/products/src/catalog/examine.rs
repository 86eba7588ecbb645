//! How a file on disk differs from its record.

use std::{fmt, io};

use super::{Summer, TargetRoot, owners::Owners, target_root::FileStatus};
use crate::packages::{File, HostPath, Kind};

#[derive(Debug, PartialEq)]
pub enum Fault {
    Missing,
    /// The type, the bytes or a link's target differ, or cannot be read.
    Contents(String),
    /// The mode, owner or group differ.
    Permissions(String),
}

impl Fault {
    pub fn is_of_permissions(&self) -> bool {
        matches!(self, Self::Permissions(_))
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Missing => f.write_str("it is missing"),
            Self::Contents(difference) | Self::Permissions(difference) => f.write_str(difference),
        }
    }
}

#[derive(Clone, Copy)]
pub struct Examiner<'a> {
    pub tree: &'a TargetRoot,
    pub owners: &'a Owners,
    /// A file whose `ctime` is before this Unix time is assumed to be intact if its size is right.
    pub trusted_until: i64,
}

impl Examiner<'_> {
    /// Returns no faults if the file on disk matches its record.
    pub fn examine(&self, file: &File) -> Vec<Fault> {
        self.try_examine(file)
            .unwrap_or_else(|error| vec![Fault::Contents(format!("it cannot be read: {error}"))])
    }

    fn try_examine(&self, file: &File) -> io::Result<Vec<Fault>> {
        let Some(status) = self.tree.status(&file.path)? else { return Ok(vec![Fault::Missing]) };
        let contents = self.contents_difference(file, &status)?.map(Fault::Contents);
        let permissions = self.permissions_difference(file, &status).map(Fault::Permissions);
        Ok(contents.into_iter().chain(permissions).collect())
    }

    /// Whether the file on disk matches its record, apart from permissions.
    pub fn has_contents_of(&self, file: &File) -> bool {
        self.examine(file).iter().all(Fault::is_of_permissions)
    }

    fn contents_difference(&self, file: &File, status: &FileStatus) -> io::Result<Option<String>> {
        let target = file.link_source.as_deref().unwrap_or_default();
        Ok(match file.kind {
            // A link that the tree follows is as good as a folder.
            Kind::Directory
                if status.kind == Some(Kind::SymbolicLink)
                    && self.tree.folder(&file.path).is_ok() =>
            {
                None
            }
            Kind::HardLink => {
                let original = match target.parse::<HostPath>() {
                    Ok(path) => self.tree.status(&path)?,
                    Err(_) => None,
                };
                let is_linked = original.is_some_and(|original| original.inode == status.inode);
                if is_linked { None } else { Some(format!("it is not a hard link to {target}")) }
            }
            kind if status.kind != Some(kind) => Some(format!("it is not a {kind}")),
            Kind::SymbolicLink => {
                let found = self.tree.entry(&file.path)?.read_link()?;
                if found == target {
                    None
                } else {
                    Some(format!("it leads to {found}, not to {target}"))
                }
            }
            Kind::File if let Some(size) = file.sums.size.filter(|size| *size != status.size) => {
                Some(format!("its size is {}, not {size}", status.size))
            }
            Kind::File if status.ctime >= self.trusted_until => {
                let opened = self.tree.entry(&file.path)?.open()?;
                let checked = Summer::for_checking(&file.sums).copy(opened, io::sink(), &file.sums);
                checked.err().map(|error| error.to_string())
            }
            Kind::File | Kind::Directory | Kind::Obsolete => None,
        })
    }

    /// Describes how the mode, owner and group differ from the record. Links have no permissions,
    /// and those of a preexisting file are not the installer's concern.
    pub fn permissions_difference(&self, file: &File, status: &FileStatus) -> Option<String> {
        if !matches!(file.kind, Kind::File | Kind::Directory)
            || status.kind != Some(file.kind)
            || file.is_preexisting()
        {
            return None;
        }
        let [user, group] = match self.owners.ids(file) {
            Ok(ids) => ids,
            Err(unknown_account) => return Some(unknown_account),
        };
        let mut differences = Vec::new();
        if let Some(mode) = file.mode
            && mode != status.mode
        {
            differences.push(format!("its mode is {:04o}, not {mode:04o}", status.mode));
        }
        for (role, found, wanted) in [("owner", status.uid, user), ("group", status.gid, group)] {
            if let Some(wanted) = wanted
                && wanted != found
            {
                differences.push(format!("its {role} is {found}, not {wanted}"));
            }
        }
        if differences.is_empty() { None } else { Some(differences.join("; ")) }
    }
}
