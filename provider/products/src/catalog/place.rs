//! Putting files in place: planning the journal steps that it takes, and then taking them.

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    io::Seek,
    os::unix::fs::MetadataExt,
    time::{Duration, UNIX_EPOCH},
};

use anyhow::{Context, Result};
use softprov_core::model::Digest;

use super::{
    OpenContents, Refused, Summer,
    examine::Examiner,
    journal::{self, HiddenNames, Journal, JournalStep},
    target_root::{FileStatus, set_permissions},
};
use crate::packages::{File, HostPath, Kind};

/// What the installer has put on the target, and may therefore replace or remove.
pub type OwnedFiles = BTreeMap<HostPath, File>;

/// With more steps than this, one flush of all file systems is quicker than a flush of each file.
const MOST_SINGLE_FLUSHES: usize = 200;
/// Sizes are rounded up to this when the needed space is estimated.
const BLOCK_SIZE: u64 = 4096;
/// Naming a file takes a search through all files, so only so many refusals do it.
const MOST_DETAILED_REFUSALS: usize = 20;

const NOT_OWNED: &str = "something is there that softprov has not installed: move it away";

/// How a list of files gets into place. Files are referred to by their index in that list.
#[derive(Default)]
pub struct Placement {
    steps: Vec<PlannedStep>,
    /// The files that exist already and are not the installer's.
    pub preexisting: Vec<usize>,
    /// Volatile files that a user has edited, and that are replaced nevertheless.
    pub edited_volatile_files: Vec<HostPath>,
    /// The bytes that will be written beneath each existing folder.
    pub space: HashMap<HostPath, u64>,
}

struct PlannedStep {
    step: JournalStep,
    /// `None` if the step installs no listed file, as for a folder that only the paths imply.
    file: Option<usize>,
}

impl Placement {
    pub fn new_folders(&self) -> impl Iterator<Item = &HostPath> {
        self.steps.iter().filter_map(|planned| match &planned.step {
            JournalStep::MakeFolder(path) => Some(path),
            _ => None,
        })
    }
}

/// What to do about one path.
#[derive(Clone, Copy, PartialEq)]
enum PathAction {
    Create,
    Replace,
    /// Move aside something owned that has another type, and then create.
    Displace,
    /// What is there is owned, and stays.
    Keep,
    /// What is there is someone else's, and will do.
    UsePreexisting,
}

pub struct Placer<'a> {
    pub examiner: Examiner<'a>,
    pub owned: &'a OwnedFiles,
}

impl Placer<'_> {
    /// Plans without changing anything, or refuses with every path that is blocked. The files must
    /// have different paths.
    pub fn plan(&self, files: &[File]) -> Result<Placement> {
        let mut placement = Placement::default();
        let mut refusals = Vec::new();
        let mut permission_steps = Vec::new();
        let paths = paths_in_order(files);
        // The paths that the plan creates or replaces so far. Nothing exists beneath them yet.
        let mut new_paths = HashSet::new();
        let mut refused_paths = HashSet::new();
        for (path, index) in &paths {
            let file = index.map(|index| &files[index]);
            let is_folder = file.is_none_or(|file| file.kind == Kind::Directory);
            let parent = path.parent().unwrap_or(HostPath::root());
            if refused_paths.contains(&*parent) {
                refused_paths.insert(&**path);
                continue;
            }
            let (action, status) = match self.decide(path, &parent, file, &new_paths) {
                Ok(decided) => decided,
                Err(reason) => {
                    // A file tells the user more than the first folder that is out of bounds.
                    let mut named = path;
                    if refusals.len() < MOST_DETAILED_REFUSALS
                        && !self.examiner.tree.allows(path)
                        && let Some(file) = files.iter().find(|f| f.path.beneath(path).is_some())
                    {
                        named = &file.path;
                    }
                    refusals.push(format!("{named}: {reason}"));
                    refused_paths.insert(&**path);
                    continue;
                }
            };
            if matches!(action, PathAction::Displace | PathAction::Replace)
                && self.owned.get(path).is_some_and(|owned| self.is_edited_volatile(owned))
            {
                placement.edited_volatile_files.push(path.clone());
            }
            if action == PathAction::Displace {
                let step = JournalStep::MoveAside(path.clone());
                placement.steps.push(PlannedStep { step, file: None });
            }
            match action {
                PathAction::UsePreexisting => placement.preexisting.extend(index),
                PathAction::Keep => {}
                PathAction::Create | PathAction::Replace | PathAction::Displace => {
                    let step = if is_folder {
                        JournalStep::MakeFolder(path.clone())
                    } else {
                        let replaces = action == PathAction::Replace;
                        JournalStep::Put { path: path.clone(), replaces }
                    };
                    placement.steps.push(PlannedStep { step, file: *index });
                    let existing = path.ancestors().find(|folder| !new_paths.contains(&**folder));
                    let space = placement.space.entry(existing.unwrap_or(parent)).or_default();
                    *space = space.saturating_add(space_for(file));
                    new_paths.insert(&**path);
                }
            }
            if let Some(folder) = file
                && is_folder
                && action != PathAction::UsePreexisting
            {
                let existing = if action == PathAction::Keep { status } else { None };
                if let Some(step) = self.permissions_step(folder, existing) {
                    permission_steps.push(PlannedStep { step, file: *index });
                }
            }
        }
        // Folders get their permissions last and deepest first, since those may forbid writing.
        placement.steps.extend(permission_steps.into_iter().rev());
        Refused::if_any(refusals)?;
        Ok(placement)
    }

    /// Returns what to do about a path and what is there now, or the reason why it is blocked.
    /// `file` is `None` for a folder that only the paths imply.
    fn decide(
        &self,
        path: &HostPath,
        parent: &HostPath,
        file: Option<&File>,
        new_paths: &HashSet<&str>,
    ) -> Result<(PathAction, Option<FileStatus>), String> {
        let tree = self.examiner.tree;
        if let Some(file) = file {
            // An unknown owner or group is refused now, before anything is written.
            if !file.is_link() {
                self.examiner.owners.ids(file)?;
            }
        }
        let non_folder = file.filter(|file| file.kind != Kind::Directory);
        if !tree.may_have(path, non_folder.is_none()) {
            return Err("it is outside the host's `destinations`".into());
        }
        let status = if new_paths.contains(&**parent) {
            None
        } else {
            tree.status(path).map_err(|error| error.to_string())?
        };
        let action = match (status, non_folder) {
            (None, _) => PathAction::Create,
            (Some(status), None) => self.action_for_folder(path, status.kind)?,
            (Some(status), Some(file)) => self.action_for_file(file, status.kind, new_paths)?,
        };
        Ok((action, status))
    }

    /// For a path that must be a folder, and where something of the kind `found` exists.
    fn action_for_folder(
        &self,
        path: &HostPath,
        found: Option<Kind>,
    ) -> Result<PathAction, &'static str> {
        let owned = self.owned.get(path).map(|owned| owned.kind);
        match (found, owned) {
            (Some(Kind::Directory), Some(Kind::Directory)) => Ok(PathAction::Keep),
            (Some(Kind::Directory), _) => Ok(PathAction::UsePreexisting),
            (_, Some(Kind::File | Kind::HardLink | Kind::SymbolicLink)) => Ok(PathAction::Displace),
            // A link to a folder, in a place where the tree follows links.
            _ if self.examiner.tree.folder(path).is_ok() => Ok(PathAction::UsePreexisting),
            (Some(Kind::SymbolicLink), _) => {
                Err("it is a link where a folder must be, and could lead outside")
            }
            _ => Err(NOT_OWNED),
        }
    }

    /// For a file or link at whose path something of the kind `found` exists.
    fn action_for_file(
        &self,
        file: &File,
        found: Option<Kind>,
        new_paths: &HashSet<&str>,
    ) -> Result<PathAction, &'static str> {
        let owned = self.owned.get(&file.path);
        let found_folder = found == Some(Kind::Directory);
        if found_folder && owned.is_some() && self.holds_only_owned_files(&file.path) {
            return Ok(PathAction::Displace);
        }
        let is_stale_link = file.kind == Kind::HardLink
            && file.link_source.as_deref().is_some_and(|source| new_paths.contains(source));
        let is_correct = || !is_stale_link && self.examiner.examine(file).is_empty();
        let Some(owned) = owned.filter(|owned| owned.kind != Kind::Directory) else {
            let will_do = file.is_volatile || is_correct();
            return if will_do { Ok(PathAction::UsePreexisting) } else { Err(NOT_OWNED) };
        };
        if found_folder {
            return Err(NOT_OWNED);
        }
        let keeps_users_edits = file.is_volatile && !self.examiner.has_contents_of(owned);
        Ok(if keeps_users_edits || is_correct() { PathAction::Keep } else { PathAction::Replace })
    }

    /// Returns the step that gives a folder its permissions, unless the `existing` one has them.
    fn permissions_step(&self, folder: &File, existing: Option<FileStatus>) -> Option<JournalStep> {
        let path = folder.path.clone();
        let Some(status) = existing else {
            return Some(JournalStep::SetPermissions { path, mode: 0o755, ids: [None; 2] });
        };
        self.examiner.permissions_difference(folder, &status)?;
        // An undo restores only the ids that the step changes.
        let [user, group] = self.examiner.owners.ids(folder).unwrap_or_default();
        let ids = [user.and(Some(status.uid)), group.and(Some(status.gid))];
        Some(JournalStep::SetPermissions { path, mode: status.mode, ids })
    }

    fn is_edited_volatile(&self, owned: &File) -> bool {
        owned.is_volatile && !self.examiner.has_contents_of(owned)
    }

    /// Whether the folder can be removed with all its contents without losing anyone's work.
    pub fn holds_only_owned_files(&self, folder: &HostPath) -> bool {
        let tree = self.examiner.tree;
        let is_owned = |path: HostPath| {
            let Some(owned) = self.owned.get(&path) else { return false };
            match tree.status(&path) {
                Ok(Some(FileStatus { kind: Some(Kind::Directory), .. })) => {
                    self.holds_only_owned_files(&path)
                }
                _ => !self.is_edited_volatile(owned),
            }
        };
        tree.list(folder)
            .is_ok_and(|names| names.iter().all(|name| folder.join(name).is_ok_and(is_owned)))
    }

    /// Journals the steps and takes them. The record of each written file gets its checksums.
    ///
    /// The first pass does what is slow and likely to fail: it fetches all contents into hidden
    /// files. Only then does the second pass replace files, which keeps the time short in which
    /// users see a mix of two versions.
    pub fn carry_out(
        &self,
        placement: &Placement,
        files: &mut [File],
        journal: &mut Journal,
        contents: OpenContents,
    ) -> Result<()> {
        if placement.steps.is_empty() {
            return Ok(());
        }
        let steps: Vec<_> = placement.steps.iter().map(|planned| planned.step.clone()).collect();
        let first_number = journal.append(&steps)?;
        let flushes_each = steps.len() <= MOST_SINGLE_FLUSHES;
        let sources = Sources {
            installed: self
                .owned
                .values()
                .filter_map(|file| Some((file.sums.sha256?, &file.path)))
                .collect(),
            contents,
        };
        for pass in [Pass::Prepare, Pass::Activate] {
            for (number, planned) in (first_number..).zip(&placement.steps) {
                let Some(path) = planned.step.path() else { continue };
                let file = planned.file.map(|index| &mut files[index]);
                let take_step = || {
                    let entry = self.examiner.tree.entry(path)?;
                    let hidden = journal.hidden_names(number, &entry);
                    match (pass, &planned.step, file) {
                        (Pass::Prepare, JournalStep::MoveAside(_), _) => {
                            entry.rename_to(&hidden.old)?
                        }
                        (Pass::Prepare, JournalStep::MakeFolder(_), _) => entry.make_folder()?,
                        (Pass::Prepare, JournalStep::Put { .. }, Some(file))
                            if file.kind == Kind::File =>
                        {
                            let written = hidden.new.create()?;
                            self.write(file, &written, &sources)?;
                            if flushes_each {
                                written.sync_all()?;
                            }
                        }
                        (Pass::Activate, JournalStep::Put { replaces, .. }, Some(file)) => {
                            self.make_link_if_any(file, &hidden)?;
                            if *replaces {
                                hidden.old.make_hard_link(&entry)?;
                                hidden.new.rename_to(&entry)?;
                            } else {
                                // Unlike a rename, this fails if the path has been taken meanwhile.
                                entry.make_hard_link(&hidden.new)?;
                            }
                        }
                        (Pass::Activate, JournalStep::SetPermissions { mode, .. }, Some(file)) => {
                            let ids = self.examiner.owners.ids(file).unwrap_or_default();
                            set_permissions(&entry.open()?, file.mode.unwrap_or(*mode), ids)?;
                        }
                        _ => {}
                    }
                    anyhow::Ok(())
                };
                take_step().with_context(|| format!("cannot install {path}"))?;
            }
            if !flushes_each {
                rustix::fs::sync();
            }
        }
        if flushes_each {
            journal::sync_parents(self.examiner.tree, steps.iter().filter_map(JournalStep::path))?;
        }
        Ok(())
    }

    /// Creates a link under its hidden name. A hard link needs its file to be in place.
    fn make_link_if_any(&self, file: &File, hidden: &HiddenNames) -> Result<()> {
        match (file.kind, &file.link_source) {
            (Kind::SymbolicLink, Some(target)) => hidden.new.make_symbolic_link(target)?,
            (Kind::HardLink, Some(target)) => {
                hidden.new.make_hard_link(&self.examiner.tree.entry(&target.parse()?)?)?
            }
            _ => {}
        }
        Ok(())
    }

    /// Writes a file's contents, time and permissions. If an installed file has the same contents,
    /// they are copied from there, which saves a download.
    fn write(&self, file: &mut File, mut output: &std::fs::File, sources: &Sources) -> Result<()> {
        let copied = self
            .open_installed_copy(file, sources)
            .and_then(|copy| Summer::default().copy(copy, output, &file.sums).ok());
        file.sums = match copied {
            Some(sums) => sums,
            None => {
                // A damaged copy may have been written in part.
                output.set_len(0)?;
                output.rewind()?;
                Summer::default().copy((sources.contents)(file)?, output, &file.sums)?
            }
        };
        if let Some(mtime) = file.mtime {
            output.set_modified(UNIX_EPOCH + Duration::from_secs(mtime))?;
        }
        let ids = self.examiner.owners.ids(file).unwrap_or_default();
        set_permissions(output, file.mode.unwrap_or(0o644), ids)?;
        Ok(())
    }

    /// Opens an installed file that, according to its record, has the contents of `file`.
    fn open_installed_copy(&self, file: &File, sources: &Sources) -> Option<std::fs::File> {
        let has_checksum = file.sums.sha256.is_some() || file.sums.cksum.is_some();
        let is_unchanged = || self.owned.get(&file.path).is_some_and(|old| old.sums == file.sums);
        let path = match file.sums.sha256.and_then(|digest| sources.installed.get(&digest)) {
            Some(path) => *path,
            None if has_checksum && is_unchanged() => &file.path,
            None => return None,
        };
        self.examiner.tree.entry(path).ok()?.open_regular_file().ok()
    }

    /// Returns a message for each file system that has too little room for these bytes beneath
    /// these folders.
    pub fn space_shortages(
        &self,
        space: impl IntoIterator<Item = (HostPath, u64)>,
    ) -> Result<Vec<String>> {
        struct FileSystem {
            first_path: HostPath,
            free: u64,
            needed: u64,
        }
        let mut by_device = BTreeMap::new();
        for (path, bytes) in space {
            let mut folders = [path.clone()].into_iter().chain(path.ancestors());
            let Some(folder) = folders.find_map(|path| self.examiner.tree.folder(&path).ok())
            else {
                continue;
            };
            let free = match rustix::fs::fstatvfs(&folder) {
                Ok(usage) if usage.f_blocks > 0 => usage.f_bavail.saturating_mul(usage.f_frsize),
                // Some file systems do not report a size.
                _ => u64::MAX,
            };
            let metadata = folder
                .metadata()
                .with_context(|| format!("cannot examine the folder for {path}"))?;
            let file_system = by_device.entry(metadata.dev()).or_insert(FileSystem {
                first_path: path,
                free,
                needed: 0,
            });
            file_system.needed = file_system.needed.saturating_add(bytes);
        }
        let mut shortages = Vec::new();
        for FileSystem { first_path, free, needed } in by_device.into_values() {
            if needed > free {
                shortages.push(format!(
                    "the file system of {first_path} needs {} KiB, and has {} KiB free",
                    needed / 1024,
                    free / 1024
                ));
            }
        }
        Ok(shortages)
    }
}

#[derive(Clone, Copy)]
enum Pass {
    /// Makes room, creates folders, and writes contents under hidden names.
    Prepare,
    /// Gives files and links their real names, and folders their permissions.
    Activate,
}

/// Where the contents of files can be read from.
struct Sources<'a, 'c> {
    /// An installed file for each SHA-256 digest.
    installed: HashMap<Digest, &'a HostPath>,
    contents: OpenContents<'c>,
}

/// Returns the path and index of each file, and the folders above them, which have no index unless
/// they are listed. A folder comes before its contents, and hard links come last.
fn paths_in_order(files: &[File]) -> Vec<(HostPath, Option<usize>)> {
    let mut paths = BTreeMap::new();
    for (index, file) in files.iter().enumerate() {
        paths.insert(file.path.clone(), Some(index));
        for folder in file.path.ancestors() {
            if paths.contains_key(&folder) {
                break;
            }
            paths.insert(folder, None);
        }
    }
    let mut paths = Vec::from_iter(paths);
    paths.sort_by_key(|(_, index)| index.is_some_and(|index| files[index].kind == Kind::HardLink));
    paths
}

/// Estimates the disk space of a file. A folder or a link counts as one block.
fn space_for(file: Option<&File>) -> u64 {
    let size = match file {
        Some(file) if file.kind == Kind::File => file.sums.size.unwrap_or(1),
        _ => 1,
    };
    size.div_ceil(BLOCK_SIZE).saturating_mul(BLOCK_SIZE)
}
