//! The layout of a host's ROOT, and which releases it holds. `docs/rollout.md` lists the files.

use std::{
    fs,
    path::{Path, PathBuf},
};

use anyhow::Result;
use softprov_core::model::{Arch, Digest, Manifest, StageName, Stored, Time, TreeName};
use softprov_system::disk::{self, MIB, Readers};

pub const RELEASES: &str = "releases";
pub const STAGES: &str = "stages";
pub const CURRENT: &str = "current";
pub const FILES: &str = "files";
/// Empty files, named by the stamps of the release's `sw.database`, which a shell can test for.
pub const STAMPS: &str = "stamps";
pub const MANIFEST: &str = "manifest.json";
/// Has a line `STAGE PRODUCT` for each product of another stage that is not on this host.
pub const LACKING: &str = "lacking";
/// The site's whole list of hosts, which a host keeps if it is long.
pub const ALL_HOSTS: &str = "all-hosts.json";
/// The copy of softprov that a host has if users cannot run the original.
pub const BINARY: &str = "bin/softprov";

/// The folder, in that of a release, for its modulefile trees as they were fetched.
const PACKED_TREES: &str = "packed";
/// The file, in the folder of a release, with what the sandbox found in its trees.
pub const TREE_FACTS: &str = "tree-facts.json";

/// Whether a path is a link to a modulefile tree in some ROOT. On shared storage one link serves
/// many hosts, so it does not matter whose ROOT that is, or whether this machine has it.
pub fn is_link_to_tree(path: &Path, tree: &TreeName) -> bool {
    fs::read_link(path).is_ok_and(|target| {
        target.ends_with(Path::new(CURRENT).join(Manifest::TREES).join(&**tree))
    })
}

/// The folder, in that of a release, for what only the users of one stage get. Paths in a tree are
/// absolute, and a release can be in several stages, so each stage needs its own copy.
pub fn view_folder(stage: &StageName) -> String {
    format!("as-{stage}")
}

#[derive(Debug, Clone)]
pub struct Root(pub PathBuf);

/// A release as unpacked for one architecture.
#[derive(Debug, Clone, PartialEq)]
pub struct Unpacked {
    pub release: Digest,
    pub arch: Arch,
}

impl Unpacked {
    pub fn folder(&self) -> String {
        format!("{}.{}", self.release, self.arch)
    }

    /// Parses the name of a release's folder.
    pub fn in_folder(name: &str) -> Option<Self> {
        let (release, arch) = name.split_once('.')?;
        Some(Self { release: release.parse().ok()?, arch: arch.parse().ok()? })
    }
}

/// Returns where a release's folder has one of its files.
pub fn file_in(folder: &Path, path: &str) -> PathBuf {
    match Manifest::tree_in(path) {
        Some(tree) => folder.join(PACKED_TREES).join(tree),
        None => folder.join(FILES).join(path),
    }
}

impl Root {
    pub fn join(&self, path: impl AsRef<Path>) -> PathBuf {
        self.0.join(path)
    }

    pub fn folder(&self, unpacked: &Unpacked) -> PathBuf {
        self.join(RELEASES).join(unpacked.folder())
    }

    pub fn file(&self, unpacked: &Unpacked, path: &str) -> PathBuf {
        file_in(&self.folder(unpacked), path)
    }

    pub fn database_of(&self, stage: &StageName) -> PathBuf {
        self.join(STAGES).join(&**stage).join(FILES).join(Manifest::DATABASE)
    }

    /// Returns the release that a link under ROOT leads to, or `None` if there is no such link.
    pub fn linked(&self, link: &Path) -> Result<Option<Unpacked>> {
        match fs::read_link(link) {
            Ok(target) => Ok(target.iter().find_map(|part| Unpacked::in_folder(part.to_str()?))),
            // The second is the answer for anything but a link.
            Err(error)
                if matches!(
                    error.kind(),
                    std::io::ErrorKind::NotFound | std::io::ErrorKind::InvalidInput
                ) =>
            {
                Ok(None)
            }
            Err(error) => {
                Err(anyhow::Error::new(error).context(format!("cannot read {}", link.display())))
            }
        }
    }

    pub fn current(&self) -> Result<Option<Unpacked>> {
        self.linked(&self.join(CURRENT))
    }

    /// Returns when the host switched to its current release.
    pub fn since(&self) -> Option<Time> {
        self.join(CURRENT).symlink_metadata().ok()?.modified().ok().map(Time::from)
    }

    /// Returns the bytes of a release's manifest, or `None` if it is missing or damaged.
    pub fn manifest(&self, unpacked: &Unpacked) -> Option<Vec<u8>> {
        let bytes = disk::read(&self.folder(unpacked).join(MANIFEST), 512 * MIB).ok()?;
        (Digest::of(&bytes) == unpacked.release).then_some(bytes)
    }

    pub fn parsed_manifest(&self, unpacked: &Unpacked) -> Option<Manifest> {
        Manifest::from_bytes(&self.manifest(unpacked)?).ok()
    }

    /// Records the pairs of stage and product that [`Self::missing_products`] reads.
    pub fn save_missing_products(&self, products: &[(String, String)]) -> Result<()> {
        let lines: String =
            products.iter().map(|(stage, product)| format!("{stage} {product}\n")).collect();
        if lines.is_empty() {
            disk::remove(&self.join(LACKING))
        } else {
            disk::update(&self.join(LACKING), lines.as_bytes(), Readers::Everyone)
        }
    }

    /// Returns the products of a stage that are not on this host.
    pub fn missing_products(&self, stage: &StageName) -> Result<Vec<String>> {
        let bytes = disk::read_if_present(&self.join(LACKING), 16 * MIB)?.unwrap_or_default();
        Ok(String::from_utf8_lossy(&bytes)
            .lines()
            .filter_map(|line| Some(line.strip_prefix(&**stage)?.strip_prefix(' ')?.into()))
            .collect())
    }
}
