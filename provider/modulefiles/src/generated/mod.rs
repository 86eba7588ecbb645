//! Writes a tree of Tcl modulefiles for one architecture, which both Lmod and Environment Modules load.

mod body;
mod chains;
mod names;
mod tcl;

use std::{cell::RefCell, collections::BTreeMap, fmt::Write};

use softprov_core::{
    formats::legacy::{MARK, Omissions},
    model::{Arch, Database, Entry, Key, Manifest, Name, Rules, Step, Value},
    resolve::{Capture, Decider, Decisions, Facts, Request, Resolver, Statement},
};

use body::Body;
use chains::Chains;
use names::Names;
use tcl::message;

pub const FOLDER: &str = "modulefiles";
/// A host that has stand-ins hides them in this file, which the tree's `.modulerc` reads.
pub const HIDING_FILE: &str = ".stand-ins";

/// Whether a release has generated modulefiles.
pub fn is_in(manifest: &Manifest, arch: &Arch) -> bool {
    manifest.files.contains_key(&*format!("{arch}/{FOLDER}/.modulerc"))
}

/// What users type to load the keys and macros of one architecture.
#[derive(Default)]
pub struct ModuleNames {
    /// The key or macro of each module.
    pub entries: BTreeMap<String, Name>,
    /// The module that each name without a version loads.
    pub defaults: BTreeMap<String, String>,
}

impl ModuleNames {
    pub fn of(database: &Database, arch: &Arch) -> Self {
        let names = Names::new(database, arch, &mut Omissions::default());
        let defaults = names.effective_defaults(database).into_iter();
        Self {
            defaults: defaults.map(|(base, module)| (base.into(), module.into())).collect(),
            entries: names
                .modules
                .iter()
                .map(|(name, module)| (module.clone(), (*name).clone()))
                .collect(),
        }
    }

    /// Returns the module that loading `typed` gives, and its key or macro.
    pub fn resolve(&self, typed: &str) -> Option<(&String, &Name)> {
        self.entries.get_key_value(self.defaults.get(typed).map_or(typed, String::as_str))
    }
}

/// Returns a modulefile that does nothing but undo what any other of this name has done.
pub(crate) fn only_unloading(module: &str) -> String {
    tcl::script(module, "")
}

/// Whether softprov wrote this modulefile.
pub fn is_ours(bytes: &[u8]) -> bool {
    bytes.starts_with(header().as_bytes())
}

fn header() -> String {
    format!("#%Module1.0\n{MARK}. Change the site, not this file.\n")
}

/// Returns the path and the text of each file in the tree.
pub fn write(database: &Database, arch: &Arch, omitted: &mut Omissions) -> Vec<(String, String)> {
    let names = &Names::new(database, arch, omitted);
    let tree = ModulefileTree { database, arch, names, chains: Chains::new(database, arch, names) };
    let mut files = Vec::new();
    let mut hidden = Vec::new();
    for (name, module) in &tree.names.modules {
        let entry = &database.entries[*name];
        if let Some(key) = entry.key() {
            note_omissions(name, key, &database.rules, omitted);
        }
        let script = tree.script(Some(name), module);
        if !script.covers_every_outcome {
            omitted.add(name, "when", "its conditions have too many possible outcomes");
        }
        files.push((module.clone(), header() + &tree.preamble(name, entry) + &script.text));
        if entry.hidden {
            hidden.push(module);
        }
    }
    if let Some(module) = &tree.names.initialize {
        files.push((module.clone(), header() + &tree.script(None, module).text));
        hidden.push(module);
    }
    files.extend(modulerc_files(&hidden, &tree.names.defaults));
    files
}

/// Returns the `.modulerc` files that hide modules and choose default versions, by path.
fn modulerc_files(hidden: &[&String], defaults: &[String]) -> BTreeMap<String, String> {
    let read_hiding_file = format!("catch {{source [file dirname [info script]]/{HIDING_FILE}}}\n");
    let mut files = BTreeMap::from([(".modulerc".to_owned(), header() + &read_hiding_file)]);
    // A rule goes into its module's folder, because Lmod reads a default version only from there.
    let mut add_rule = |module: &str, rule: String| {
        let folder = &module[..module.find('/').map_or(0, |slash| slash + 1)];
        *files.entry(format!("{folder}.modulerc")).or_insert_with(header) += &rule;
    };
    for module in hidden {
        let rule = format!(
            "if {{[catch {{hide-version {module}}}]}} {{ catch {{module-hide {module}}} }}\n"
        );
        add_rule(module, rule);
    }
    for module in defaults {
        add_rule(module, format!("module-version {module} default\n"));
    }
    files
}

/// Records the parts of a key that a modulefile cannot express.
fn note_omissions(name: &Name, key: &Key, rules: &Rules, omitted: &mut Omissions) {
    let Key {
        // These are written, except for what is noted below.
        default: _,
        sections: _,
        when: _,
        pointer: _,
        run: _,
        requires: _,
        conflicts: _,
        family: _,
        // No login needs these.
        provides: _,
        optional: _,
        product: _,
    } = key;
    if key.steps().any(|step| matches!(step, Step::Command { .. })) {
        omitted.add(
            name,
            "run",
            "a modulefile cannot undo a command, so only `source` is supported",
        );
    }
    for (variable, value) in key.assignments() {
        let field = variable.field();
        let mut omit =
            |text: &Value| omitted.add(name, &field, format!("Lmod would misread `{text}`"));
        if let Some(separator) = rules.separator(variable) {
            for element in value.elements(separator) {
                if !tcl::is_safe_element(&element) {
                    omit(&element);
                }
            }
            if value.elements_of(variable, separator).iter().any(Value::is_empty) {
                omitted.add(name, &field, "the module tools disagree about an empty element");
            }
        } else if !tcl::is_safe_value(value) {
            omit(value);
        }
    }
}

struct ModulefileTree<'a> {
    database: &'a Database,
    arch: &'a Arch,
    names: &'a Names<'a>,
    chains: Chains<'a>,
}

/// The statements that a modulefile runs when it is loaded.
struct LoadScript {
    text: String,
    /// False if the conditions have more outcomes than the resolver explores.
    covers_every_outcome: bool,
}

impl ModulefileTree<'_> {
    /// Returns the lines that do not depend on conditions: help, deprecation and conflicts.
    fn preamble(&self, name: &Name, entry: &Entry) -> String {
        let mut text = String::new();
        let mut help_lines = Vec::new();
        if !entry.description.is_empty() {
            let _ = writeln!(text, "module-whatis {}", message(&entry.description));
            help_lines.push(&*entry.description);
        }
        help_lines.extend(entry.help.lines());
        if !help_lines.is_empty() {
            let print = |line: &&str| format!("puts stderr {}", message(line));
            let statements: Vec<_> = help_lines.iter().map(print).collect();
            let _ = writeln!(text, "proc ModulesHelp {{}} {{ {} }}", statements.join("\n  "));
        }
        if let Some(why) = &entry.deprecated {
            let notice = softprov_core::resolve::Notice::Deprecated(name.clone(), why.clone());
            let _ = writeln!(
                text,
                "if {{[module-info mode load]}} {{ puts stderr {} }}",
                message(&notice.to_string())
            );
        }
        text.extend(self.names.conflicts(name).map(|module| format!("conflict {module}\n")));
        text
    }

    /// Returns the script of a key or macro, or for `None` that of `initialize`.
    fn script(&self, name: Option<&Name>, module: &str) -> LoadScript {
        let captures = RefCell::new(Vec::new());
        let output = |capture: Capture| capture.variable_among(&mut captures.borrow_mut());
        // The rest of a long chain is left to other modulefiles, so the key is resolved without it.
        let chain = name.and_then(|name| self.chains.loaded_by(name)).unwrap_or_default();
        let mut statements = Vec::from_iter(chain.last().copied().cloned().map(Statement::Remove));
        statements.extend(name.cloned().map(Statement::Use));
        let loads: String =
            chain.iter().map(|key| format!("need {}\n", self.names.modules[key])).collect();
        let resolver =
            Resolver::new(self.database, Facts::as_written_on(self.arch)).capturing(&output);
        let leaf = |answer: Decider| {
            let resolution = resolver.resolve_with(Request::Exactly(&statements), answer)?;
            Ok(loads.clone()
                + &Body::new(&self.database.rules, self.names, name, &resolution).text())
        };
        let decisions = Decisions::explore(&leaf, &|test| test.holds(|_| None))
            .unwrap_or(Decisions::Unexplored);
        let mut statements = tcl::statements(&decisions, &captures.into_inner(), self.arch);
        // A pointer does not occupy its family, or it would keep its own target out.
        let key = name.and_then(|name| self.database.entries[name].key());
        if let Some(family) = key
            .filter(|key| key.pointer_on(self.arch).is_none())
            .and_then(|key| key.family.as_ref())
        {
            let family = family.replace(|c: char| !c.is_ascii_alphanumeric(), "_");
            statements.insert_str(0, &format!("join-family {family}\n"));
        }
        LoadScript {
            text: tcl::script(module, &statements),
            covers_every_outcome: decisions.is_complete(),
        }
    }
}
