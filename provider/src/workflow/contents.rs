//! Reads the source files of a site's products for their checksums, and uploads them to the store.

use std::{
    collections::{BTreeSet, HashMap},
    io::Read,
    os::unix::fs::FileExt,
    path::Path,
};

use anyhow::{Context, Result, bail, ensure};
use softprov_core::{
    diagnostic::listed,
    model::{Digest, Fleet, Manifest},
};
use softprov_products::{
    catalog::{LARGEST_CONTROL, Summer},
    lfs::{self, Pointer},
    packages::{File, Kind, Sums},
};
use softprov_system::{disk, parallel};

use crate::{release::Contents, site::Site, store::Store};

const PARALLEL_UPLOADS: usize = 4;
/// Why a file or script whose source is a Git LFS pointer cannot be delivered.
const IS_LFS_POINTER: &str = "its source is a Git LFS pointer";

/// What was found in a source file.
enum SourceFile {
    Contents(SourceSums),
    LfsPointer(Pointer),
}

/// The checksums of a source file.
struct SourceSums {
    whole: Sums,
    /// The digest of each piece. It is empty for a file that is shorter than one piece.
    pieces: Vec<Digest>,
}

/// Where the bytes of one blob are.
struct Piece<'a> {
    file: &'a File,
    offset: u64,
}

fn read_source(path: &str) -> Result<SourceFile> {
    // Opening a pipe would wait for ever.
    ensure!(Path::new(path).metadata()?.is_file(), "it is not a regular file");
    let file = std::fs::File::open(path)?;
    let mut summer = Summer::default();
    let mut piece = Vec::new();
    let mut pieces = Vec::new();
    while (&file).take(Manifest::PIECE).read_to_end(&mut piece)? > 0 {
        if pieces.is_empty()
            && let Some(pointer) = Pointer::parse(&piece)
        {
            return Ok(SourceFile::LfsPointer(pointer));
        }
        summer.add(&piece);
        // Most files are shorter than a piece, and hashing those twice would be wasted work.
        if !pieces.is_empty() || piece.len() as u64 == Manifest::PIECE {
            pieces.push(Digest::of(&piece));
        }
        piece.clear();
    }
    Ok(SourceFile::Contents(SourceSums { whole: summer.finish(), pieces }))
}

/// Returns the site's modulefile trees, and its products with their control scripts and the checksums of their files.
///
/// Source paths are taken out of the products, because a release must have the same bytes on every
/// machine. A source that is absent or unsuitable is recorded in `lacking`. It is not an error yet,
/// since only delivering needs it. The same goes for a Git LFS pointer, which is recorded in
/// `lfs_pointers`. A source that the system fails or refuses to read is an error.
pub fn gather(site: &Site, dir: &Path) -> Result<Contents> {
    let sources: BTreeSet<_> = site
        .deliveries
        .values()
        .flat_map(|collection| collection.files())
        .filter(|file| file.kind == Kind::File && !file.other.has(File::LACKS))
        .map(|file| file.other.get(File::SOURCE))
        .collect();
    let sources = Vec::from_iter(sources);
    let results = parallel::map(&sources, parallel::cores(), |path| read_source(path));
    let sums_by_source: HashMap<_, _> = sources.iter().copied().zip(results).collect();

    let relative =
        |source: &str| Path::new(source).strip_prefix(dir).unwrap_or(source.as_ref()).to_owned();
    let mut lfs_pointers = BTreeSet::new();
    let mut contents = Contents {
        deliveries: site.deliveries.clone(),
        trees: super::trees::read(site)?,
        ..Contents::default()
    };
    for (arch, collection) in &mut contents.deliveries {
        let mut lacking = Vec::new();
        for product in &mut collection.products {
            for control in product.all_controls_mut() {
                let source = control.attributes.get(File::SOURCE);
                match disk::read(Path::new(source), LARGEST_CONTROL) {
                    Ok(bytes) => {
                        if Pointer::parse(&bytes).is_some() {
                            lfs_pointers.insert(relative(source));
                            control.attributes.set(File::LACKS, IS_LFS_POINTER);
                        }
                        control.bytes = bytes;
                    }
                    Err(error) if disk::is_read_failure(&error) => return Err(error),
                    Err(error) => {
                        lacking.push(format!("{error:#}"));
                        control.attributes.set(File::LACKS, "its source cannot be read");
                    }
                }
                control.attributes.remove(File::SOURCE);
            }
            for file in product.files_mut() {
                let source = file.other.get(File::SOURCE).to_owned();
                file.other.remove(File::SOURCE);
                if file.other.has(File::LACKS) {
                    lacking.push(format!("{}: {}", file.path, file.other.get(File::LACKS)));
                    continue;
                }
                match sums_by_source.get(source.as_str()) {
                    Some(Ok(SourceFile::Contents(SourceSums { whole, pieces }))) => {
                        file.sums = *whole;
                        if pieces.len() > 1 {
                            let digests: Vec<_> = pieces.iter().map(Digest::to_string).collect();
                            file.other.set(File::PIECES, digests.join(" "));
                        }
                        if let Some(digest) = whole.sha256 {
                            contents.sources.insert(digest, relative(&source));
                        }
                    }
                    // The pointer has the size and digest of the real file, so a review can tell
                    // whether that has changed.
                    Some(Ok(SourceFile::LfsPointer(Pointer { sha256, size }))) => {
                        file.sums = Sums { size: Some(*size), cksum: None, sha256: Some(*sha256) };
                        file.other.set(File::LACKS, IS_LFS_POINTER);
                        lfs_pointers.insert(relative(&source));
                    }
                    Some(Err(error)) if disk::is_read_failure(error) => {
                        bail!("cannot read {source}: {error:#}")
                    }
                    Some(Err(error)) => {
                        lacking.push(format!("cannot read {source}: {error:#}"));
                        file.other.set(File::LACKS, "its source cannot be read");
                    }
                    // Directories and links have no contents.
                    None => {}
                }
            }
        }
        if !lacking.is_empty() {
            contents.lacking.insert(arch.clone(), lacking);
        }
    }
    contents.lfs_pointers = Vec::from_iter(lfs_pointers);
    Ok(contents)
}

/// Fails if a source is a Git LFS pointer, or is missing for an architecture that some host has or
/// might have.
pub fn refuse_lacking(contents: &Contents, fleet: &Fleet) -> Result<()> {
    ensure!(
        contents.lfs_pointers.is_empty(),
        "the products cannot be delivered: {}: {}",
        lfs::describe(&contents.lfs_pointers),
        lfs::REMEDY
    );
    let has_host =
        |arch| fleet.hosts.values().any(|host| host.arch.as_ref().is_none_or(|own| own == arch));
    match contents.lacking.iter().find(|(arch, _)| has_host(*arch)) {
        Some((arch, reasons)) => {
            bail!("the products for {arch} cannot be delivered: {}", listed(reasons))
        }
        None => Ok(()),
    }
}

/// Uploads the pieces of the products' files that the store does not have yet, according to `is_there`.
pub fn upload(
    contents: &Contents,
    dir: &Path,
    store: &Store,
    is_there: impl Fn(Digest) -> Result<bool> + Sync,
) -> Result<()> {
    let mut pieces = HashMap::new();
    for file in contents.deliveries.values().flat_map(|collection| collection.files()) {
        for (index, digest) in (0..).zip(file.pieces()) {
            pieces.insert(digest, Piece { file, offset: index * Manifest::PIECE });
        }
    }
    let upload_piece = |(digest, Piece { file, offset }): &(Digest, Piece)| {
        if is_there(*digest)? {
            return Ok(());
        }
        let source = file.sums.sha256.and_then(|whole| contents.sources.get(&whole));
        let source = dir.join(source.with_context(|| format!("{} has no source", file.path))?);
        // A plan may be applied in another clone than the one that saved it.
        lfs::refuse_pointer(&source)?;
        let length = file.sums.size.unwrap_or(0).saturating_sub(*offset).min(Manifest::PIECE);
        let mut bytes = vec![0; length as usize];
        std::fs::File::open(&source)
            .and_then(|opened| opened.read_exact_at(&mut bytes, *offset))
            .with_context(|| format!("cannot read {}", source.display()))?;
        ensure!(
            Digest::of(&bytes) == *digest,
            "{} has changed since the release was compiled",
            source.display()
        );
        store.put_blob(&bytes)?;
        Ok(())
    };
    parallel::map(&Vec::from_iter(pieces), PARALLEL_UPLOADS, upload_piece).into_iter().collect()
}
