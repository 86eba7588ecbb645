//! The list of a release's files. Its digest is the release's name.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt,
    str::FromStr,
};

use serde::{Deserialize, Serialize};

use super::{Arch, Digest, Invalid, Name, Span, Stored, TreeName, is_default};

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Manifest {
    pub files: BTreeMap<ReleasePath, Blob>,
    /// The release's architectures. Only the first release of softprov reads their digests.
    pub architectures: BTreeMap<Arch, Digest>,
    /// The site's own checks. They belong to the release, so that a new one is tried in beta too.
    #[serde(default, skip_serializing_if = "is_default")]
    pub checks: BTreeMap<String, Check>,
    /// The site's own modulefile trees. Each is packed into the file [`Self::tree_path`].
    #[serde(default, skip_serializing_if = "is_default")]
    pub trees: BTreeMap<Arch, BTreeMap<TreeName, TreeSettings>>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
pub struct TreeSettings {
    /// The path that users have in MODULEPATH, which the administrator makes a link to the tree.
    pub at: String,
    /// The folders of the tree that a login's MODULEPATH has. The empty path is the top.
    pub roots: Vec<String>,
    /// How long a host keeps a stand-in for a modulefile that was removed.
    pub keep_removed: Span,
}

impl TreeSettings {
    pub const USUAL_KEEP_REMOVED: Span = Span::days(30);
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Check {
    pub run: String,
    pub timeout: Span,
    pub keys: Vec<Name>,
    /// The architectures on which it runs. Empty means all.
    pub architectures: BTreeSet<Arch>,
}

impl Check {
    pub fn is_for(&self, arch: &Arch) -> bool {
        self.architectures.is_empty() || self.architectures.contains(arch)
    }
}

impl Stored for Manifest {
    const WHAT: &'static str = "release";
    const VERSION: u32 = 2;

    fn version(&self) -> u32 {
        if self.trees.is_empty() { 1 } else { 2 }
    }
}

impl Manifest {
    pub const DATABASE: &'static str = "sw.database";
    /// The XDSA definition file that lists an architecture's products, in that architecture's folder.
    pub const PRODUCTS: &'static str = "products.index";
    /// A product's file is stored in pieces of this size, so that none has to be held whole.
    pub const PIECE: u64 = 4 << 20;

    /// The folder, in that of an architecture, of the site's own modulefile trees.
    pub const TREES: &'static str = "modulefiles.d";

    pub fn tree_path(arch: &Arch, name: &TreeName) -> String {
        format!("{arch}/{}/{name}", Self::TREES)
    }

    /// If a file that a host holds is a packed tree, returns the tree's name.
    pub fn tree_in(name_on_host: &str) -> Option<&str> {
        name_on_host.strip_prefix(Self::TREES)?.strip_prefix('/')
    }

    /// Whether a file of the release is a packed tree.
    pub fn is_tree(path: &str) -> bool {
        path.split_once('/').is_some_and(|(_, name)| Self::tree_in(name).is_some())
    }

    /// The list of products of each architecture that has any.
    pub fn products(&self) -> impl Iterator<Item = (&Arch, Blob)> {
        self.architectures.keys().filter_map(|arch| {
            Some((arch, *self.files.get(&*format!("{arch}/{}", Self::PRODUCTS))?))
        })
    }

    pub fn has_products(&self, arch: &Arch) -> bool {
        self.products().any(|(own, _)| own == arch)
    }

    /// The files that a host of `arch` holds, with those of `ARCH/` at the top.
    pub fn files_on(&self, arch: &Arch) -> BTreeMap<&str, Blob> {
        let on_host = |path| match str::split_once(path, '/') {
            Some((folder, rest)) => (folder == &**arch).then_some(rest),
            None => Some(path),
        };
        self.files.iter().filter_map(|(path, blob)| Some((on_host(&*path.0)?, *blob))).collect()
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Blob {
    pub digest: Digest,
    pub size: u64,
}

impl Blob {
    pub fn of(bytes: &[u8]) -> Self {
        Self { digest: Digest::of(bytes), size: bytes.len() as u64 }
    }
}

/// A relative path that cannot lead out of the release's folder.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct ReleasePath(String);

impl ReleasePath {
    /// The file's name on a host, which is without the folder of its architecture.
    pub fn on_host(&self) -> Self {
        Self(self.0.split_once('/').map_or(&*self.0, |(_, name)| name).to_owned())
    }
}

impl FromStr for ReleasePath {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let is_safe = |part: &str| {
            part.parse::<Name>().is_ok()
                && !part.starts_with(['-', '@'])
                && (!part.starts_with('.') || part == ".modulerc")
        };
        if !text.split('/').all(is_safe) {
            let rule = "it could lead outside the release's folder";
            return Err(Invalid::new(text, "path in a release", rule));
        }
        Ok(Self(text.to_owned()))
    }
}

impl std::borrow::Borrow<str> for ReleasePath {
    fn borrow(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for ReleasePath {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.pad(&self.0)
    }
}

stored_as_text!(ReleasePath);
