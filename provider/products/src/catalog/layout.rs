//! Reading and writing the files of a catalog, in the layout of the XDSA standard: an INDEX, and
//! for each product and fileset a folder with its INFO and control scripts.

use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use softprov_core::diagnostic::{Findings, Source};
use softprov_system::disk::{self, MIB, Readers};

use super::{FilesetState, Summer};
use crate::{
    packages::{Attributes, Collection, Control, File, Fileset, HostPath, Kind, Product},
    xdsa::definitions::{self, Depth},
};

pub const INDEX: &str = "INDEX";
/// The folder with a product's own control scripts, beside the folders of its filesets.
pub const PRODUCT_SCRIPTS: &str = "pfiles";
/// The size limit of a control script.
pub const LARGEST_CONTROL: u64 = 16 * MIB;
const LARGEST_CATALOG: u64 = 512 * MIB;
const MOST_LINES: usize = 16_000_000;
const MOST_OBJECTS: usize = 1_000_000;

/// A function that returns a file of the catalog by its path, or `None` if it does not exist. It
/// fails if the file has more bytes than the limit.
pub type Fetch<'a> = &'a dyn Fn(&str, u64) -> Result<Option<Vec<u8>>>;

/// The path and the contents of a file of a catalog.
pub type CatalogFile = (String, Vec<u8>);

/// Where the files are that a catalog describes.
#[derive(Clone, Copy, PartialEq)]
pub enum Storage {
    /// In a distribution, in folders named like those of the catalog.
    Distribution,
    /// At their own paths.
    Installed,
}

/// Returns the folder of a product or fileset in the catalog that it was read from.
pub fn recorded_folder(attributes: &Attributes) -> &str {
    attributes.control_directory().unwrap_or(attributes.tag())
}

/// Returns the folder in which softprov writes a fileset.
pub fn fileset_folder(fileset: &Fileset) -> &str {
    let tag = fileset.attributes.tag();
    if tag == PRODUCT_SCRIPTS { "pfiles.2" } else { tag }
}

/// The contents of an INFO, with the bytes of the control files that it lists.
#[derive(Default)]
struct Info {
    controls: Vec<Control>,
    files: Vec<File>,
}

/// Reads a catalog that is not trusted. The limits are for the whole catalog and not for each
/// file, because many filesets may name the same folder.
pub struct CatalogReader<'a> {
    fetch: Fetch<'a>,
    /// What messages call the catalog.
    name: &'a str,
    bytes_read: u64,
    lines_read: usize,
    objects_read: usize,
}

impl<'a> CatalogReader<'a> {
    pub fn new(name: &'a str, fetch: Fetch<'a>) -> Self {
        Self { fetch, name, bytes_read: 0, lines_read: 0, objects_read: 0 }
    }

    /// Returns `None` if there is no INDEX. In a distribution, the `source` of each regular file
    /// is set to where its contents are stored.
    pub fn collection(mut self, storage: Storage) -> Result<Option<Collection>> {
        let Some(mut collection) = self.parse(INDEX, definitions::read)? else { return Ok(None) };
        let scripts_folder = collection
            .product_scripts_folder()
            .filter(|name| !name.contains(['/', '.']))
            .unwrap_or(PRODUCT_SCRIPTS)
            .to_owned();
        for product in &mut collection.products {
            self.read_product(product, &scripts_folder, storage)?;
        }
        collection.forget_folder_names();
        Ok(Some(collection))
    }

    /// Adds the control files and the file records to a product of the INDEX.
    fn read_product(
        &mut self,
        product: &mut Product,
        scripts_folder: &str,
        storage: Storage,
    ) -> Result<()> {
        let product_folder = recorded_folder(&product.attributes).to_owned();
        let location: HostPath = product.location().parse()?;
        // The next rollout records a site's product again, so an unreadable record of one only
        // makes it corrupt. Any other record cannot be replaced, so losing it is an error.
        let is_replaceable = storage == Storage::Installed && product.is_managed_by_site();
        let mut has_lost_scripts = false;
        product.controls = match self.info(&joined(&[&product_folder, scripts_folder])) {
            Ok(info) => info.unwrap_or_default().controls,
            Err(_) if is_replaceable => {
                has_lost_scripts = true;
                Vec::new()
            }
            Err(error) => return Err(error),
        };
        for fileset in &mut product.filesets {
            let folder = joined(&[&product_folder, recorded_folder(&fileset.attributes)]);
            match self.info(&folder) {
                Ok(Some(info)) => {
                    fileset.controls = info.controls;
                    fileset.files = info.files;
                }
                Ok(None) if storage == Storage::Distribution => {
                    bail!("{} lacks {}", self.name, joined(&[&folder, "INFO"]))
                }
                Err(error) if !is_replaceable => return Err(error),
                Ok(None) | Err(_) => fileset.set_state(FilesetState::Corrupt),
            }
            if has_lost_scripts {
                fileset.set_state(FilesetState::Corrupt);
            }
            for file in &mut fileset.files {
                file.other.remove(File::SOURCE);
                if storage == Storage::Distribution && file.kind == Kind::File {
                    file.other.add(File::SOURCE, joined(&[&folder, file.path.relative()]));
                }
                if file.other.has(File::IS_RELATIVE) {
                    file.path = location.join(file.path.relative())?;
                    file.other.remove(File::IS_RELATIVE);
                }
                if let (Kind::HardLink, Some(target)) = (file.kind, &mut file.link_source) {
                    *target = location.join(target)?.to_string();
                }
            }
        }
        Ok(())
    }

    fn info(&mut self, folder: &str) -> Result<Option<Info>> {
        let Some((mut controls, files)) =
            self.parse(&joined(&[folder, "INFO"]), definitions::read_info)?
        else {
            return Ok(None);
        };
        for control in &mut controls {
            let path = joined(&[folder, control.name()]);
            control.bytes = self
                .bytes(&path, LARGEST_CONTROL)?
                .with_context(|| format!("{} lacks {path}", self.name))?;
            for (keyword, actual) in checksum_attributes(control) {
                let recorded = control.attributes.get(keyword);
                ensure!(
                    recorded.is_empty() || recorded == actual,
                    "{}/{path} differs from its record",
                    self.name
                );
                control.attributes.remove(keyword);
            }
        }
        Ok(Some(Info { controls, files }))
    }

    fn parse<T>(&mut self, path: &str, read: fn(&Source, &mut Findings) -> T) -> Result<Option<T>> {
        let Some(bytes) = self.bytes(path, LARGEST_CATALOG)? else { return Ok(None) };
        let name = format!("{}/{path}", self.name);
        let mut findings = Findings::default();
        let source = definitions::decode(&name, bytes, &mut findings);
        if let Some(source) = &source {
            self.count_lines(&source.text);
        }
        ensure!(
            self.lines_read <= MOST_LINES && self.objects_read <= MOST_OBJECTS,
            "{name} exceeds a catalog's limit of {MOST_OBJECTS} objects in {MOST_LINES} lines"
        );
        let parsed = source.map(|source| read(&source, &mut findings));
        definitions::refuse_errors(&findings)?;
        Ok(parsed)
    }

    fn count_lines(&mut self, text: &str) {
        for line in text.lines().map(str::trim).filter(|line| !line.is_empty()) {
            self.lines_read += 1;
            // A keyword without a value starts an object.
            if !line.contains([' ', '\t']) {
                self.objects_read += 1;
            }
        }
    }

    fn bytes(&mut self, path: &str, limit: u64) -> Result<Option<Vec<u8>>> {
        let remaining = LARGEST_CATALOG.saturating_sub(self.bytes_read);
        let bytes = (self.fetch)(path, limit.min(remaining))
            .with_context(|| format!("cannot read {}/{path}", self.name))?;
        self.bytes_read += bytes.as_ref().map_or(0, |bytes| bytes.len() as u64);
        Ok(bytes)
    }
}

/// Joins the non-empty parts of a path with slashes.
pub fn joined(parts: &[&str]) -> String {
    parts.iter().copied().filter(|part| !part.is_empty()).collect::<Vec<_>>().join("/")
}

/// Returns the keywords and values with which an INFO records a control file's contents.
fn checksum_attributes(control: &Control) -> [(&'static str, String); 2] {
    let mut summer = Summer::default();
    summer.add(&control.bytes);
    [
        ("size", control.bytes.len().to_string()),
        ("cksum", summer.finish().cksum.unwrap_or_default().to_string()),
    ]
}

/// Returns the files of a product's folder, with paths relative to that folder.
pub fn product_files(product: &Product) -> Vec<CatalogFile> {
    let mut all = info_and_controls(PRODUCT_SCRIPTS, &product.controls, &[]);
    for fileset in &product.filesets {
        all.extend(info_and_controls(fileset_folder(fileset), &fileset.controls, &fileset.files));
    }
    all
}

fn info_and_controls(folder: &str, controls: &[Control], files: &[File]) -> Vec<CatalogFile> {
    let mut controls = controls.to_vec();
    for control in &mut controls {
        for (keyword, value) in checksum_attributes(control) {
            control.attributes.set(keyword, value);
        }
    }
    let info = definitions::write_info(&controls, files);
    let mut all = vec![(joined(&[folder, "INFO"]), info.into_bytes())];
    for control in controls {
        all.push((joined(&[folder, control.name()]), control.bytes));
    }
    all
}

/// Returns the INFO of a distribution's own control files. There are none, but swbis needs the file.
pub fn distribution_info() -> CatalogFile {
    ("dfiles/INFO".into(), definitions::write_info(&[], &[]).into_bytes())
}

/// Returns a product as the INDEX lists it, given that its [`product_files`] are in `folder`.
pub fn index_entry(product: &Product, folder: &str) -> Product {
    let filesets = product.filesets.iter().map(|fileset| {
        let mut attributes = fileset.attributes.clone();
        attributes.set_control_directory(fileset_folder(fileset));
        Fileset { attributes, ..Fileset::default() }
    });
    let mut attributes = product.attributes.clone();
    attributes.set_control_directory(folder);
    Product {
        attributes,
        subproducts: product.subproducts.clone(),
        filesets: filesets.collect(),
        controls: Vec::new(),
    }
}

/// Returns the INDEX of a collection, with `products` in place of the collection's own.
pub fn index(collection: &Collection, products: Vec<Product>, class: &str) -> Vec<u8> {
    let indexed = Collection {
        attributes: collection.attributes.clone(),
        others: collection.others.clone(),
        bundles: collection.bundles.clone(),
        products,
    };
    definitions::write(&indexed, class, Depth::Index).into_bytes()
}

/// Returns the standard's name for a product's folder: the first of `TAG`, `TAG.2`, `TAG.3`, ...
/// that is neither taken nor reserved.
pub fn free_folder(tag: &str, is_taken: impl Fn(&str) -> bool) -> String {
    const RESERVED: [&str; 4] = ["catalog", "dfiles", "lock", INDEX];
    let mut name = tag.to_owned();
    let mut number = 1;
    while is_taken(&name) || RESERVED.contains(&name.as_str()) {
        number += 1;
        name = format!("{tag}.{number}");
    }
    name
}

/// A complete catalog in memory.
pub struct RenderedCatalog {
    /// The INDEX comes first.
    pub files: Vec<CatalogFile>,
    /// The folder of each product, in the order of the collection.
    pub product_folders: Vec<String>,
}

pub fn render(collection: &Collection, class: &str) -> RenderedCatalog {
    let mut files = Vec::new();
    let mut product_folders: Vec<String> = Vec::new();
    let mut entries = Vec::new();
    for product in &collection.products {
        let folder =
            free_folder(product.tag(), |name| product_folders.iter().any(|taken| taken == name));
        for (path, bytes) in product_files(product) {
            files.push((joined(&[&folder, &path]), bytes));
        }
        entries.push(index_entry(product, &folder));
        product_folders.push(folder);
    }
    files.insert(0, (INDEX.into(), index(collection, entries, class)));
    RenderedCatalog { files, product_folders }
}

pub fn write_files(top: &Path, files: &[CatalogFile]) -> Result<()> {
    for (path, bytes) in files {
        let path = top.join(path);
        disk::create_public_dir(disk::parent(&path))?;
        disk::update(&path, bytes, Readers::Everyone)?;
    }
    Ok(())
}

/// Writes a catalog without its software, into an empty folder or over an earlier export.
pub fn export(collection: &Collection, class: &str, to: &Path) -> Result<()> {
    // A catalog that is in use has a lock file.
    let is_earlier_export = disk::exists(&to.join(INDEX))? && !disk::exists(&to.join("lock"))?;
    ensure!(
        disk::list(to)?.is_empty() || is_earlier_export,
        "{} is neither empty nor an exported catalog: choose another folder",
        to.display()
    );
    write_files(to, &render(collection, class).files)
}

/// Removes the attributes that say where a collection was stored.
pub fn detach(collection: &mut Collection) {
    collection.forget_control_directories();
    for file in collection.files_mut() {
        file.other.remove(File::SOURCE);
    }
}
