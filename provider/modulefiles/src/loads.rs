//! Which modulefiles each one loads. In a hierarchy that depends on the branches that are open by
//! then, so the loads are followed in order, from the modulefiles that open the file's own branch.

use std::{
    cell::RefCell,
    collections::{BTreeMap, BTreeSet, HashMap},
    rc::Rc,
    sync::Arc,
};

use softprov_core::model::{Part, TreeName};

use crate::{Evaluation, Forest, Openings, Placed, Sandbox, Verb, rc, relocate::contains};

/// With more names than this, looking for each in every text costs more than evaluating them all.
const MOST_NAMES_SEARCHED: usize = 64;
/// Real dependencies are far less deep, and the walk must not overflow the stack.
const DEEPEST_CHAIN: usize = 100;

/// What a modulefile loads or requires.
#[derive(Debug, Clone, PartialEq)]
pub struct Load {
    /// The modules of which any one will do.
    pub names: Vec<String>,
    /// Whether the modulefile always does this, and cannot be loaded if it fails.
    pub is_certain: bool,
    /// The path of the modulefile that it gets, if one of the trees has it.
    pub target: Option<String>,
}

pub struct LoadGraph<'a> {
    pub forest: Forest<'a>,
    sandbox: &'a Sandbox,
    all_branches: Vec<String>,
    /// For each modulefile that was asked about, its loads without their targets.
    wanted: RefCell<HashMap<String, Rc<[Load]>>>,
}

/// The state of a shell in which modulefiles are loaded.
struct Shell<'f> {
    /// MODULEPATH.
    branches: Vec<&'f str>,
    loaded: BTreeSet<&'f str>,
}

impl<'a> LoadGraph<'a> {
    /// Its forest also has the branches that only evaluating shows.
    pub fn new(trees: &'a BTreeMap<TreeName, Placed>, sandbox: &'a Sandbox) -> Self {
        let mut forest = Forest::new(trees, &Openings::new());
        let paths: Vec<_> = forest.possible_openers().map(|(path, _)| path.clone()).collect();
        let files: Vec<_> = paths.iter().filter_map(|path| forest.file(path)).collect();
        let mut openings = Openings::new();
        for (path, evaluation) in paths.into_iter().zip(sandbox.evaluate_all(&files)) {
            let branches = opened_branches(&forest, &path, &evaluation);
            if !branches.is_empty() {
                openings.insert(path, branches);
            }
        }
        forest.add_openings(&openings);
        let all_branches = forest.branches().into_iter().map(Into::into).collect();
        Self { forest, sandbox, all_branches, wanted: RefCell::default() }
    }

    /// Returns `None` if there is no modulefile or rc file at the path.
    pub fn evaluation(&self, path: &str) -> Option<Arc<Evaluation>> {
        Some(self.sandbox.evaluate(&self.forest.file(path)?))
    }

    /// Evaluates files on every core, so that asking about each is then quick.
    pub fn prepare<'p>(&self, paths: impl IntoIterator<Item = &'p str>) {
        let files: Vec<_> = paths.into_iter().filter_map(|path| self.forest.file(path)).collect();
        self.sandbox.evaluate_all(&files);
    }

    fn wanted_by(&self, path: &str) -> Rc<[Load]> {
        let find = || {
            let Some(file) = self.forest.file(path) else { return Rc::default() };
            let evaluation = self.sandbox.evaluate(&file);
            let Some(effect) = evaluation.effect() else {
                return loads_in_text(file.bytes.unwrap_or_default()).into();
            };
            let mut loads = Vec::new();
            for operation in &effect.operations {
                let names: Option<Vec<_>> =
                    operation.values().map(|name| name.literal().map(Into::into)).collect();
                if let (Verb::Load | Verb::TryLoad | Verb::Prerequisite, Some(names)) =
                    (operation.verb, names)
                {
                    let is_certain =
                        operation.verb != Verb::TryLoad && operation.conditions.is_empty();
                    loads.push(Load { names, is_certain, target: None });
                }
            }
            loads.into()
        };
        self.wanted.borrow_mut().entry(path.to_owned()).or_insert_with(find).clone()
    }

    /// Returns what a modulefile loads, when it is loaded in a new shell.
    pub fn loads_of(&self, path: &str) -> Vec<Load> {
        let mut shell = self.shell_for(path);
        self.load(path, &mut shell, 0)
    }

    /// Returns the modulefile that each name gives, when a user loads them in this order.
    pub fn load_in_order(&self, names: &[String]) -> Vec<Option<String>> {
        let opened: BTreeSet<_> = self.forest.openings.values().flatten().collect();
        let of_login = self.all_branches.iter().filter(|branch| !opened.contains(branch));
        let mut shell =
            Shell { branches: of_login.map(String::as_str).collect(), loaded: BTreeSet::new() };
        let branches_at_login = shell.branches.len();
        let mut paths = Vec::new();
        for name in names {
            let mut path = self.forest.resolve(name, &shell.branches);
            // A user who loads no compiler has one from the site's own startup files.
            if shell.branches.len() == branches_at_login {
                path = path.or_else(|| self.find_in_any_branch(name));
            }
            if let Some(path) = path {
                self.load(path, &mut shell, 0);
            }
            paths.push(path.map(Into::into));
        }
        paths
    }

    pub fn find_in_any_branch(&self, name: &str) -> Option<&str> {
        let branches: Vec<_> = self.all_branches.iter().map(String::as_str).collect();
        self.forest.resolve(name, &branches)
    }

    fn shell_for<'f>(&'f self, path: &'f str) -> Shell<'f> {
        let branches = self.forest.roots.iter().map(String::as_str).collect();
        let mut shell = Shell { branches, loaded: BTreeSet::new() };
        for opener in self.forest.openers_of(path) {
            self.load(opener, &mut shell, 0);
        }
        shell.branches.insert(0, self.forest.branch_of(path));
        shell
    }

    fn load<'f>(&'f self, path: &'f str, shell: &mut Shell<'f>, depth: usize) -> Vec<Load> {
        shell.loaded.insert(path);
        for branch in self.forest.openings.get(path).into_iter().flatten() {
            shell.branches.insert(0, branch);
        }
        let mut loads = self.wanted_by(path).to_vec();
        for load in &mut loads {
            let target =
                load.names.iter().find_map(|name| self.forest.resolve(name, &shell.branches));
            load.target = target.map(Into::into);
            // Only a hierarchy can make the loads of that file matter to this one.
            if let Some(target) = target
                && !self.forest.openings.is_empty()
                && !shell.loaded.contains(target)
                && depth < DEEPEST_CHAIN
            {
                self.load(target, shell, depth + 1);
            }
        }
        loads
    }

    /// Returns these modulefiles, and all that they load in turn.
    pub fn with_all_loaded(&self, mut pending: Vec<String>) -> BTreeSet<String> {
        let mut all = BTreeSet::new();
        while let Some(path) = pending.pop() {
            if all.insert(path.clone()) {
                pending.extend(self.loads_of(&path).into_iter().filter_map(|load| load.target));
            }
        }
        all
    }

    /// Returns the modulefiles that may load a module with one of these names: those whose text
    /// has the first part of one.
    pub fn possible_loaders<'n>(&self, names: impl IntoIterator<Item = &'n str>) -> Vec<&str> {
        let starts: BTreeSet<_> =
            names.into_iter().filter_map(|name| name.split('/').next()).collect();
        let may_load = |bytes: &[u8]| {
            starts.len() > MOST_NAMES_SEARCHED || starts.iter().any(|start| contains(bytes, start))
        };
        let files = self.forest.modulefiles.iter().filter(|(_, bytes)| bytes.is_some_and(may_load));
        files.map(|(path, _)| &**path).collect()
    }
}

/// Returns the branches that a modulefile adds to MODULEPATH. A path that starts with a variable,
/// such as `$MODULEPATH_ROOT`, is taken to start at the top of the file's tree.
fn opened_branches(forest: &Forest, path: &str, evaluation: &Evaluation) -> BTreeSet<String> {
    let tree = path.split('/').next().unwrap_or(path);
    let operations = evaluation.effect().into_iter().flat_map(|effect| &effect.operations);
    let mut branches = BTreeSet::new();
    for (_, elements) in operations
        .filter_map(|operation| operation.added_elements())
        .filter(|(name, _)| *name == "MODULEPATH")
    {
        branches.extend(elements.iter().filter_map(|element| {
            match element.parts() {
                [Part::Text(location)] => forest.path_of(location),
                [Part::Reference(_), Part::Text(rest)] => {
                    Some(format!("{tree}{}", rest.trim_end_matches('/')))
                        .filter(|branch| forest.has_modulefiles_in(branch))
                }
                _ => None,
            }
        }));
    }
    branches
}

/// Guesses the loads of a file that was not evaluated, from the lines that name them literally.
fn loads_in_text(bytes: &[u8]) -> Vec<Load> {
    let mut loads = Vec::new();
    for line in String::from_utf8_lossy(bytes).lines() {
        let words: Vec<_> = rc::words(line).collect();
        let names = match words[..] {
            ["module", "load" | "add", ref names @ ..]
            | ["load" | "depends_on" | "depends-on" | "prereq" | "always_load", ref names @ ..] => {
                names
            }
            _ => continue,
        };
        let is_literal = |name: &&&str| !name.starts_with('-') && !name.contains('$');
        for name in names.iter().filter(is_literal) {
            loads.push(Load { names: vec![(*name).to_owned()], is_certain: false, target: None });
        }
    }
    loads
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::forest::tests::sample;

    #[test]
    fn a_load_finds_only_what_is_in_the_branches_that_are_open_by_then() {
        let trees = sample(
            "Core",
            &[
                (
                    "Core/core/1.lua",
                    r#"prepend_path("MODULEPATH", pathJoin(os.getenv("TOP"), "On/core"))"#,
                ),
                (
                    "Core/gcc/1.lua",
                    r#"load("core") prepend_path("MODULEPATH", pathJoin("/at", "On", "gcc"))"#,
                ),
                ("Core/suite/1.lua", r#"load("zlib", "gcc", "zlib") try_load("fftw")"#),
                ("On/core/zlib/1.lua", ""),
                ("On/gcc/app/1.lua", r#"depends_on("zlib/1") prereq("mkl")"#),
                ("On/icc/mkl/1.lua", ""),
            ],
        );
        let sandbox = Sandbox::default();
        let graph = LoadGraph::new(&trees, &sandbox);
        let targets = |path| -> Vec<_> {
            graph
                .loads_of(path)
                .into_iter()
                .map(|load| (load.target.unwrap_or_default(), load.is_certain))
                .collect()
        };
        let zlib = ("t/On/core/zlib/1.lua".to_owned(), true);
        let nothing = |is_certain| (String::new(), is_certain);
        assert_eq!(targets("t/On/gcc/app/1.lua"), [zlib.clone(), nothing(true)]);
        assert_eq!(
            targets("t/Core/suite/1.lua"),
            [nothing(true), ("t/Core/gcc/1.lua".to_owned(), true), zlib, nothing(false)]
        );
    }
}
