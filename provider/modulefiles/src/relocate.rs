//! Moving a tree to another path. The modulefiles of a hierarchy name its branches by their absolute
//! paths, so in a copy that is not rewritten, a compiler would open the branch of the original.

use memchr::memmem;
use serde::{Deserialize, Serialize};

use crate::{Node, Tree};

/// A tree's path, and where the copy is.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Move {
    pub from: String,
    pub to: String,
}

fn is_path_character(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || b"/._+-@".contains(&byte) || !byte.is_ascii()
}

/// Whether a path means the same in Lua, in Tcl and in MODULEPATH, with or without quotes.
pub fn is_plain_path(path: &str) -> bool {
    path.bytes().all(is_path_character)
}

pub(crate) fn contains(bytes: &[u8], text: &str) -> bool {
    memmem::find(bytes, text.as_bytes()).is_some()
}

/// Whether a text may change MODULEPATH.
pub(crate) fn mentions_module_path(bytes: &[u8]) -> bool {
    let has_use = |at: usize| {
        let rest = bytes[at + "module".len()..].trim_ascii_start();
        [&b"use "[..], b"use\t", b"unuse"].iter().any(|verb| rest.starts_with(verb))
    };
    contains(bytes, "MODULEPATH") || memmem::find_iter(bytes, "module").any(has_use)
}

/// Returns the words of a text that could be paths, each with its offset.
pub(crate) fn paths_in(bytes: &[u8]) -> impl Iterator<Item = (usize, &str)> {
    let mut offset = 0;
    bytes.split(|byte| !is_path_character(*byte)).filter_map(move |word| {
        let start = offset;
        offset += word.len() + 1;
        // After `${root}`, a slash starts no path.
        let is_absolute = word.starts_with(b"/") && !bytes[..start].ends_with(b"}");
        if is_absolute { Some((start, str::from_utf8(word).ok()?)) } else { None }
    })
}

/// Returns the part of `path` after `folder`, which is empty or starts with a slash.
pub(crate) fn strip_folder<'p>(path: &'p str, folder: &str) -> Option<&'p str> {
    path.strip_prefix(folder).filter(|rest| rest.is_empty() || rest.starts_with('/'))
}

impl Move {
    /// Returns where a path is after the moves, or `None` if none of them applies to it.
    pub fn apply(moves: &[Self], path: &str) -> Option<String> {
        let applying = moves.iter().filter_map(|one| Some((one, strip_folder(path, &one.from)?)));
        applying.min_by_key(|(_, rest)| rest.len()).map(|(one, rest)| format!("{}{rest}", one.to))
    }
}

fn with_paths_moved(line: &[u8], moves: &[Move]) -> Vec<u8> {
    let mut moved = Vec::new();
    let mut copied = 0;
    for (start, path) in paths_in(line) {
        if let Some(new) = Move::apply(moves, path) {
            moved.extend(&line[copied..start]);
            moved.extend(new.as_bytes());
            copied = start + path.len();
        }
    }
    moved.extend(&line[copied..]);
    moved
}

/// Moves the paths in the MODULEPATH lines. If those have none, the file has put the path in a
/// variable first, and so the paths in all lines are moved.
fn relocated_text(bytes: &[u8], moves: &[Move]) -> Vec<u8> {
    let mut moved = Vec::new();
    for line in bytes.split_inclusive(|byte| *byte == b'\n') {
        if mentions_module_path(line) {
            moved.extend(with_paths_moved(line, moves));
        } else {
            moved.extend(line);
        }
    }
    if moved == bytes { with_paths_moved(bytes, moves) } else { moved }
}

impl Tree {
    /// Returns the tree with the moves made in its MODULEPATH lines and its absolute links.
    pub fn relocated(&self, moves: &[Move]) -> Self {
        let mut tree = self.clone();
        for node in tree.nodes.values_mut() {
            match node {
                Node::Link(target) => {
                    if let Some(moved) = Move::apply(moves, target) {
                        *target = moved;
                    }
                }
                Node::File { bytes, .. } if mentions_module_path(bytes) => {
                    *bytes = relocated_text(bytes, moves).into();
                }
                Node::File { .. } => {}
            }
        }
        tree
    }
}

#[test]
fn only_whole_prefixes_in_the_lines_for_module_path_are_moved() {
    let moves = [Move { from: "/apps/all".into(), to: "/beta".into() }];
    let moved = |text: &str| String::from_utf8(relocated_text(text.as_bytes(), &moves)).unwrap();
    assert_eq!(
        moved(
            "setenv A /apps/all\nmodule  use /apps/all/gcc /apps/allx /x/apps/all ${x}/apps/all\n"
        ),
        "setenv A /apps/all\nmodule  use /beta/gcc /apps/allx /x/apps/all ${x}/apps/all\n"
    );
    assert_eq!(
        moved("local top = \"/apps/all\"\r\nprepend_path(\"MODULEPATH\", top)"),
        "local top = \"/beta\"\r\nprepend_path(\"MODULEPATH\", top)"
    );
}
