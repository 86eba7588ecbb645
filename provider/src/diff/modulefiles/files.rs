//! Compares the trees of one architecture, file by file.

use std::collections::{BTreeMap, BTreeSet};

use softprov_core::{
    diagnostic::{counted, listed},
    model::{Arch, TreeName},
};
use softprov_modulefiles::{
    Effect as Loading, Evaluation, LoadGraph, Node, Operation, Placed, Sandbox, Verb,
    without_extension,
};

use super::{
    default_moves,
    describe::{Description, changed_lines},
};
use crate::diff::{
    Field, Presence, Resource, differing,
    fields::{self, FieldTexts},
};

/// The words by which a modulefile runs a command, in Lua or Tcl.
const RUNNING_WORDS: [&str; 8] =
    ["capture", "exec", "execute", "popen", "source-sh", "source_sh", "subprocess", "system"];

pub struct ForestChange<'a> {
    pub architectures: Vec<Arch>,
    pub before: LoadGraph<'a>,
    pub after: LoadGraph<'a>,
    pub resources: Vec<Resource>,
    pub refusals: Vec<String>,
    pub risks: Vec<String>,
    /// The paths of the new modulefiles.
    pub added: Vec<String>,
    /// The old paths of the modulefiles that do something else now, or may.
    pub altered: BTreeSet<String>,
    /// The old paths of those whose loads or branches have changed. Lmod then refuses to restore a
    /// collection that has one.
    voiding: BTreeSet<String>,
    /// For each tree, how many files have another text and the same effect.
    same_effect: BTreeMap<String, usize>,
}

fn note(name: &str, text: String) -> Field {
    Field { name: name.into(), before: None, after: Some(text) }
}

fn resource(kind: &'static str, name: &str, change: Presence, fields: Vec<Field>) -> Resource {
    Resource { kind, name: name.into(), change, fields, effects: Some(Vec::new()) }
}

fn bytes_at<'a>(graph: &LoadGraph<'a>, path: Option<&str>) -> &'a [u8] {
    path.and_then(|path| graph.forest.file(path)?.bytes).unwrap_or_default()
}

/// The operations that Lmod compares when it restores a collection.
fn loads_and_branches(loading: &Loading) -> Vec<&Operation> {
    let counts = |operation: &&Operation| {
        matches!(operation.verb, Verb::Load | Verb::TryLoad)
            || operation.added_elements().is_some_and(|(name, _)| name == "MODULEPATH")
    };
    loading.operations.iter().filter(counts).collect()
}

impl<'a> ForestChange<'a> {
    pub fn new(
        before: &'a BTreeMap<TreeName, Placed>,
        after: &'a BTreeMap<TreeName, Placed>,
        architectures: Vec<Arch>,
        sandbox: &'a Sandbox,
    ) -> Self {
        let mut change = Self {
            architectures,
            before: LoadGraph::new(before, sandbox),
            after: LoadGraph::new(after, sandbox),
            resources: Vec::new(),
            refusals: Vec::new(),
            risks: Vec::new(),
            added: Vec::new(),
            altered: BTreeSet::new(),
            voiding: BTreeSet::new(),
            same_effect: BTreeMap::new(),
        };
        let changed = change.after.forest.changed_since(&change.before.forest).into_iter();
        let changed: Vec<(String, Option<String>)> =
            changed.map(|(new, old)| (new.into(), old.map(Into::into))).collect();
        change.after.prepare(changed.iter().map(|(new, _)| &**new));
        change.before.prepare(changed.iter().filter_map(|(_, old)| old.as_deref()));
        for (new, old) in &changed {
            change.compare_modulefile(new, old.as_deref());
        }
        let removed = change.list_removed();
        change.compare_other_files();
        change.follow_loads(&changed, &removed);
        change.compare_defaults();
        change.compare_trees();
        if !change.voiding.is_empty() {
            let paths = listed(change.voiding.iter().map(|path| without_extension(path)));
            change.risks.push(format!("saved collections that have these must be saved again, since their loads change: {paths}"));
        }
        change
    }

    /// Whether Lmod refuses a collection whose module was the file `old`, and is now `new`.
    pub fn voids(&self, old: &str, new: &str) -> bool {
        let (was, is) = (self.before.evaluation(old), self.after.evaluation(new));
        let [was, is] = [&was, &is].map(|side| side.as_ref()?.effect().map(loads_and_branches));
        was.is_some() && is.is_some() && was != is
    }

    fn compare_modulefile(&mut self, path: &str, old_path: Option<&str>) {
        let Some(is) = self.after.evaluation(path) else { return };
        if let Some(old) = old_path.filter(|old| *old != path) {
            self.risks.push(format!(
                "{old} becomes {path}, so shells that have it loaded cannot unload it whole"
            ));
        }
        let was = old_path.and_then(|old| self.before.evaluation(old));
        let lines =
            || changed_lines(bytes_at(&self.before, old_path), bytes_at(&self.after, Some(path)));
        let nothing = Loading::default();
        let old_loading = was.as_deref().map_or(Some(&nothing), Evaluation::effect);
        let presence = if was.is_some() { Presence::Changed } else { Presence::Added };
        let mut shown = resource("modulefile", without_extension(path), presence, Vec::new());

        if let (Some(old), Some(new)) = (old_loading, is.effect()) {
            let [old_description, description] = [old, new].map(Description::of);
            let may_hide_a_change =
                old.otherwise != new.otherwise || old.reads_variables || new.reads_variables;
            if was.is_some() && old_description == description && !may_hide_a_change {
                *self
                    .same_effect
                    .entry(path.split('/').next().unwrap_or(path).into())
                    .or_default() += 1;
                return;
            }
            shown.fields = description.fields_since(&old_description);
            let effects = description.effects_since(&old_description, &self.architectures);
            if was.is_some() && shown.fields.is_empty() && effects.is_empty() {
                shown.fields.push(note(
                    "text",
                    "loading it does the same, unless it meets other conditions".into(),
                ));
                shown.fields.extend(lines());
            }
            shown.effects = Some(effects);
            if loads_and_branches(old) != loads_and_branches(new) {
                self.voiding.extend(old_path.map(Into::into));
            }
            let runs = |loading: &Loading| -> BTreeSet<String> {
                let all = loading.operations.iter().chain(&loading.otherwise);
                all.filter(|operation| operation.verb == Verb::Run)
                    .map(|operation| operation.value(0).to_string())
                    .collect()
            };
            for command in &runs(new) - &runs(old) {
                self.risks.push(format!("loading {} runs a new command: {command}", shown.name));
            }
        } else {
            let why =
                [Some(&*is), was.as_deref()].into_iter().flatten().find_map(why_not_evaluated);
            shown.fields.push(note(
                "not evaluated",
                format!("{}; the text is compared", why.unwrap_or_default()),
            ));
            shown.fields.extend(lines());
            let runs_a_command = |line: &&String| {
                let mut words = line.split(|c: char| !c.is_alphanumeric() && !"-_".contains(c));
                !line.trim_start().starts_with(['#', '-'])
                    && words.any(|word| RUNNING_WORDS.contains(&word))
            };
            for line in shown
                .fields
                .iter()
                .skip(1)
                .filter_map(|field| field.after.as_ref())
                .filter(runs_a_command)
            {
                self.risks.push(format!(
                    "loading {} may run a new command: {}",
                    shown.name,
                    line.trim()
                ));
            }
        }
        self.judge_evaluation(path, was.as_deref(), &is);
        match old_path {
            Some(old) => _ = self.altered.insert(old.into()),
            None => self.added.push(path.into()),
        }
        self.resources.push(shown);
    }

    /// A fault that the file had before is no news.
    fn judge_evaluation(&mut self, path: &str, was: Option<&Evaluation>, is: &Evaluation) {
        let refuses = |evaluation: &Evaluation| {
            let mut operations =
                evaluation.effect().into_iter().flat_map(|loading| &loading.operations);
            operations
                .any(|operation| operation.verb == Verb::Refuse && operation.conditions.is_empty())
        };
        match (was, is) {
            (Some(Evaluation::SyntaxError(_)), _)
            | (Some(Evaluation::Fails(_)), Evaluation::Fails(_)) => {}
            (_, Evaluation::SyntaxError(message)) => {
                self.refusals.push(format!("{path} has a syntax error: {message}"))
            }
            (None, Evaluation::Fails(message)) => {
                self.risks.push(format!("{path} does not evaluate: {message}"))
            }
            (Some(_), Evaluation::Fails(message)) => {
                self.risks.push(format!("{path} stops evaluating: {message}"))
            }
            (Some(Evaluation::Evaluated(_)), Evaluation::Declined(why)) => {
                self.risks.push(format!("{path} can no longer be evaluated: {why}"));
            }
            (Some(was), _) if refuses(is) && !refuses(was) => {
                self.risks.push(format!("{path} now refuses to load"))
            }
            _ => {}
        }
    }

    /// Returns the paths of the modulefiles that are gone, with their whole tree or by themselves.
    fn list_removed(&mut self) -> Vec<String> {
        let forest = &self.after.forest;
        let mut removed: Vec<_> = self.before.forest.modulefiles.keys().cloned().collect();
        removed.retain(|path| forest.counterpart(path).is_none());
        let names: Vec<_> = removed
            .iter()
            .filter(|path| forest.has_tree_of(path))
            .map(|path| without_extension(path))
            .collect();
        self.resources.extend(
            names.iter().map(|name| resource("modulefile", name, Presence::Removed, Vec::new())),
        );
        if !names.is_empty() {
            let verb = if names.len() == 1 { "is" } else { "are" };
            self.risks.push(format!(
                "{} {verb} removed: {}",
                counted(names.len(), "modulefile"),
                listed(names)
            ));
        }
        removed
    }

    /// Shows the changes to rc files, links and whatever else is in a tree.
    fn compare_other_files(&mut self) {
        let text_of = |node: Option<&Node>| match node {
            Some(Node::File { bytes, .. }) if !bytes.contains(&0) => bytes.to_vec(),
            Some(Node::File { bytes, .. }) => {
                format!("{} bytes that are not text", bytes.len()).into_bytes()
            }
            Some(Node::Link(target)) => format!("a link to {target}").into_bytes(),
            None => Vec::new(),
        };
        for (name, placed) in self.after.forest.trees {
            let Some(old) = self.before.forest.trees.get(name) else { continue };
            for (inner, was, is) in differing(&old.tree.nodes, &placed.tree.nodes) {
                let path = format!("{name}/{inner}");
                let contents =
                    [&self.before, &self.after].map(|graph| graph.forest.modulefiles.get(&path));
                // The comparison of modulefiles has shown it, unless only a link or a mode differs.
                if contents[0] != contents[1] {
                    continue;
                }
                let lines = changed_lines(&text_of(was), &text_of(is));
                self.resources.push(resource("file", &path, Presence::of(was, is), lines));
                if let Some(evaluation) =
                    self.after.evaluation(&path).filter(|_| contents[1].is_none())
                {
                    let old_evaluation = self.before.evaluation(&path);
                    self.judge_evaluation(&path, old_evaluation.as_deref(), &evaluation);
                }
            }
        }
    }

    /// Finds the loads that no longer find anything, and names the loaders of what has changed.
    fn follow_loads(&mut self, changed: &[(String, Option<String>)], removed: &[String]) {
        let Self { before, after, .. } = &*self;
        let gone_or_altered = removed.iter().chain(&self.altered);
        let mut names: Vec<_> = gone_or_altered.map(|path| before.forest.name_of(path)).collect();
        // An rc file or an opener that changes can take a module from files that do not name it.
        let reaches_any = before.forest.rc_files != after.forest.rc_files
            || before.forest.openings != after.forest.openings
            || (!self.voiding.is_empty() && !before.forest.openings.is_empty());
        if reaches_any {
            names.push("");
        }
        let mut candidates: BTreeSet<_> = after.possible_loaders(names).into_iter().collect();
        candidates.extend(changed.iter().map(|(path, _)| &**path));
        candidates.retain(|path| before.forest.has_tree_of(path));
        after.prepare(candidates.iter().copied());

        let mut broken: BTreeMap<(bool, String), Vec<&str>> = BTreeMap::new();
        let mut unknown: BTreeMap<String, Vec<&str>> = BTreeMap::new();
        let mut loaders: BTreeMap<String, BTreeSet<&str>> = BTreeMap::new();
        for path in candidates {
            let loader = without_extension(path);
            let mut old_loads = None;
            for load in after.loads_of(path) {
                if let Some(target) = &load.target {
                    loaders.entry(without_extension(target).into()).or_default().insert(loader);
                    continue;
                }
                let old_loads: &Vec<_> = old_loads.get_or_insert_with(|| {
                    before
                        .forest
                        .counterpart(path)
                        .map(|old| before.loads_of(old))
                        .unwrap_or_default()
                });
                let old = old_loads.iter().find(|old| old.names == load.names);
                let wanted = load.names.join(" or ");
                let was_carried = match old {
                    Some(old) => old.target.is_some(),
                    None => {
                        let mut found =
                            load.names.iter().filter_map(|name| before.find_in_any_branch(name));
                        found.any(|target| removed.iter().any(|path| path == target))
                    }
                };
                if was_carried {
                    broken.entry((load.is_certain, wanted)).or_default().push(loader);
                } else if old.is_none() && load.is_certain {
                    unknown.entry(wanted).or_default().push(loader);
                }
            }
        }

        let mut refusals = Vec::new();
        let mut risks = Vec::new();
        for ((is_certain, wanted), paths) in broken {
            if is_certain {
                refusals
                    .push(format!("{wanted} no longer exists, and is needed by {}", listed(paths)));
            } else {
                risks.push(format!(
                    "{wanted} no longer exists, and may be needed by {}",
                    listed(paths)
                ));
            }
        }
        for (wanted, paths) in unknown {
            risks.push(format!(
                "{wanted} is needed by {}, and no tree of the site offers it there",
                listed(paths)
            ));
        }
        let loaders: BTreeMap<_, _> =
            loaders.into_iter().map(|(target, paths)| (target, listed(paths))).collect();
        for shown in self.resources.iter_mut().filter(|shown| shown.change == Presence::Changed) {
            shown
                .fields
                .extend(loaders.get(&shown.name).map(|paths| note("loaded by", paths.clone())));
        }
        self.refusals.extend(refusals);
        self.risks.extend(risks);
    }

    fn compare_defaults(&mut self) {
        let (before, after) = (&self.before.forest, &self.after.forest);
        for (folder, old, new) in after.defaults_moved_since(before) {
            self.risks.push(default_moves(folder, before.name_of(old), after.name_of(new)));
        }
        for (branch, _) in after.branches_closed_since(before) {
            self.risks.push(format!("no modulefile adds {branch} to MODULEPATH any more"));
        }
    }

    /// Puts a resource for each tree in front of those for its files.
    fn compare_trees(&mut self) {
        let describe = |Placed { settings, tree }: &Placed| -> FieldTexts {
            let roots = settings.roots.iter().map(|root| if root.is_empty() { "." } else { root });
            let texts = [
                ("at", settings.at.clone()),
                ("roots", listed(roots)),
                ("keepRemoved", settings.keep_removed.to_string()),
                ("modulefiles", tree.count_modulefiles().to_string()),
            ];
            texts.map(|(name, text)| (name.to_owned(), text)).into()
        };
        let mut trees = Vec::new();
        for (name, was, is) in differing(self.before.forest.trees, self.after.forest.trees) {
            let mut changed =
                fields::compare(was.map(describe).as_ref(), is.map(describe).as_ref());
            if let Some(count) = self.same_effect.get(&**name) {
                changed.push(note(
                    "same effect",
                    format!("{} with another text", counted(*count, "modulefile")),
                ));
            }
            if let Some(old) =
                was.filter(|old| is.is_none_or(|new| new.settings.at != old.settings.at))
            {
                self.risks
                    .push(format!("the tree {name} is no longer released for {}", old.settings.at));
            }
            if !changed.is_empty() {
                trees.push(resource("tree", name, Presence::of(was, is), changed));
            }
        }
        self.resources.splice(..0, trees);
    }
}

fn why_not_evaluated(evaluation: &Evaluation) -> Option<String> {
    match evaluation {
        Evaluation::Evaluated(_) => None,
        Evaluation::SyntaxError(message) => Some(format!("a syntax error ({message})")),
        Evaluation::Fails(message) => Some(format!("an error ({message})")),
        Evaluation::Declined(why) => Some(why.clone()),
    }
}
