//! Stand-ins for modulefiles that were removed.
//!
//! Both module tools unload a module by evaluating the file that is at its path by then. So a shell
//! that loaded a modulefile can unload it only while something is there. A stand-in is the old
//! text behind a line that refuses to load. It is hidden, or it could become the default.

use std::collections::BTreeMap;

use crate::{
    Language, Node, Tree,
    forest::{is_modulefile, without_extension},
    generated,
    tree::{beneath, folders_of},
    version,
};

/// A modulefile that a tree no longer has.
pub struct Removed<'a> {
    /// Its path in the tree.
    pub path: &'a str,
    /// Its name, which is the end of that path without `.lua`.
    pub name: &'a str,
    pub bytes: &'a [u8],
}

const REFUSAL: &str = "This module has been removed. It can only be unloaded.";

impl Removed<'_> {
    fn language(&self) -> Language {
        Language::of(self.path)
    }

    fn stand_in(&self) -> Vec<u8> {
        let guard = match self.language() {
            Language::Lua => format!(
                "if mode() == \"load\" then LmodError(\"{REFUSAL}\") elseif mode() == \"spider\" then return end\n"
            ),
            // Lmod also runs a loaded Tcl file in load mode, when it checks dependencies.
            Language::Tcl => format!(
                "#%Module\nif {{[module-info mode load] && (![info exists env(LOADEDMODULES)] || [module-info name] ni [split $env(LOADEDMODULES) :])}} {{ error {{{REFUSAL}}} }}\n"
            ),
        };
        [guard.as_bytes(), self.bytes].concat()
    }

    /// Returns the line of an rc file that hides the stand-in. Environment Modules before 4.6
    /// cannot hide, and gets the newest of the `remaining` files as the default instead.
    fn hiding_line<T>(&self, remaining: &BTreeMap<String, T>) -> String {
        let name = self.name;
        if self.language() == Language::Lua {
            return format!("hide_version(\"{name}\")\n");
        }
        let folder = folders_of(self.path).next().unwrap_or_default();
        let versions = beneath(remaining, folder).map(|(path, _)| &path[folder.len() + 1..]);
        let newest = versions
            .filter(|version| {
                !version.starts_with('.') && !version.ends_with('~') && !version.contains('/')
            })
            .filter(|version| *version != "default" && crate::is_plain_path(version))
            .max_by_key(|version| version::sort_key(version));
        let fallback = match (folders_of(name).next(), newest) {
            (Some(base), Some(newest)) => format!("module-version {base}/{newest} default"),
            _ => String::new(),
        };
        format!(
            "if {{[catch {{hide-version {name}}}] && [catch {{module-hide {name}}}]}} {{{fallback}}}\n"
        )
    }
}

/// Returns a site's own tree with stand-ins, each hidden by an rc file at the top of its branch.
pub fn added_to(original: &Tree, removed: &[Removed]) -> Tree {
    let mut tree = original.clone();
    for file in removed {
        let stem = without_extension(file.path);
        let rc_name = if file.language() == Language::Lua { ".modulerc.lua" } else { ".modulerc" };
        let rc_path = format!("{}{rc_name}", stem.strip_suffix(file.name).unwrap_or_default());
        let rc_bytes = match tree.nodes.get(&rc_path) {
            Some(Node::File { bytes, .. }) => bytes.to_vec(),
            None if tree.has_room_for(&rc_path) => Vec::new(),
            // What cannot be hidden is better left out.
            _ => continue,
        };
        // A stand-in in Lua would take the place of a new modulefile of that name in Tcl.
        let is_replaced =
            [stem.to_owned(), format!("{stem}.lua")].iter().any(|path| {
                match original.nodes.get(path) {
                    Some(Node::File { bytes, .. }) => is_modulefile(path, Some(bytes)),
                    other => other.is_some(),
                }
            });
        if is_replaced || !tree.has_room_for(file.path) || !crate::is_plain_path(file.name) {
            continue;
        }
        // The site's own rules come after ours, so that they override them.
        let cookie = if file.language() == Language::Lua { "" } else { "#%Module\n" };
        let own_rules = rc_bytes.strip_prefix(cookie.as_bytes()).unwrap_or(&rc_bytes);
        let line = file.hiding_line(&original.nodes);
        tree.nodes
            .insert(rc_path, Node::file([cookie.as_bytes(), line.as_bytes(), own_rules].concat()));
        tree.nodes.insert(file.path.to_owned(), Node::file(file.stand_in()));
    }
    tree
}

/// Returns the files to add to a tree that softprov has generated, which has the `present` paths,
/// so that modules with these names can be unloaded.
pub fn for_generated<'n, T>(
    present: &BTreeMap<String, T>,
    names: impl IntoIterator<Item = &'n str>,
) -> Tree {
    let mut tree = Tree::default();
    let mut hiding = String::new();
    for name in names {
        let is_free = !present.contains_key(name)
            && folders_of(name).all(|folder| !present.contains_key(folder))
            && beneath(present, name).next().is_none();
        if is_free && tree.has_room_for(name) {
            let text = generated::only_unloading(name);
            let file = Removed { path: name, name, bytes: text.as_bytes() };
            hiding += &file.hiding_line(present);
            tree.nodes.insert(name.to_owned(), Node::file(file.stand_in()));
        }
    }
    if !hiding.is_empty() {
        tree.nodes.insert(generated::HIDING_FILE.into(), Node::file(hiding.into_bytes()));
    }
    tree
}
