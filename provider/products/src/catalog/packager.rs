//! Building a collection from a product specification file (PSF) and the files that it names.

use std::{
    cell::RefCell,
    collections::{BTreeMap, HashMap},
    fs::Metadata,
    io,
    os::unix::fs::MetadataExt,
    path::Path,
};

use anyhow::{Context, Result, bail, ensure};
use softprov_core::{
    diagnostic::{Findings, Severity, Source},
    formats::text,
    model::Invalid,
};
use softprov_system::disk;

use super::{
    FilesetState, LARGEST_CONTROL, Summer,
    owners::{AccountKind, Owners},
};
use crate::{
    lfs,
    packages::{Collection, Control, File, HostPath, Kind, Selected, Sums, fits},
    xdsa::psf::{self, Item, Psf},
};

/// Parses a PSF, whose relative paths start from `start`. If a value is to be read from a file
/// (`keyword < path`) and that fails, the finding has the given severity.
pub fn read_psf(source: &Source, start: &Path, severity: Severity, findings: &mut Findings) -> Psf {
    let unreadable = RefCell::new(Vec::new());
    let include = |path: &str| {
        let text = read_included(start, path).unwrap_or_else(|error| {
            unreadable.borrow_mut().push((path.to_owned(), error.root_cause().to_string()));
            String::new()
        });
        Ok::<_, Invalid>(text)
    };
    let psf = psf::read(source, &include, findings);
    for (path, reason) in unreadable.take() {
        let line =
            uncommented_lines(source).find(|line| line.contains('<') && line.contains(&path));
        findings
            .add(severity, format!("cannot read {path}: {reason}"))
            .at(line.map(|line| source.place_of(line.trim())))
            .help(format!("relative paths start from {}", start.display()));
    }
    psf
}

fn read_included(start: &Path, path: &str) -> Result<String> {
    let full_path = start.join(path);
    ensure!(disk::is_file(&full_path)?, "there is no such file");
    lfs::refuse_pointer(&full_path)?;
    let bytes = disk::read(&full_path, LARGEST_CONTROL)?;
    let decoded = text::decode(path, bytes, &mut Findings::default());
    Ok(decoded.context("it is not text")?.text)
}

fn uncommented_lines(source: &Source) -> impl Iterator<Item = &str> {
    source.text.lines().filter(|line| !line.trim_start().starts_with('#'))
}

/// What is packaged for a source that is a symbolic link.
#[derive(Clone, Copy, PartialEq)]
pub enum Links {
    Kept,
    /// The file that it leads to. A link to a folder is kept all the same.
    Followed,
}

/// Returns the selected software of a PSF. Each regular file has its `source` and its checksums,
/// and each control file its contents.
pub fn package(
    psf: &Psf,
    source: &Source,
    selected: &Selected,
    links: Links,
    findings: &mut Findings,
) -> Collection {
    let mut all = psf.collection.clone();
    let owners = Owners::of(Path::new("/"));
    for id in &selected.filesets {
        // A later line of the PSF overrides an earlier one for the same path.
        let mut by_path = BTreeMap::new();
        for item in psf.items.get(id).into_iter().flatten() {
            match files_of(item, links, &owners) {
                Ok(files) => {
                    for packaged in files {
                        by_path.insert(packaged.file.path.clone(), packaged);
                    }
                }
                Err(error) => {
                    findings
                        .error(format!("{error:#}"))
                        .at(source.place(item.offset, 4))
                        .help("correct the line, or package from the folder where its paths start");
                }
            }
        }
        by_path.remove(&HostPath::root());
        let fileset = all.fileset_mut(*id);
        fileset.files = with_hard_links(by_path.into_values());
        let size: u64 = fileset.files.iter().filter_map(|file| file.sums.size).sum();
        fileset.attributes.set("size", size);
        fileset.set_state(FilesetState::Available);
    }
    let mut packaged = all.part(selected);
    for control in packaged.products.iter_mut().flat_map(|product| product.all_controls_mut()) {
        if let Err(error) = read_control(control) {
            let path = control.attributes.get(File::SOURCE);
            let line = uncommented_lines(source).find(|line| line.contains(path));
            findings
                .error(format!("{error:#}"))
                .at(line.map(|line| source.place_of(line.trim())))
                .help("name the control file's source");
        }
    }
    packaged.forget_control_directories();
    packaged.forget_folder_names();
    packaged
}

fn read_control(control: &mut Control) -> Result<()> {
    let source = Path::new(control.attributes.get(File::SOURCE)).to_owned();
    ensure!(disk::is_file(&source)?, "there is no file {}", source.display());
    lfs::refuse_pointer(&source)?;
    control.bytes = disk::read(&source, LARGEST_CONTROL)?;
    if control.name().is_empty() {
        control.attributes.set("path", source.file_name().unwrap_or_default().display());
    }
    control.attributes.set("tag", control.tag().to_owned());
    control.attributes.remove(File::SOURCE);
    Ok(())
}

struct PackagedFile {
    file: File,
    /// The device and inode of its source, if that has several names.
    shared_inode: Option<(u64, u64)>,
}

/// Returns the record of a link, which has no contents.
fn as_link(file: File) -> File {
    let File { path, kind, link_source, owner, group, uid, gid, .. } = file;
    File { link_source, owner, group, uid, gid, ..File::new(path, kind) }
}

/// Gives a file that has no source to root, unless the PSF names an owner. swbis installs nothing
/// from a distribution in which a file has none.
fn default_owner_to_root(file: &mut File) {
    for (name, id) in [(&mut file.owner, &mut file.uid), (&mut file.group, &mut file.gid)] {
        if name.is_none() && id.is_none() {
            *name = Some("root".into());
            *id = Some(0);
        }
    }
}

/// Turns each file into a hard link if an earlier one has the same source inode and permissions.
fn with_hard_links(packaged: impl Iterator<Item = PackagedFile>) -> Vec<File> {
    let mut originals = HashMap::new();
    let mut files = Vec::new();
    for PackagedFile { mut file, shared_inode } in packaged {
        if let Some(inode) = shared_inode {
            let key = (inode, file.mode, file.uid, file.gid);
            let original = originals.entry(key).or_insert(file.path.clone());
            if *original != file.path {
                let link_source = Some(original.to_string());
                file = as_link(File { link_source, kind: Kind::HardLink, ..file });
            }
        }
        files.push(file);
    }
    files
}

/// Returns the files that one `file` line stands for: a single one, or a whole tree.
fn files_of(item: &Item, links: Links, owners: &Owners) -> Result<Vec<PackagedFile>> {
    let Some(exclusions) = &item.tree else {
        return Ok(vec![complete_from_source(item.file.clone(), item, links, owners)?]);
    };
    let top = Path::new(item.file.other.get(File::SOURCE));
    let is_excluded = |path: &str| {
        let folders = path.match_indices('/').map(|(slash, _)| &path[..slash]);
        folders.chain([path]).any(|path| exclusions.iter().any(|pattern| fits(pattern, path)))
    };
    let mut files = Vec::new();
    for found in disk::walk(top)? {
        if !is_excluded(&found.path) {
            let mut file = File { path: item.file.path.join(&found.path)?, ..item.file.clone() };
            file.other.set(File::SOURCE, top.join(&found.path).display());
            files.push(complete_from_source(file, item, links, owners)?);
        }
    }
    Ok(files)
}

/// Fills in from the file's source whatever the PSF does not specify.
fn complete_from_source(
    mut file: File,
    item: &Item,
    links: Links,
    owners: &Owners,
) -> Result<PackagedFile> {
    if file.kind == Kind::Obsolete {
        return Ok(PackagedFile { file: File::new(file.path, Kind::Obsolete), shared_inode: None });
    }
    let source = Path::new(file.other.get(File::SOURCE)).to_owned();
    let cannot_read = || format!("cannot read {}", source.display());
    let metadata = source_metadata(&file, item, links, &source).with_context(cannot_read)?;
    if let Some(metadata) = &metadata
        && (!item.is_typed || file.kind == Kind::File)
    {
        let Some(kind) = Kind::of(metadata.file_type()) else {
            bail!(
                "{} is a device, a pipe or a socket, which softprov does not package",
                source.display()
            )
        };
        file.kind = kind;
        if metadata.is_symlink() {
            file.link_source = Some(source.read_link()?.to_string_lossy().into());
        }
    }
    if let Some(metadata) = &metadata {
        if file.owner.is_none() && file.uid.is_none() {
            file.owner = owners.name_of(AccountKind::User, metadata.uid())?;
            file.uid = Some(metadata.uid());
        }
        if file.group.is_none() && file.gid.is_none() {
            file.group = owners.name_of(AccountKind::Group, metadata.gid())?;
            file.gid = Some(metadata.gid());
        }
    }
    default_owner_to_root(&mut file);

    if file.link_source.is_some() {
        return Ok(PackagedFile { file: as_link(file), shared_inode: None });
    }

    file.mode = Some(match file.mode {
        // A mode that was written for a whole tree is meant for its files.
        Some(mode) if file.kind == Kind::Directory && !item.is_typed => {
            File::searchable(mode & 0o777)
        }
        Some(mode) => mode,
        None => metadata.as_ref().map_or(0o755, |metadata| metadata.mode() & 0o7777) & !item.umask,
    });
    let (Some(metadata), Kind::File) = (metadata, file.kind) else {
        file.other.remove(File::SOURCE);
        file.is_volatile = false;
        return Ok(PackagedFile { file, shared_inode: None });
    };
    lfs::refuse_pointer(&source)?;
    let contents = std::fs::File::open(&source).with_context(cannot_read)?;
    file.sums =
        Summer::default().copy(contents, io::sink(), &Sums::default()).with_context(cannot_read)?;
    file.mtime = file.mtime.or(metadata.mtime().try_into().ok());
    let shared_inode = (metadata.nlink() > 1).then(|| (metadata.dev(), metadata.ino()));
    Ok(PackagedFile { file, shared_inode })
}

/// Returns `None` for a link or a folder that the PSF defines without an existing source.
fn source_metadata(
    file: &File,
    item: &Item,
    links: Links,
    source: &Path,
) -> io::Result<Option<Metadata>> {
    if file.link_source.is_some() {
        return Ok(None);
    }
    let is_followed = item.is_typed || (links == Links::Followed && !source.is_dir());
    let metadata = if is_followed { source.metadata() } else { source.symlink_metadata() };
    match metadata {
        Err(error) if file.kind == Kind::Directory && disk::leads_nowhere(&error) => Ok(None),
        metadata => metadata.map(Some),
    }
}
