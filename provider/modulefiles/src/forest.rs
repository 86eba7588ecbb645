//! All the trees that one architecture has: what their modulefiles are called, and which are the
//! defaults. Nothing here runs a modulefile, so hosts use it too.
//!
//! A *path* here starts with the name of its tree, as in `apps/Core/gcc/13.lua`. A *branch* is a
//! folder that can be in MODULEPATH: one of a tree's roots, or one that a modulefile *opens*. A
//! modulefile's *name* is its path from its branch, without `.lua`.

use std::{
    collections::{BTreeMap, BTreeSet, btree_map::Entry},
    sync::Arc,
};

use anyhow::{Context, Result};
use softprov_core::model::{Arch, Blob, Digest, Manifest, TreeName, TreeSettings};

use crate::{
    Node, Tree,
    rc::{self, Rule},
    relocate::{mentions_module_path, paths_in, strip_folder},
    tree::{beneath, folders_of},
    version,
};

/// As many links as Linux follows in one path. Aliases get the same limit.
const MOST_LINKS: usize = 40;

/// A tree with its place on a host.
#[derive(Debug, Clone, PartialEq)]
pub struct Placed {
    pub settings: TreeSettings,
    pub tree: Arc<Tree>,
}

/// The trees of each architecture that has any.
pub type Trees = BTreeMap<Arch, BTreeMap<TreeName, Placed>>;

/// Reads the trees that a manifest lists. `read` gives a packed tree by its architecture and name.
pub fn unpack_trees(
    manifest: &Manifest,
    only_arch: Option<&Arch>,
    read: impl Fn(&Arch, &TreeName, Blob) -> Result<Arc<Vec<u8>>>,
) -> Result<Trees> {
    let mut unpacked: BTreeMap<Digest, Arc<Tree>> = BTreeMap::new();
    let mut trees = Trees::new();
    for (arch, own) in
        manifest.trees.iter().filter(|(arch, _)| only_arch.is_none_or(|only| only == *arch))
    {
        for (name, settings) in own {
            let blob = manifest.files.get(&*Manifest::tree_path(arch, name));
            let blob =
                *blob.with_context(|| format!("the release lacks its modulefile tree {name}"))?;
            let tree = match unpacked.entry(blob.digest) {
                Entry::Occupied(known) => known.get().clone(),
                Entry::Vacant(place) => {
                    place.insert(Tree::unpack(&read(arch, name, blob)?)?.into()).clone()
                }
            };
            trees
                .entry(arch.clone())
                .or_default()
                .insert(name.clone(), Placed { settings: settings.clone(), tree });
        }
    }
    Ok(trees)
}

/// Returns the trees of one architecture, which may be none.
pub fn trees_on<'t>(trees: &'t Trees, arch: &Arch) -> &'t BTreeMap<TreeName, Placed> {
    static NONE: BTreeMap<TreeName, Placed> = BTreeMap::new();
    trees.get(arch).unwrap_or(&NONE)
}

/// For each modulefile that opens branches, those branches.
pub type Openings = BTreeMap<String, BTreeSet<String>>;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Language {
    Lua,
    Tcl,
}

impl Language {
    pub fn of(path: &str) -> Self {
        if path.ends_with(".lua") { Self::Lua } else { Self::Tcl }
    }
}

/// One modulefile or rc file, with what it knows of itself when it runs.
#[derive(Debug, Clone)]
pub struct Modulefile<'a> {
    /// Its absolute path on a host.
    pub location: String,
    pub name: String,
    /// `None` if it is a link that leads out of the trees.
    pub bytes: Option<&'a [u8]>,
}

pub struct Forest<'a> {
    pub trees: &'a BTreeMap<TreeName, Placed>,
    /// The contents of each modulefile, with links followed. It is `None` if one leads out of the trees.
    pub modulefiles: BTreeMap<String, Option<&'a [u8]>>,
    pub rc_files: BTreeMap<String, &'a [u8]>,
    pub roots: Vec<String>,
    pub openings: Openings,
    /// For each branch that is opened, the first modulefile that does so.
    openers: BTreeMap<String, String>,
    /// For each folder, what an rc file or a link names as its default.
    named_defaults: BTreeMap<String, String>,
    /// For each alias, as a path, the name that it stands for.
    aliases: BTreeMap<String, String>,
    hidden: BTreeSet<String>,
}

/// Where a link leads.
enum Target<'a> {
    File(&'a [u8]),
    /// A folder, or nothing.
    Path(String),
    Outside,
}

fn last_part(path: &str) -> &str {
    path.rsplit('/').next().unwrap_or(path)
}

pub fn without_extension(path: &str) -> &str {
    path.strip_suffix(".lua").unwrap_or(path)
}

/// Whether the module tools take a file for a modulefile. Without its bytes, only its name can tell.
pub(crate) fn is_modulefile(path: &str, bytes: Option<&[u8]>) -> bool {
    let name = last_part(path);
    let is_backup = name.ends_with(['~', '#']) || name.starts_with(".#");
    let has_cookie = bytes.is_none_or(|bytes| bytes.starts_with(b"#%Module"));
    !is_backup && !rc::NAMES.contains(&name) && (Language::of(path) == Language::Lua || has_cookie)
}

impl<'a> Forest<'a> {
    /// `openings` has what the sandbox found. The branches that files name literally are added to it.
    pub fn new(trees: &'a BTreeMap<TreeName, Placed>, openings: &Openings) -> Self {
        let mut forest = Self {
            trees,
            modulefiles: BTreeMap::new(),
            rc_files: BTreeMap::new(),
            roots: Vec::new(),
            openings: Openings::new(),
            openers: BTreeMap::new(),
            named_defaults: BTreeMap::new(),
            aliases: BTreeMap::new(),
            hidden: BTreeSet::new(),
        };
        for (name, Placed { settings, tree }) in trees {
            let in_tree = |root: &String| format!("{name}/{root}").trim_end_matches('/').to_owned();
            forest.roots.extend(settings.roots.iter().map(in_tree));
            for (path, node) in &tree.nodes {
                forest.add(format!("{name}/{path}"), node);
            }
        }
        forest.openings = forest.literal_openings();
        forest.add_openings(openings);
        forest
    }

    fn add(&mut self, path: String, node: &'a Node) {
        let target = match node {
            Node::File { bytes, .. } => return self.add_file(path, Some(bytes)),
            Node::Link(target) => target,
        };
        if let Some(folder) = path.strip_suffix("/default") {
            let version = without_extension(last_part(target.trim_end_matches('/')));
            self.named_defaults.insert(folder.to_owned(), format!("{folder}/{version}"));
            return;
        }
        match self.follow(&path) {
            Target::File(bytes) => self.add_file(path, Some(bytes)),
            Target::Outside => self.add_file(path, None),
            // A link to a folder gives its files a second name. Links to folders within it are not followed.
            Target::Path(folder) => {
                let (name, inner) = folder.split_once('/').unwrap_or((&folder, ""));
                let Some(placed) = self.trees.get(name) else { return };
                for (own, _) in beneath(&placed.tree.nodes, inner) {
                    if let Target::File(bytes) = self.follow(&format!("{name}/{own}"))
                        && last_part(own) != "default"
                    {
                        self.add_file(format!("{path}{}", &own[inner.len()..]), Some(bytes));
                    }
                }
            }
        }
    }

    fn add_file(&mut self, path: String, bytes: Option<&'a [u8]>) {
        if is_modulefile(&path, bytes) {
            self.modulefiles.insert(path, bytes);
        } else if let Some(bytes) = bytes
            && rc::NAMES.contains(&last_part(&path))
        {
            self.rc_files.insert(path, bytes);
        }
    }

    fn node(&self, path: &str) -> Option<&'a Node> {
        let (name, inner) = path.split_once('/')?;
        self.trees.get(name)?.tree.nodes.get(inner)
    }

    /// Follows a path one part at a time, as a host would.
    fn follow(&self, path: &str) -> Target<'a> {
        let mut pending: Vec<String> = path.rsplit('/').map(Into::into).collect();
        let mut reached: Vec<String> = Vec::new();
        let mut links = 0;
        while let Some(part) = pending.pop() {
            match &*part {
                "" | "." => continue,
                ".." if reached.len() <= 1 => return Target::Outside,
                ".." => _ = reached.pop(),
                _ => reached.push(part),
            }
            let Some(Node::Link(target)) = self.node(&reached.join("/")) else { continue };
            links += 1;
            reached.pop();
            let target = match self.path_of(target) {
                _ if links > MOST_LINKS => return Target::Path(String::new()),
                Some(inside) => {
                    reached.clear();
                    inside
                }
                None if target.starts_with('/') => return Target::Outside,
                None => target.clone(),
            };
            pending.extend(target.rsplit('/').map(Into::into));
        }
        let path = reached.join("/");
        match self.node(&path) {
            Some(Node::File { bytes, .. }) => Target::File(bytes),
            _ => Target::Path(path),
        }
    }

    /// Returns the path of what is at an absolute location on a host, if that is in one of the trees.
    pub fn path_of(&self, location: &str) -> Option<String> {
        let inside = self.trees.iter().filter_map(|(name, placed)| {
            Some((name, strip_folder(location.trim_end_matches('/'), &placed.settings.at)?))
        });
        inside.min_by_key(|(_, rest)| rest.len()).map(|(name, rest)| format!("{name}{rest}"))
    }

    /// Returns where a host has what is at a path.
    pub fn location_of(&self, path: &str) -> String {
        let name = path.split('/').next().unwrap_or(path);
        format!("{}{}", self.trees[name].settings.at, &path[name.len()..])
    }

    pub fn has_modulefiles_in(&self, folder: &str) -> bool {
        beneath(&self.modulefiles, folder).next().is_some()
    }

    /// The modulefiles that may open a branch.
    pub fn possible_openers(&self) -> impl Iterator<Item = (&String, &'a [u8])> {
        let with_bytes =
            self.modulefiles.iter().filter_map(|(path, bytes)| Some((path, (*bytes)?)));
        with_bytes.filter(|(_, bytes)| mentions_module_path(bytes))
    }

    fn literal_openings(&self) -> Openings {
        let mut openings = Openings::new();
        for (path, bytes) in self.possible_openers() {
            for line in bytes.split(|byte| *byte == b'\n').filter(|line| mentions_module_path(line))
            {
                for branch in paths_in(line).filter_map(|(_, location)| self.path_of(location)) {
                    // A line may name only the start of a branch that it puts together.
                    if line.windows(4).all(|text| text != b"Join" && text != b"join") {
                        openings.entry(path.clone()).or_default().insert(branch);
                    }
                }
            }
        }
        openings
    }

    /// Adds branches that modulefiles open. That can change names, so the rc files are read again.
    pub fn add_openings(&mut self, openings: &Openings) {
        for (path, branches) in openings {
            self.openings.entry(path.clone()).or_default().extend(branches.iter().cloned());
        }
        self.openers.clear();
        for (path, branches) in &self.openings {
            for branch in branches {
                self.openers.entry(branch.clone()).or_insert_with(|| path.clone());
            }
        }
        self.read_rc_files();
    }

    fn read_rc_files(&mut self) {
        let mut files: Vec<_> =
            self.rc_files.iter().map(|(path, bytes)| (path.clone(), *bytes)).collect();
        files.sort_by_key(|(path, _)| {
            (path.matches('/').count(), rc::NAMES.iter().position(|name| *name == last_part(path)))
        });
        self.aliases.clear();
        self.hidden.clear();
        for (path, bytes) in files {
            let folder = folders_of(&path).next().unwrap_or_default();
            let branch = self.branch_of(&path).to_owned();
            let path_of = |module: &str| match module.trim_start_matches('.').strip_prefix('/') {
                Some(version) => format!("{folder}/{version}"),
                None => format!("{branch}/{module}"),
            };
            for rule in rc::read(bytes) {
                match rule {
                    Rule::Default(module) => {
                        let module = path_of(&module);
                        let owner = folders_of(&module).next().unwrap_or_default().to_owned();
                        // A link called `default` overrides every rc file.
                        if !matches!(self.node(&format!("{owner}/default")), Some(Node::Link(_))) {
                            self.named_defaults.insert(owner, module);
                        }
                    }
                    Rule::OtherVersion { module, version } => {
                        let module = path_of(&module);
                        let owner = folders_of(&module).next().unwrap_or_default();
                        let name = module.get(branch.len() + 1..).unwrap_or_default();
                        self.aliases.insert(format!("{owner}/{version}"), name.to_owned());
                    }
                    Rule::Alias { alias, module } => {
                        _ = self.aliases.insert(path_of(&alias), module)
                    }
                    Rule::Hide(module) => _ = self.hidden.insert(path_of(&module)),
                }
            }
        }
    }

    pub fn is_branch(&self, folder: &str) -> bool {
        self.openers.contains_key(folder) || self.roots.iter().any(|root| root == folder)
    }

    /// Returns the innermost branch that a file is in. If none is known, the file is taken to be
    /// called `NAME/VERSION`.
    pub fn branch_of<'p>(&self, path: &'p str) -> &'p str {
        let known = folders_of(path).find(|folder| self.is_branch(folder));
        known.or_else(|| folders_of(path).take(2).last()).unwrap_or(path)
    }

    /// Returns the name of a modulefile, or of a folder of versions.
    pub fn name_of<'p>(&self, path: &'p str) -> &'p str {
        without_extension(path.get(self.branch_of(path).len() + 1..).unwrap_or(path))
    }

    /// Returns the modulefile or rc file at a path.
    pub fn file(&self, path: &str) -> Option<Modulefile<'a>> {
        let bytes = self
            .modulefiles
            .get(path)
            .copied()
            .or_else(|| Some(Some(*self.rc_files.get(path)?)))?;
        Some(Modulefile {
            location: self.location_of(path),
            name: self.name_of(path).into(),
            bytes,
        })
    }

    /// Returns the path that a modulefile has here, in either language. Lmod prefers Lua.
    pub fn counterpart(&self, path: &str) -> Option<&str> {
        let stem = without_extension(path);
        let found = [format!("{stem}.lua"), stem.to_owned()]
            .into_iter()
            .find_map(|path| self.modulefiles.get_key_value(&path));
        found.map(|(path, _)| &**path)
    }

    /// Returns each modulefile that is new or has another text, with its path in `before`. A tree
    /// that `before` lacks is left out, since its files are as they were before softprov had them.
    pub fn changed_since<'b>(&self, before: &'b Forest) -> Vec<(&str, Option<&'b str>)> {
        let mut changed = Vec::new();
        for (path, bytes) in self.modulefiles.iter().filter(|(path, _)| before.has_tree_of(path)) {
            match before.modulefiles.get_key_value(path) {
                Some((_, old_bytes)) if old_bytes == bytes => {}
                Some((old, _)) => changed.push((&**path, Some(&**old))),
                None => changed.push((&**path, before.counterpart(path))),
            }
        }
        changed
    }

    /// Returns each folder of versions whose default has moved, with the old and the new default.
    pub fn defaults_moved_since<'b>(&self, before: &'b Forest) -> Vec<(&str, &'b str, &str)> {
        let old_defaults = before.defaults();
        let with_old = self
            .defaults()
            .into_iter()
            .filter_map(|(folder, new)| Some((folder, *old_defaults.get(folder)?, new)));
        with_old.filter(|(_, old, new)| without_extension(old) != without_extension(new)).collect()
    }

    /// Whether a stand-in at this path would be in the way: an rc file or a link still names it as
    /// the default, or a branch that can be open together with its own has a module of its name.
    pub fn is_hindered_by_stand_in(&self, path: &str, name: &str) -> bool {
        let stem = without_extension(path);
        let branch = stem.strip_suffix(name).unwrap_or(stem).trim_end_matches('/');
        let is_root = |branch: &str| self.roots.iter().any(|root| root == branch);
        let lies_on_the_way = |branch: &str, to: &str| {
            is_root(branch)
                || self.openers_of(to).iter().any(|opener| self.branch_of(opener) == branch)
        };
        let mut branches = self.roots.iter().chain(self.openers.keys());
        self.named_defaults.values().any(|named| named == stem)
            || branches.any(|other| {
                self.counterpart(&format!("{other}/{name}")).is_some_and(|namesake| {
                    lies_on_the_way(other, path) || lies_on_the_way(branch, namesake)
                })
            })
    }

    /// Returns the defaults that an rc file or a link names, and that do not exist.
    pub fn missing_defaults(&self) -> impl Iterator<Item = &String> {
        self.named_defaults.values().filter(|named| {
            self.counterpart(named).is_none()
                && !self.has_modulefiles_in(named)
                && !self.aliases.contains_key(*named)
        })
    }

    /// Returns each branch that still has modulefiles and that nothing opens any more, with the
    /// modulefile that did.
    pub fn branches_closed_since<'b>(&self, before: &'b Forest) -> Vec<(&'b str, &'b str)> {
        let closed = before
            .openers
            .iter()
            .filter(|(branch, _)| !self.is_branch(branch) && self.has_modulefiles_in(branch));
        closed.map(|(branch, opener)| (&**branch, &**opener)).collect()
    }

    pub fn has_tree_of(&self, path: &str) -> bool {
        self.trees.contains_key(path.split('/').next().unwrap_or(path))
    }

    /// Returns the modulefiles that have to be loaded, in order, before a file's branch is open.
    pub fn openers_of(&self, path: &str) -> Vec<&str> {
        let mut openers: Vec<&str> = Vec::new();
        let mut branch = self.branch_of(path).to_owned();
        while !self.roots.contains(&branch)
            && let Some(opener) = self.openers.get(&branch)
            && !openers.contains(&&**opener)
        {
            openers.insert(0, opener);
            branch = self.branch_of(opener).to_owned();
        }
        openers
    }

    /// Returns the newest of the versions in a folder for which `is_wanted` holds, or its default
    /// if that version is a folder.
    fn newest_in(&self, folder: &str, is_wanted: impl Fn(&str) -> bool) -> Option<&str> {
        let mut versions = BTreeSet::new();
        for (path, _) in beneath(&self.modulefiles, folder) {
            let rest = without_extension(&path[folder.len() + 1..]);
            let is_hidden = rest.split('/').any(|part| part.starts_with('.'))
                || self.hidden.contains(without_extension(path));
            versions
                .extend(rest.split('/').next().filter(|version| !is_hidden && is_wanted(version)));
        }
        let newest = versions.into_iter().max_by_key(|version| version::sort_key(version))?;
        let newest = format!("{folder}/{newest}");
        self.counterpart(&newest).or_else(|| self.default_in(&newest))
    }

    /// Returns the modulefile that loading a folder's name gives.
    pub fn default_in(&self, folder: &str) -> Option<&str> {
        let named = self.named_defaults.get(folder).and_then(|named| {
            let aliased =
                self.aliases.get(named).map(|name| format!("{}/{name}", self.branch_of(named)));
            self.counterpart(aliased.as_ref().unwrap_or(named)).or_else(|| self.default_in(named))
        });
        named.or_else(|| self.newest_in(folder, |_| true))
    }

    /// Returns the default of each folder of versions.
    pub fn defaults(&self) -> BTreeMap<&str, &str> {
        let mut folders = BTreeSet::new();
        for path in self.modulefiles.keys() {
            let branch = self.branch_of(path);
            folders.extend(folders_of(path).take_while(|folder| folder.len() > branch.len()));
        }
        folders.into_iter().filter_map(|folder| Some((folder, self.default_in(folder)?))).collect()
    }

    /// Returns the modulefile that loading `name` gives, while MODULEPATH has these branches.
    pub fn resolve(&self, name: &str, branches: &[&str]) -> Option<&str> {
        let mut name = name.trim_end_matches('/').trim_end_matches("/default");
        for _ in 0..MOST_LINKS {
            match branches.iter().find_map(|branch| self.aliases.get(&format!("{branch}/{name}"))) {
                Some(module) => name = module,
                None => break,
            }
        }
        let paths = || branches.iter().map(|branch| format!("{branch}/{name}"));
        // `gcc/13` also stands for the newest `gcc/13.x`.
        let by_prefix = |path: String| {
            let (folder, start) = path.rsplit_once('/').filter(|_| name.contains('/'))?;
            self.newest_in(folder, |version| {
                version.strip_prefix(start).is_some_and(|rest| rest.starts_with(['.', '-', '_']))
            })
        };
        paths()
            .find_map(|path| self.counterpart(&path))
            .or_else(|| paths().find_map(|path| self.default_in(&path)))
            .or_else(|| paths().find_map(by_prefix))
    }

    /// Every branch that has a modulefile, the roots first.
    pub fn branches(&self) -> Vec<&str> {
        let mut others: BTreeSet<_> =
            self.modulefiles.keys().map(|path| self.branch_of(path)).collect();
        others.retain(|branch| self.roots.iter().all(|root| root != branch));
        self.roots.iter().map(String::as_str).chain(others).collect()
    }
}

#[cfg(test)]
pub(crate) mod tests {
    use super::*;

    /// The tree `t` at `/at`, from paths and their texts. A text that starts with `->` is a link.
    pub fn sample(root: &str, files: &[(&str, &str)]) -> BTreeMap<TreeName, Placed> {
        let node = |text: &str| match text.strip_prefix("->") {
            Some(target) => Node::Link(target.into()),
            None => Node::file(text.as_bytes()),
        };
        let nodes = files.iter().map(|(path, text)| (path.to_string(), node(text))).collect();
        let settings = TreeSettings {
            at: "/at".into(),
            roots: vec![root.into()],
            keep_removed: TreeSettings::USUAL_KEEP_REMOVED,
        };
        [("t".parse().unwrap(), Placed { settings, tree: Tree { nodes }.into() })].into()
    }

    #[test]
    fn a_name_resolves_by_rc_files_links_and_the_order_of_versions() {
        let trees = sample(
            "",
            &[
                (
                    ".modulerc",
                    "#%Module\nmodule-alias cc newest/9\nhide-version hidden/2\n# module-alias no cc",
                ),
                ("README", "no modulefile"),
                ("hidden/1.lua", ""),
                ("hidden/2.lua", ""),
                ("hidden/.3.lua", ""),
                ("linked/1", "#%Module"),
                ("linked/2", "#%Module"),
                ("linked/default", "->1"),
                ("loop", "->loop"),
                ("named/.modulerc.lua", "module_version(\"named/1\", \"default\", \"old\")"),
                ("named/1.lua", ""),
                ("named/2.lua", ""),
                ("nested/.version", "#%Module\nset ModulesVersion \"1\""),
                ("nested/1/a", "#%Module"),
                ("nested/1/b", "#%Module"),
                ("nested/2/a", "#%Module"),
                ("newest/10.1.lua", ""),
                ("newest/10.2.lua", ""),
                ("newest/11.lua~", ""),
                ("newest/9", "#%Module"),
                ("other", "->/at/newest"),
            ],
        );
        let forest = Forest::new(&trees, &Openings::new());
        for (name, expected) in [
            ("cc", Some("t/newest/9")),
            ("hidden", Some("t/hidden/1.lua")),
            ("hidden/2", Some("t/hidden/2.lua")),
            ("linked", Some("t/linked/1")),
            ("named", Some("t/named/1.lua")),
            ("named/old", Some("t/named/1.lua")),
            ("nested", Some("t/nested/1/b")),
            ("newest", Some("t/newest/10.2.lua")),
            ("newest/10", Some("t/newest/10.2.lua")),
            ("other/9", Some("t/other/9")),
            ("newest/1", None),
            ("README", None),
            ("loop", None),
            ("no", None),
        ] {
            assert_eq!(forest.resolve(name, &["t"]), expected, "{name}");
        }
    }

    #[test]
    fn a_branch_is_known_by_the_modulefile_that_opens_it() {
        let trees = sample(
            "Core",
            &[
                ("Core/gcc/13.lua", "prepend_path(\"MODULEPATH\", \"/at/Compiler/gcc/13\")"),
                ("Compiler/gcc/13/mpi/5", "#%Module\nmodule use /at/MPI/5/"),
                ("MPI/5/app/big/1.lua", ""),
            ],
        );
        let forest = Forest::new(&trees, &Openings::new());
        assert_eq!(forest.name_of("t/MPI/5/app/big/1.lua"), "app/big/1");
        assert_eq!(
            forest.openers_of("t/MPI/5/app/big/1.lua"),
            ["t/Core/gcc/13.lua", "t/Compiler/gcc/13/mpi/5"]
        );
    }
}
