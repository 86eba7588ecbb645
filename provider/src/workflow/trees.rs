//! Reads a site's own modulefile trees, and warns of the faults that they have.

use std::{collections::BTreeMap, path::Path, sync::Arc};

use anyhow::{Context, Result, ensure};
use softprov_core::{
    diagnostic::{Findings, Source},
    model::TreeName,
};
use softprov_modulefiles::{
    Evaluation, Language, LoadGraph, Move, Node, Placed, Sandbox, Tree, Trees,
};

use crate::site::{Site, TreeSource};

/// A tree that has grown for years may have hundreds of faults, and the rest are only counted.
const MOST_WARNINGS: usize = 50;

pub fn read(site: &Site) -> Result<Trees> {
    let mut by_folder: BTreeMap<&Path, Arc<Tree>> = BTreeMap::new();
    let mut trees = Trees::new();
    for (arch, sources) in &site.trees {
        // What EasyBuild or Spack wrote in one place names that place, and hosts have it in another.
        let built_elsewhere = sources.values().filter(|source| source.written.starts_with('/'));
        let moves: Vec<_> = built_elsewhere
            .map(|source| Move { from: source.written.clone(), to: source.settings.at.clone() })
            .collect();
        for (name, source) in sources {
            let mut tree = match by_folder.get(&*source.folder) {
                Some(tree) => tree.clone(),
                None => read_one(source).with_context(|| {
                    format!("cannot use the modulefile tree `{name}` for {arch}")
                })?,
            };
            by_folder.insert(&source.folder, tree.clone());
            if !moves.is_empty() {
                tree = tree.relocated(&moves).into();
            }
            let placed = Placed { settings: source.settings.clone(), tree };
            trees.entry(arch.clone()).or_default().insert(name.clone(), placed);
        }
    }
    Ok(trees)
}

fn read_one(source: &TreeSource) -> Result<Arc<Tree>> {
    let tree = Tree::read(&source.folder)?;
    // Releasing an empty mount point would take every module away.
    ensure!(
        tree.count_modulefiles() > 0,
        "{} has no modulefile: is it mounted?",
        source.folder.display()
    );
    Ok(tree.into())
}

/// Something that is wrong with one file of a tree.
struct Fault {
    path: String,
    problem: String,
    remedy: &'static str,
}

/// Warns of roots that are missing, files that do not parse, and loads that find nothing.
pub fn lint(site: &Site, trees: &Trees, findings: &mut Findings) {
    let sandbox = Sandbox::default();
    let mut seen = Vec::new();
    let mut warnings = BTreeMap::new();
    for (arch, own) in trees {
        if seen.contains(&own) {
            continue;
        }
        seen.push(own);
        for Fault { path, problem, remedy } in faults(own, &sandbox) {
            let (name, inner) = path.split_once('/').unwrap_or((&path, ""));
            let file = format!("{}/{inner}", site.trees[arch][name].written);
            let text = match own[name].tree.nodes.get(inner) {
                Some(Node::File { bytes, .. }) => String::from_utf8_lossy(bytes).into_owned(),
                _ => String::new(),
            };
            warnings.entry((file, problem)).or_insert((text, remedy));
        }
    }
    let more = warnings.len().saturating_sub(MOST_WARNINGS);
    for ((file, problem), (text, remedy)) in warnings.into_iter().take(MOST_WARNINGS) {
        let source = Source::new(&*file, text);
        let place = line_of(&source.text, &problem).map(|line| source.place_of(line));
        findings.warning(format!("{file} {problem}")).at(place).help(remedy);
    }
    if more > 0 {
        findings.warning(format!("the modulefile trees have {more} more such faults"));
    }
}

/// Returns the line that a problem is about: the one whose number it gives, or else the first that
/// has the name which it quotes.
fn line_of<'t>(text: &'t str, problem: &str) -> Option<&'t str> {
    let number = problem
        .split_once(": line ")
        .and_then(|(_, rest)| rest.split(':').next()?.parse::<usize>().ok());
    match number {
        Some(number) => text.lines().nth(number.checked_sub(1)?),
        None => {
            problem.split('`').nth(1).and_then(|name| text.lines().find(|line| line.contains(name)))
        }
    }
}

fn faults(trees: &BTreeMap<TreeName, Placed>, sandbox: &Sandbox) -> Vec<Fault> {
    let graph = LoadGraph::new(trees, sandbox);
    let forest = &graph.forest;
    let mut faults = Vec::new();
    let mut add = |path: &str, problem: String, remedy| {
        faults.push(Fault { path: path.into(), problem, remedy })
    };
    for root in forest.roots.iter().filter(|root| !forest.has_modulefiles_in(root)) {
        add(root, "is one of the tree's `roots`, but has no modulefile".into(), "correct `roots`");
    }
    for named in forest.missing_defaults() {
        add(
            named,
            "is named as the default, but does not exist".into(),
            "correct the rc file or link",
        );
    }
    let paths = || forest.modulefiles.keys().chain(forest.rc_files.keys());
    graph.prepare(paths().map(String::as_str));
    for path in paths() {
        match graph.evaluation(path).as_deref() {
            Some(Evaluation::SyntaxError(message)) => {
                add(
                    path,
                    format!("does not parse: {message}"),
                    "nobody can load it until that is corrected",
                );
            }
            Some(Evaluation::Fails(message)) => {
                add(
                    path,
                    format!("stops with an error: {message}"),
                    "correct it, unless your site defines that command",
                );
            }
            _ => {}
        }
        for load in
            graph.loads_of(path).iter().filter(|load| load.is_certain && load.target.is_none())
        {
            let problem = format!(
                "needs `{}`, which it cannot find in any tree of the site",
                load.names.join("` or `")
            );
            add(path, problem, "that is no fault if another tree in users' MODULEPATH has it");
        }
    }
    for (name, placed) in trees {
        for (path, node) in &placed.tree.nodes {
            if let Node::File { bytes, .. } = node
                && Language::of(path) == Language::Tcl
                && is_modulefile_in_disguise(bytes)
            {
                let problem =
                    "is ignored, since it starts with a byte-order mark or is UTF-16".into();
                add(&format!("{name}/{path}"), problem, "save it as plain UTF-8");
            }
        }
    }
    faults
}

/// Whether a file would start with `#%Module` in another encoding.
fn is_modulefile_in_disguise(bytes: &[u8]) -> bool {
    let visible: Vec<_> = bytes.iter().take(40).copied().filter(u8::is_ascii_graphic).collect();
    visible.starts_with(b"#%Module")
        && bytes.iter().take(2).any(|byte| *byte == 0 || !byte.is_ascii())
}
