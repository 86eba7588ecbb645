//! The inspector for a host whose files this process can read: its own machine, or a directory host.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    fs, io,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

use anyhow::Result;
use softprov_core::{model::Check, resolve::Resolver};
use softprov_system::disk;

use super::{
    Checked, FileKind, FileStatus, Inspector, Probe, Sight, Start, Surroundings, Walker, checks,
    start::Starter,
};
use crate::{
    host::{configuration::configuration, modulefiles::tool::ModuleTool},
    root::Root,
};

/// This machine's files, each looked at once.
pub struct FileCache {
    exempt: BTreeSet<PathBuf>,
    probes: HashMap<PathBuf, Probe>,
}

impl FileCache {
    /// The modes of the folders above `folders` do not count. They belong to whoever set the host up.
    pub fn exempting_above(folders: &[&Path]) -> Self {
        let above = folders.iter().flat_map(|folder| folder.ancestors().skip(1));
        Self { exempt: above.map(Path::to_owned).collect(), probes: HashMap::new() }
    }

    pub fn probe(&mut self, path: &Path) -> Probe {
        cached_probe(&mut self.probes, path)
    }

    pub fn sight(&mut self, path: &Path) -> Sight {
        self.sight_beneath(Path::new("/"), path)
    }

    fn sight_beneath(&mut self, top: &Path, path: &Path) -> Sight {
        Walker { top, exempt: &self.exempt }
            .follow(path, &mut |path| cached_probe(&mut self.probes, path))
    }
}

fn cached_probe(probes: &mut HashMap<PathBuf, Probe>, path: &Path) -> Probe {
    if let Some(known) = probes.get(path) {
        return known.clone();
    }
    let probe = match read_entry(path) {
        Ok(entry) => Probe::Present(entry),
        Err(error) => match error.kind() {
            io::ErrorKind::NotFound
            | io::ErrorKind::NotADirectory
            | io::ErrorKind::InvalidFilename => Probe::Absent,
            io::ErrorKind::PermissionDenied => Probe::Denied,
            _ => Probe::Broken(error.to_string()),
        },
    };
    probes.entry(path.to_owned()).or_insert(probe).clone()
}

fn read_entry(path: &Path) -> io::Result<FileStatus> {
    let mut metadata = fs::symlink_metadata(path)?;
    let kind = if metadata.is_symlink() {
        FileKind::Link(fs::read_link(path)?)
    } else if metadata.is_dir() {
        // This fails if the installer may not enter the folder, and makes an automounter mount it.
        metadata = fs::metadata(path.join("."))?;
        FileKind::Directory
    } else if metadata.is_file() {
        FileKind::File
    } else {
        FileKind::Other
    };
    let is_closed_to_others = metadata.mode() & 0o005 != 0o005;
    let has_access_list = is_closed_to_others
        && rustix::fs::getxattr(path, "system.posix_acl_access", &mut [0_u8; 0]).is_ok();
    Ok(FileStatus { kind, mode: metadata.mode(), group: metadata.gid(), has_access_list })
}

pub struct LocalInspector<'a> {
    root: &'a Root,
    files: FileCache,
    /// For a directory host, the folder that stands for its `/`, if it has one.
    top: Option<PathBuf>,
    /// `None` for a directory host, since the pushing machine's kernel and libraries are not its own.
    starter: Option<Starter>,
}

impl<'a> LocalInspector<'a> {
    pub fn of_this_machine(root: &'a Root) -> Result<Self> {
        Ok(Self { starter: Some(Starter::default()), ..Self::of_directory_host(root, None)? })
    }

    pub fn of_directory_host(root: &'a Root, files: Option<&Path>) -> Result<Self> {
        let top = match files {
            Some(files) if disk::exists(files)? => Some(disk::real_path(files)?),
            _ => None,
        };
        let real_root = disk::real_path(&root.0)?;
        let folders: Vec<&Path> = top.iter().chain([&real_root]).map(PathBuf::as_path).collect();
        Ok(Self { root, files: FileCache::exempting_above(&folders), top, starter: None })
    }

    /// For a directory host a path counts if it is beneath its `files` or on this machine. An
    /// absolute link beneath `files` may lead to either.
    fn sight(&mut self, path: &str) -> Sight {
        let mut sights = Vec::new();
        if let Some(top) = &self.top {
            sights.push(self.files.sight_beneath(top, Path::new(path)));
            sights.push(self.files.sight(&top.join(path.trim_start_matches('/'))));
        }
        sights.push(self.files.sight(Path::new(path)));
        let rank = |sight: &Sight| match sight {
            Sight::Program | Sight::Directory => 0,
            Sight::Denied(_) | Sight::Broken(_) => 1,
            Sight::RestrictedProgram(_) | Sight::RestrictedDirectory(_) => 2,
            Sight::Missing => 3,
        };
        sights.into_iter().min_by_key(rank).unwrap_or(Sight::Missing)
    }
}

impl Inspector for LocalInspector<'_> {
    fn look(&mut self, paths: &BTreeSet<String>) -> Result<BTreeMap<String, Sight>> {
        Ok(paths.iter().map(|path| (path.clone(), self.sight(path))).collect())
    }

    fn can_start(
        &mut self,
        command: &str,
        program: &str,
        surroundings: &Surroundings,
    ) -> Result<Start> {
        match &mut self.starter {
            Some(starter) => starter.can_start(&mut self.files, command, program, surroundings),
            None => Ok(Start::Possible),
        }
    }

    fn run_checks(&mut self, checks: &[(&String, &Check)], resolver: Resolver) -> Result<Checked> {
        checks::run(self.root, checks, resolver)
    }

    fn module_tool(&mut self) -> Result<Option<ModuleTool>> {
        let configuration = configuration(self.root)?;
        if configuration.allow_checks == Some(true) {
            ModuleTool::find(&configuration)
        } else {
            Ok(None)
        }
    }

    fn is_on_pushing_machine(&self) -> bool {
        self.starter.is_none()
    }
}
