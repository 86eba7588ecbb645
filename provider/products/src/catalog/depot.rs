//! Writing a distribution: by updating a directory, or as a new tar archive.

use std::{
    collections::HashMap,
    io::{self, Read, Write},
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use softprov_system::{
    disk::{self, Readers},
    lock,
};
use tar::{EntryType, Header};

use super::{
    Medium, OpenContents, Summer,
    layout::{self, INDEX},
};
use crate::packages::{Collection, File, Fileset, Kind, Product};

const CLASS: &str = "distribution";

/// A distribution in a directory, locked for writing.
pub struct Depot {
    path: PathBuf,
    /// Its software when it was opened.
    before: Collection,
    _lock: std::fs::File,
}

impl Depot {
    /// Opens the distribution at `path`, or starts one if that is an empty or missing folder.
    pub fn open(path: &Path) -> Result<Self> {
        let catalog = path.join("catalog");
        let is_usable = !disk::exists(path)?
            || (disk::is_dir(path)? && (disk::is_dir(&catalog)? || disk::list(path)?.is_empty()));
        ensure!(
            is_usable,
            "{} is neither a distribution nor an empty directory: choose another path",
            path.display()
        );
        ensure!(
            !catalog.is_symlink() && !catalog.join("lock").is_symlink(),
            "{}/catalog has a link that could lead outside",
            path.display()
        );
        disk::create_public_dir(&catalog)?;
        let _lock = lock::folder(&catalog, lock::USUAL_LIMIT)?;
        let mut before = Medium::open(path)?.catalog("catalog")?.unwrap_or_default();
        for file in before.files_mut() {
            file.mark_stored();
        }
        Ok(Self { path: path.into(), before, _lock })
    }

    /// Returns the depot's software, for the caller to change and pass to [`Self::save`].
    pub fn collection(&self) -> Collection {
        self.before.clone()
    }

    /// Makes `after` the depot's software. `contents` opens the files that have a `source`.
    ///
    /// A changed product is written completely into a new folder, so replacing the INDEX changes
    /// everything at once. Afterwards the folders that the INDEX does not name are removed: the
    /// old ones on success, and the new ones on failure.
    pub fn save(self, after: Collection, contents: OpenContents) -> Result<()> {
        let medium = Medium::open(&self.path)?;
        let mut new_folders = Vec::new();
        match self.write(after, &medium, contents, &mut new_folders) {
            Ok(used_folders) => {
                let mut old_folders = folders_of(&self.before.products);
                old_folders.retain(|folder| !used_folders.contains(folder));
                self.remove_folders(&old_folders)
            }
            Err(error) => {
                self.remove_folders(&new_folders)?;
                Err(error)
            }
        }
    }

    /// Returns the folders that the new INDEX names. Each new one is added to `new_folders` before
    /// it is created.
    fn write(
        &self,
        mut after: Collection,
        medium: &Medium,
        contents: OpenContents,
        new_folders: &mut Vec<String>,
    ) -> Result<Vec<String>> {
        let catalog = self.path.join("catalog");
        let mut entries = Vec::new();
        for product in &mut after.products {
            self.find_stored_contents(product)?;
            if self.before.products.iter().any(|old| has_same_folder_contents(old, product)) {
                entries.push(product.clone());
                continue;
            }
            let taken = [disk::list(&self.path)?, disk::list(&catalog)?].concat();
            let folder =
                layout::free_folder(product.tag(), |name| taken.iter().any(|other| other == name));
            new_folders.push(folder.clone());
            for fileset in &mut product.filesets {
                let top = self.path.join(&folder).join(layout::fileset_folder(fileset));
                for file in &mut fileset.files {
                    store(&top, file, medium, contents)
                        .with_context(|| format!("cannot store {}", file.path))?;
                }
            }
            layout::write_files(&catalog.join(&folder), &layout::product_files(product))?;
            entries.push(layout::index_entry(product, &folder));
        }
        if !new_folders.is_empty() {
            rustix::fs::sync();
        }
        let used_folders = folders_of(&entries);
        layout::write_files(&catalog, &[layout::distribution_info()])?;
        let index = layout::index(&after, entries, CLASS);
        disk::update(&catalog.join(INDEX), &index, Readers::Everyone)?;
        Ok(used_folders)
    }

    /// A record that `swmodify -c` loaded does not say where its contents are. This takes that from
    /// the depot's previous record of the same path.
    fn find_stored_contents(&self, product: &mut Product) -> Result<()> {
        for index in 0..product.filesets.len() {
            let mut stored = HashMap::new();
            if let Some(id) = self.before.find(product, &product.filesets[index]) {
                for file in &self.before.fileset(id).1.files {
                    stored.insert(&file.path, file.stored_as().unwrap_or_default());
                }
            }
            for file in &mut product.filesets[index].files {
                let has_contents = file.other.has(File::SOURCE) || file.stored_as().is_some();
                if file.kind == Kind::File && !has_contents {
                    let path = stored.get(&file.path);
                    let path = path.with_context(|| format!("{} has no source", file.path))?;
                    file.set_stored_as(path);
                }
            }
        }
        Ok(())
    }

    fn remove_folders(&self, folders: &[String]) -> Result<()> {
        for folder in folders {
            // The names may come from an INDEX that is not trusted.
            if !["", "catalog", "dfiles", "lock", INDEX].contains(&folder.as_str()) {
                disk::remove(&self.path.join(folder))?;
                disk::remove(&self.path.join("catalog").join(folder))?;
            }
        }
        Ok(())
    }
}

fn folders_of(products: &[Product]) -> Vec<String> {
    products.iter().map(|product| layout::recorded_folder(&product.attributes).into()).collect()
}

/// Whether the two differ at most in attributes that are stored in the INDEX.
fn has_same_folder_contents(old: &Product, new: &Product) -> bool {
    let is_same_fileset = |(old, new): (&Fileset, &Fileset)| {
        layout::recorded_folder(&old.attributes) == layout::recorded_folder(&new.attributes)
            && old.attributes.tag() == new.attributes.tag()
            && old.controls == new.controls
            && old.files == new.files
    };
    layout::recorded_folder(&old.attributes) == layout::recorded_folder(&new.attributes)
        && old.controls == new.controls
        && old.filesets.len() == new.filesets.len()
        && old.filesets.iter().zip(&new.filesets).all(is_same_fileset)
}

/// Copies a file beneath `top`, from its source or else from elsewhere in the `depot`. Links are
/// only recorded in the INFO, so that nothing in a depot leads outside it.
fn store(top: &Path, file: &mut File, depot: &Medium, contents: OpenContents) -> Result<()> {
    if file.kind == Kind::Obsolete {
        return Ok(());
    }
    let path = top.join(file.path.relative());
    let folder = if file.kind == Kind::Directory { &path } else { disk::parent(&path) };
    disk::create_public_dir(folder)?;
    if file.kind != Kind::File {
        return Ok(());
    }
    let is_in_depot = !file.other.has(File::SOURCE);
    if is_in_depot {
        let stored_as = file.stored_as().unwrap_or_default().to_owned();
        file.other.set(File::SOURCE, stored_as);
    }
    file.clear_stored_as();
    let output = std::fs::File::create(path)?;
    // The copy is never set-id, and only its owner can write it.
    let mode = (file.mode.unwrap_or(0o644) & 0o755) | 0o600;
    output.set_permissions(std::fs::Permissions::from_mode(mode))?;
    let input = if is_in_depot { depot.contents(file)? } else { contents(file)? };
    file.sums = Summer::default().copy(input, output, &file.sums)?;
    Ok(())
}

/// Writes a distribution as a tar archive. The catalog comes first, as the standard requires.
pub fn write_tar(to: impl Write, collection: &Collection, contents: OpenContents) -> Result<()> {
    let mut archive = tar::Builder::new(io::BufWriter::new(to));
    // swbis stops at a product that has no revision, but accepts an empty one.
    let mut listed = collection.clone();
    for product in &mut listed.products {
        if !product.attributes.has("revision") {
            product.attributes.add("revision", "");
        }
    }
    let mut catalog = layout::render(&listed, CLASS);
    catalog.files.insert(1, layout::distribution_info());
    for (path, bytes) in &catalog.files {
        let mut header = tar_header(EntryType::Regular, bytes.len() as u64, None);
        archive.append_data(&mut header, format!("catalog/{path}"), &bytes[..])?;
    }
    for (product, product_folder) in collection.products.iter().zip(&catalog.product_folders) {
        for fileset in &product.filesets {
            let folder = layout::joined(&[product_folder, layout::fileset_folder(fileset)]);
            for file in &fileset.files {
                append_file(&mut archive, &folder, fileset, file, contents)
                    .with_context(|| format!("cannot store {}", file.path))?;
            }
        }
    }
    Ok(archive.into_inner()?.flush()?)
}

/// Appends one file of a fileset, whose files are beneath `folder` in the archive.
fn append_file(
    archive: &mut tar::Builder<impl Write>,
    folder: &str,
    fileset: &Fileset,
    file: &File,
    contents: OpenContents,
) -> Result<()> {
    let in_archive = |path: &str| layout::joined(&[folder, path.trim_start_matches('/')]);
    let header = |kind, size| tar_header(kind, size, Some(file));
    let path = in_archive(&file.path);
    let target = file.link_source.as_deref().unwrap_or_default();
    match file.kind {
        Kind::Directory => {
            archive.append_data(&mut header(EntryType::Directory, 0), &path, io::empty())?
        }
        Kind::SymbolicLink => {
            archive.append_link(&mut header(EntryType::Symlink, 0), &path, target)?
        }
        Kind::HardLink => {
            // tar can only link to an earlier member. Any other link is just in the INFO.
            let mut earlier = fileset.files.iter().take_while(|other| other.path != file.path);
            if earlier.any(|other| *other.path == *target) {
                archive.append_link(&mut header(EntryType::Link, 0), &path, in_archive(target))?;
            }
        }
        Kind::Obsolete => {}
        Kind::File => {
            let size = file.sums.size.unwrap_or(0);
            let mut reader = SummingReader {
                inner: contents(file)?.take(size),
                summer: Summer::for_checking(&file.sums),
            };
            archive.append_data(&mut header(EntryType::Regular, size), &path, &mut reader)?;
            reader.summer.finish_and_check(&file.sums)?;
        }
    }
    Ok(())
}

/// `file` is `None` for the files of the catalog.
fn tar_header(kind: EntryType, size: u64, file: Option<&File>) -> Header {
    let default_mode = if kind == EntryType::Regular { 0o644 } else { 0o755 };
    let mut header = Header::new_ustar();
    header.set_entry_type(kind);
    header.set_size(size);
    header.set_mode(file.and_then(|file| file.mode).unwrap_or(default_mode));
    header.set_mtime(file.and_then(|file| file.mtime).unwrap_or(0));
    header.set_uid(file.and_then(|file| file.uid).unwrap_or(0).into());
    header.set_gid(file.and_then(|file| file.gid).unwrap_or(0).into());
    header
}

struct SummingReader<R> {
    inner: R,
    summer: Summer,
}

impl<R: Read> Read for SummingReader<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.inner.read(buffer)?;
        self.summer.add(&buffer[..length]);
        Ok(length)
    }
}
