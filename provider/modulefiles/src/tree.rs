//! A folder of modulefiles in memory, on disk, and packed into one file of a release.
//!
//! The packed form is [`MAGIC`], and then for each file or link in the order of their paths: a
//! letter for its kind, its path, a NUL, the length of its contents in decimal, a NUL, and the contents.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs::{self, Permissions},
    os::unix::fs::{PermissionsExt, symlink},
    path::Path,
    sync::Arc,
};

use anyhow::{Context, Result, bail, ensure};
use softprov_system::disk::{self, Found, MIB, Readers};

const MAGIC: &[u8] = b"softprov tree 1\n";
const LARGEST_FILE: u64 = 16 * MIB;
const LARGEST_TREE: u64 = 512 * MIB;
/// Environment Modules would load old texts from a stale `.modulecache`.
const NEVER_CARRIED: [&str; 4] = [".git", ".hg", ".svn", ".modulecache"];

#[derive(Debug, Clone, PartialEq)]
pub enum Node {
    File { bytes: Arc<[u8]>, is_executable: bool },
    Link(String),
}

/// Files and links by their relative paths. A folder exists only if something is in it.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Tree {
    pub nodes: BTreeMap<String, Node>,
}

/// Returns the folders that a relative path lies in, innermost first.
pub(crate) fn folders_of(path: &str) -> impl Iterator<Item = &str> {
    path.rmatch_indices('/').map(|(at, _)| &path[..at])
}

/// Returns the entries whose paths are beneath a folder.
pub(crate) fn beneath<'m, T>(
    map: &'m BTreeMap<String, T>,
    folder: &str,
) -> impl Iterator<Item = (&'m String, &'m T)> + use<'m, T> {
    // `0` is the character after `/`.
    map.range(format!("{folder}/")..format!("{folder}0"))
}

impl Node {
    pub fn file(bytes: impl Into<Arc<[u8]>>) -> Self {
        Self::File { bytes: bytes.into(), is_executable: false }
    }

    fn is_at(&self, path: &Path, found: &Found) -> bool {
        match self {
            Self::Link(target) => found.link.as_ref() == Some(target),
            Self::File { bytes, is_executable } => {
                let mode = if *is_executable { 0o755 } else { 0o644 };
                found.metadata.is_file()
                    && found.metadata.permissions().mode() & 0o755 == mode
                    && disk::holds(path, bytes)
            }
        }
    }

    /// Replaces what is at the path atomically.
    fn write_to(&self, path: &Path) -> Result<()> {
        let failure = || format!("cannot write {}", path.display());
        match self {
            Self::Link(target) => {
                let unfinished = disk::unfinished_beside(path);
                disk::remove(&unfinished)?;
                symlink(target, &unfinished)
                    .and_then(|()| fs::rename(&unfinished, path))
                    .with_context(failure)
            }
            Self::File { bytes, is_executable } => {
                disk::replace_unsynced(path, bytes, Readers::Everyone)?;
                if *is_executable {
                    fs::set_permissions(path, Permissions::from_mode(0o755))
                        .with_context(failure)?;
                }
                Ok(())
            }
        }
    }
}

impl Tree {
    /// Reads a folder. Links are kept, and not followed.
    pub fn read(folder: &Path) -> Result<Self> {
        let all = disk::walk_except(folder, &NEVER_CARRIED)?;
        let size: u64 = all
            .iter()
            .filter(|found| found.metadata.is_file())
            .map(|found| found.metadata.len())
            .sum();
        ensure!(
            size <= LARGEST_TREE,
            "{} has more than the limit of {} MiB",
            folder.display(),
            LARGEST_TREE / MIB
        );
        let mut nodes = BTreeMap::new();
        for Found { path, metadata, link } in all {
            let node = match link {
                Some(target) => Node::Link(target),
                None if metadata.is_dir() => continue,
                None if metadata.is_file() => Node::File {
                    bytes: disk::read(&folder.join(&path), LARGEST_FILE)?.into(),
                    is_executable: metadata.permissions().mode() & 0o100 != 0,
                },
                None => {
                    bail!("{} is neither a file, a folder nor a link", folder.join(path).display())
                }
            };
            nodes.insert(path, node);
        }
        Ok(Self { nodes })
    }

    /// How many of its files are modulefiles. Links are not counted.
    pub fn count_modulefiles(&self) -> usize {
        let is_one = |(path, node): &(&String, &Node)| matches!(node, Node::File { bytes, .. } if crate::forest::is_modulefile(path, Some(bytes)));
        self.nodes.iter().filter(is_one).count()
    }

    /// Whether a file could be added at this path.
    pub fn has_room_for(&self, path: &str) -> bool {
        !self.nodes.contains_key(path)
            && folders_of(path).all(|folder| !self.nodes.contains_key(folder))
            && beneath(&self.nodes, path).next().is_none()
    }

    pub fn pack(&self) -> Vec<u8> {
        let mut packed = MAGIC.to_vec();
        for (path, node) in &self.nodes {
            let (kind, contents) = match node {
                Node::File { bytes, is_executable: false } => ('f', &bytes[..]),
                Node::File { bytes, is_executable: true } => ('x', &bytes[..]),
                Node::Link(target) => ('l', target.as_bytes()),
            };
            packed.extend(format!("{kind}{path}\0{}\0", contents.len()).as_bytes());
            packed.extend(contents);
        }
        packed
    }

    /// Refuses a path that leads out of the tree or through a link, so a tree is safe to write.
    pub fn unpack(packed: &[u8]) -> Result<Self> {
        const DAMAGED: &str = "a modulefile tree of the release is damaged";
        let mut rest = packed.strip_prefix(MAGIC).context(DAMAGED)?;
        let mut tree = Self::default();
        while let Some((kind, entry)) = rest.split_first() {
            let mut fields = entry.splitn(3, |byte| *byte == 0);
            let mut text = || str::from_utf8(fields.next()?).ok();
            let path = text().context(DAMAGED)?;
            let length = text().and_then(|digits| digits.parse().ok()).context(DAMAGED)?;
            let contents;
            (contents, rest) =
                fields.next().and_then(|tail| tail.split_at_checked(length)).context(DAMAGED)?;
            let node = match kind {
                b'f' | b'x' => Node::File { bytes: contents.into(), is_executable: *kind == b'x' },
                b'l' => Node::Link(str::from_utf8(contents).context(DAMAGED)?.to_owned()),
                _ => bail!(DAMAGED),
            };
            let stays_inside = path.split('/').all(|part| !["", ".", ".."].contains(&part));
            ensure!(stays_inside && tree.has_room_for(path), DAMAGED);
            tree.nodes.insert(path.to_owned(), node);
        }
        Ok(tree)
    }

    /// Makes a folder hold this tree, readable by everyone, and returns how many files that
    /// changed. Whatever else is there is removed, unless `is_foreign` claims it. Nothing is
    /// written through a link.
    pub fn write(&self, folder: &Path, is_foreign: impl Fn(&str) -> bool) -> Result<usize> {
        self.write_sharing(folder, None, is_foreign)
    }

    /// Returns the paths of the nodes that a folder has intact.
    fn intact_in(&self, folder: &Path) -> Result<BTreeSet<String>> {
        let is_intact = |found: &Found| {
            let node = self.nodes.get(&found.path);
            node.is_some_and(|node| node.is_at(&folder.join(&found.path), found))
        };
        Ok(disk::walk(folder)?.into_iter().filter(is_intact).map(|found| found.path).collect())
    }

    fn write_sharing(
        &self,
        folder: &Path,
        earlier: Option<&Path>,
        is_foreign: impl Fn(&str) -> bool,
    ) -> Result<usize> {
        disk::create_public_dir(folder)?;
        disk::make_public(folder)?;
        let folders: BTreeSet<_> = self.nodes.keys().flat_map(|path| folders_of(path)).collect();
        let mut intact = BTreeSet::new();
        let mut changed = 0;
        // In reverse, so that a folder comes after its contents.
        for found in disk::walk(folder)?.into_iter().rev() {
            let path = folder.join(&found.path);
            if found.metadata.is_dir() {
                // A folder that has foreign files stays.
                if folders.contains(&*found.path) || fs::remove_dir(&path).is_err() {
                    disk::make_public(&path)?;
                }
            } else if let Some(node) = self.nodes.get(&found.path) {
                if node.is_at(&path, &found) {
                    intact.insert(found.path);
                }
            } else if !is_foreign(&found.path) {
                disk::remove(&path)?;
                changed += 1;
            } else if folders.contains(&*found.path) {
                bail!("{} is in the way of a folder: move it away", path.display());
            }
        }
        // An earlier tree that cannot be read only means that everything is written.
        let earlier = earlier.filter(|_| intact.len() < self.nodes.len());
        let shared = earlier.and_then(|earlier| self.intact_in(earlier).ok()).unwrap_or_default();
        for (name, node) in self.nodes.iter().filter(|(name, _)| !intact.contains(*name)) {
            let path = folder.join(name);
            disk::create_public_dir(disk::parent(&path))?;
            let original = earlier.filter(|_| shared.contains(name)).map(|top| top.join(name));
            if !original.is_some_and(|original| disk::try_hard_link(&original, &path)) {
                node.write_to(&path)?;
            }
            changed += 1;
        }
        Ok(changed)
    }

    /// Like [`Self::write`], and what has changed survives a crash. One flush of the file system
    /// costs far less than one for each of thousands of files. A file that the folder `earlier` has
    /// too is linked to that, and not written.
    pub fn write_durably(
        &self,
        folder: &Path,
        earlier: Option<&Path>,
        is_foreign: impl Fn(&str) -> bool,
    ) -> Result<()> {
        if self.write_sharing(folder, earlier, is_foreign)? > 0 {
            disk::sync_file_system(folder)?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use softprov_core::arbitrary;

    use super::*;

    fn tree() -> impl Strategy<Value = Tree> {
        let node = prop_oneof![
            (prop::collection::vec(any::<u8>(), 0..9), any::<bool>()).prop_map(
                |(bytes, is_executable)| Node::File { bytes: bytes.into(), is_executable }
            ),
            "(/|\\.\\./)?[ab]".prop_map(Node::Link),
        ];
        prop::collection::vec(("(a|b|\\.é )(/[ab]){0,2}", node), 0..8).prop_map(|nodes| {
            let mut tree = Tree::default();
            for (path, node) in nodes {
                if tree.has_room_for(&path) {
                    tree.nodes.insert(path, node);
                }
            }
            tree
        })
    }

    proptest! {
        #![proptest_config(arbitrary::seeded(100))]

        #[test]
        fn a_tree_survives_packing_and_replaces_any_other_on_disk(first in tree(), second in tree()) {
            prop_assert_eq!(&Tree::unpack(&second.pack()).unwrap(), &second);
            let folder = tempfile::tempdir().unwrap();
            first.write(folder.path(), |_| false).unwrap();
            second.write(folder.path(), |_| false).unwrap();
            prop_assert_eq!(&Tree::read(folder.path()).unwrap(), &second);
            prop_assert_eq!(second.write(folder.path(), |_| false).unwrap(), 0);

            let other = tempfile::tempdir().unwrap();
            first.write_sharing(other.path(), Some(folder.path()), |_| false).unwrap();
            prop_assert_eq!(&Tree::read(other.path()).unwrap(), &first);
            prop_assert_eq!(&Tree::read(folder.path()).unwrap(), &second);
        }
    }

    #[test]
    fn a_path_that_leads_out_of_the_tree_or_through_a_link_is_refused() {
        for entries in
            ["f../a|0|", "f/a|0|", "fa//b|0|", "la|4|/etcfa/b|0|", "fa/b|0|la|1|/", "fa|2|x"]
        {
            let packed = [MAGIC, entries.replace('|', "\0").as_bytes()].concat();
            assert!(Tree::unpack(&packed).is_err(), "{entries}");
        }
    }
}
