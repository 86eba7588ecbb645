//! Shell statements that apply an environment and write its [records](super::records), for the
//! cases in which nothing has to be taken back first.

use std::collections::BTreeSet;

use softprov_core::{
    model::{Shell, Step, Value, VarName},
    resolve::{Resolution, Variable},
};

use super::{
    applied::{id_of, is_dropped_by_set_id},
    modules::has_loaded_modules,
    records::{ID, PART, Record, RecordedValue, Variables},
};

/// What a variable may gain beyond what is counted: a record's prefix, or the machine's name.
const MARGIN: usize = 512;
/// Shells count characters, and the kernel counts bytes.
const MOST_BYTES_IN_A_CHARACTER: usize = 4;

/// The statements that apply one environment and record what they set.
pub struct Application<'a> {
    shell: Shell,
    resolution: &'a Resolution,
    id: String,
    statements: String,
    /// The records, apart from those of the original values.
    records: Vec<(VarName, Value)>,
    /// While the inherited values that matter have fewer characters than this together, neither a
    /// variable nor a record can get too long. Any other shell is left to softprov, which measures each.
    room: usize,
}

/// A faster way for bash to apply an environment whose values are all literal.
pub struct Shortcut {
    /// A word that is empty if softprov has applied nothing to the shell, and the shell has
    /// inherited none of the plain variables, no long list and no loaded module.
    pub must_be_empty: String,
    /// The one command that then sets and records everything.
    pub command: String,
}

impl<'a> Application<'a> {
    pub fn new(shell: Shell, resolution: &'a Resolution) -> Self {
        let environment = &resolution.environment;
        let id = id_of(resolution, &Variables::new());
        let mut records = vec![(VarName::own(ID), Value::text(&id))];
        let mut words = Vec::new();
        for (name, variable) in &environment.variables {
            let Some(text) = variable.literal() else {
                // Only the shell can compute this value, so the shell copies it.
                records.push((Record::New(name).name(), Value::reference(name.clone())));
                words.push(name.to_string());
                continue;
            };
            let recorded = RecordedValue::of(name, &text, variable.separator());
            if let RecordedValue::Text(text) = &recorded {
                records.push((Record::New(name).name(), Value::text(text)));
            }
            words.push(recorded.word(name));
        }
        for (name, part) in Record::Variables.parts(&words.join(" ")) {
            records.push((name, Value::text(&part)));
        }
        let assignments: Vec<_> =
            records.iter().map(|(name, value)| (&**name, shell.word(value))).collect();
        let statements = shell.statements(environment)
            + &shell.prepare_exported(records.iter().map(|(_, value)| value))
            + &shell.syntax().export_all(&assignments);
        let room = PART.min(environment.room_for_inherited(MARGIN) / MOST_BYTES_IN_A_CHARACTER);
        Self { shell, resolution, id, statements, records, room }
    }

    fn variables(&self) -> impl Iterator<Item = &(VarName, Variable)> {
        self.resolution.environment.variables.iter()
    }

    /// The variables whose inherited values are read, or saved in a record.
    fn inherited(&self) -> Vec<&VarName> {
        let mut names: BTreeSet<_> = self.resolution.environment.inherited_inputs();
        names.extend(self.variables().map(|(name, _)| name));
        names.into_iter().collect()
    }

    /// Returns statements that record the present value of each variable that is `wanted`.
    fn save_originals(&self, wanted: impl Fn(&VarName, &Variable) -> bool) -> String {
        self.variables()
            .filter(|(name, variable)| wanted(name, variable))
            .map(|(name, _)| self.shell.syntax().export_copy(name, &Record::Old(name).name()))
            .collect()
    }

    /// Whether the statements are safe in a shell that has these variables.
    pub fn suits(&self, current: &Variables) -> bool {
        let values = self.inherited().into_iter().filter_map(|name| current.get(name));
        !has_loaded_modules(current)
            && values.map(|value| value.chars().count()).sum::<usize>() < self.room
    }

    /// Returns the statements for a shell to which nothing was applied, and which has `current`.
    pub fn for_fresh_shell(&self, current: &Variables) -> String {
        self.save_originals(|name, variable| variable.is_list() || current.contains_key(name))
            + &self.statements
    }

    /// Returns the statements for a cache, which any of the user's shells may run.
    ///
    /// They handle three cases, and then set `_softprov_done`: a shell to which nothing was
    /// applied, one that has this environment intact, and one that has this environment but whose
    /// PATH was reset. Any other shell is left to softprov.
    pub fn for_cache(&self) -> String {
        let shell = self.shell;
        let syntax = shell.syntax();
        let id = Value::reference(VarName::own(ID));
        let go = Value::reference(VarName::own("_softprov_go"));
        let set_go = syntax.assign("_softprov_go", "yes");
        let apply = self.save_originals(|_, _| true) + &set_go;
        let if_fresh = syntax.if_shorter(&self.inherited(), self.room, &apply);
        // Only softprov can keep the directories of modules that are loaded.
        let loaded = Value::reference(VarName::own("LOADEDMODULES"));
        let if_fresh = shell.prepare_exported([&loaded])
            + &syntax.choose(&[(self.equals(&loaded, ""), if_fresh)], "");
        let by_id = [
            (self.equals(&id, ""), if_fresh),
            (self.equals(&id, &self.id), self.if_applied(&set_go)),
        ];
        let if_go = self.statements.clone() + &self.finish(|_| true);
        [
            syntax.assign("_softprov_go", "no"),
            shell.prepare([&id]),
            syntax.choose(&by_id, ""),
            shell.prepare([&go]),
            syntax.choose(&[(self.equals(&go, "yes"), if_go)], ""),
        ]
        .concat()
    }

    fn equals(&self, value: &Value, text: &str) -> String {
        let syntax = self.shell.syntax();
        syntax.equal(&self.shell.word(value), &syntax.quote(text))
    }

    /// Returns the statements that run the steps that are `wanted`, and tell the hook that all is done.
    fn finish(&self, wanted: impl Fn(&Step) -> bool) -> String {
        let shell = self.shell;
        let output = Value::reference(VarName::own("_softprov_output"));
        let all = self.resolution.selection.run.iter().map(|(_, step)| step);
        let mut steps = shell.steps(all.filter(|step| wanted(step)), &shell.word(&output));
        if !steps.is_empty() {
            let start =
                shell.syntax().find_terminal("_softprov_output") + &shell.prepare([&output]);
            steps.insert_str(0, &start);
        }
        steps + &shell.syntax().assign("_softprov_done", "yes")
    }

    /// Returns the statements of a cache for a shell that has had this environment applied.
    fn if_applied(&self, set_go: &str) -> String {
        let shell = self.shell;
        let syntax = shell.syntax();
        let mut if_intact = self.finish(Step::is_needed_in_nested_shells);
        for (name, _) in self.variables().filter(|(name, _)| is_dropped_by_set_id(name)) {
            let value = Value::reference(name.clone());
            if_intact = shell.prepare_exported([&value])
                + &syntax.choose(&[(self.equals(&value, ""), String::new())], &if_intact);
        }
        let Some((name, variable)) = self.variables().find(|(name, _)| &**name == "PATH") else {
            return if_intact;
        };
        let path = Value::reference(name.clone());
        let applied_path = Value::reference(Record::New(name).name());
        let path_contains = |part: &Value| syntax.contains(&shell.word(&path), &shell.word(part));

        // In a nested login shell a startup file has often reset PATH, which shows in the loss of
        // a directory; the longest is the least likely to be in a system's default. Applying the
        // environment again is only right if it does not build on the values that it has set already.
        let environment = &self.resolution.environment;
        let directories = variable.values().iter().filter_map(Value::literal);
        let reapply_if_reset = match directories.max_by_key(|directory| directory.len()) {
            Some(longest) if !environment.reads_what_it_sets() => {
                let inputs = Vec::from_iter(environment.inherited_inputs());
                let reapply = syntax.if_shorter(&inputs, self.room, set_go);
                syntax.choose(&[(path_contains(&Value::text(longest)), String::new())], &reapply)
            }
            _ => String::new(),
        };
        let branches = [
            // A long PATH is recorded by checksums, which only softprov can compare.
            (self.equals(&applied_path, ""), String::new()),
            (path_contains(&applied_path), if_intact),
        ];
        shell.prepare([&path, &applied_path]) + &syntax.choose(&branches, &reapply_if_reset)
    }

    /// Returns `None` unless every value is literal and there are no steps. The shell must be sh.
    pub fn shortcut(&self) -> Option<Shortcut> {
        if !self.resolution.selection.run.is_empty() {
            return None;
        }
        let mut must_be_empty = format!("${{{ID}-}}${{LOADEDMODULES-}}");
        let mut command = String::from("export");
        for (name, variable) in self.variables() {
            if variable.is_list() {
                must_be_empty += &format!("${{{name}+${{{name}:{PART}:1}}}}");
                command += &format!(" ${{{name}+\"{}=${name}\"}}", Record::Old(name).name());
            } else {
                must_be_empty.extend(["${", name, "+1}"]);
            }
            command.extend([" ", name, "=", &self.shell.syntax().quote(&variable.literal()?)]);
        }
        for (name, value) in &self.records {
            command.extend([" ", name, "=", &self.shell.word(value)]);
        }
        Some(Shortcut { must_be_empty, command })
    }
}
