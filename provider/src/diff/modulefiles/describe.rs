//! What loading one modulefile does, in the form in which keys are compared.

use std::collections::{BTreeMap, BTreeSet};

use similar::{ChangeTag, TextDiff};
use softprov_core::model::{Arch, Rules, Settings, Value, VarName};
use softprov_modulefiles::{Effect as Loading, Operation, Verb};

use crate::diff::{
    Effect, Field,
    fields::{self, FieldTexts},
    variables,
};

#[derive(Default, PartialEq)]
pub struct Description {
    /// What it sets under each combination of conditions. The empty text stands for none.
    settings: BTreeMap<String, Settings>,
    /// The separator of each variable that it adds to.
    lists: BTreeMap<VarName, char>,
    /// Everything else that it does.
    fields: FieldTexts,
    /// The elements that it adds only if they exist. That is too common to show as a condition.
    guarded: BTreeSet<String>,
}

fn label(verb: Verb) -> &'static str {
    match verb {
        Verb::Load => "loads",
        Verb::TryLoad => "tries to load",
        Verb::Prerequisite => "requires",
        Verb::Unload => "unloads",
        Verb::Conflict => "conflicts",
        Verb::Family => "family",
        Verb::Unset => "unsets",
        Verb::Remove => "removes",
        Verb::Define => "defines",
        Verb::Run => "runs",
        Verb::Help => "help",
        Verb::Print => "prints",
        Verb::Refuse => "refuses",
        Verb::Set | Verb::Prepend | Verb::Append | Verb::Other => "other",
    }
}

impl Description {
    pub fn of(loading: &Loading) -> Self {
        let mut description = Self::default();
        for operation in &loading.operations {
            let mut conditions = Vec::new();
            for condition in &operation.conditions {
                match condition.existing_file() {
                    Some(file) if file == operation.value(1) => {
                        _ = description.guarded.insert(file.to_string())
                    }
                    _ => conditions.push(condition.to_string()),
                }
            }
            description.add(operation, conditions.join(" and "));
        }
        description
    }

    fn add(&mut self, operation: &Operation, when: String) {
        let name = operation.value(0).literal().and_then(|name| name.parse::<VarName>().ok());
        match (operation.verb, name) {
            (Verb::Set, Some(name)) => {
                _ = self.settings.entry(when).or_default().insert(name, operation.value(1))
            }
            (Verb::Prepend | Verb::Append, Some(name)) => {
                let separator = *self.lists.entry(name.clone()).or_insert(operation.separator());
                let settings = self.settings.entry(when).or_default();
                let so_far =
                    settings.remove(&name).unwrap_or_else(|| Value::reference(name.clone()));
                let mut parts = [operation.value(1), so_far];
                if operation.verb == Verb::Append {
                    parts.reverse();
                }
                settings.insert(name, Value::join(parts, separator));
            }
            (verb, _) => {
                let is_choice = matches!(verb, Verb::Load | Verb::Prerequisite);
                let values: Vec<_> = operation.values().map(|value| plain(&value)).collect();
                let mut text = values.join(if is_choice { " or " } else { " " });
                if verb == Verb::Refuse && text.is_empty() {
                    text += "to load";
                }
                if !when.is_empty() {
                    text += &format!(" (when {when})");
                }
                let field = self.fields.entry(label(verb).into()).or_default();
                field.extend([if field.is_empty() { "" } else { ", " }, &text]);
            }
        }
    }

    /// The fields that differ. Of the help, which may be pages long, that is all that is said.
    pub fn fields_since(&self, before: &Self) -> Vec<Field> {
        let mut changed = fields::compare(Some(&before.fields), Some(&self.fields));
        for field in changed.iter_mut().filter(|field| field.name == label(Verb::Help)) {
            field.after = Some(if field.after.is_some() { "another text" } else { "none" }.into());
            field.before = None;
        }
        changed
    }

    /// How the variables differ, under each combination of conditions.
    pub fn effects_since(&self, before: &Self, architectures: &[Arch]) -> Vec<Effect> {
        let mut rules = Rules::default();
        for (name, separator) in before.lists.iter().chain(&self.lists) {
            rules.accumulate.extend(
                separator.to_string().parse().ok().map(|separator| (name.clone(), separator)),
            );
        }
        let conditions: BTreeSet<_> = before.settings.keys().chain(self.settings.keys()).collect();
        let mut effects = Vec::new();
        for when in conditions {
            let [mut was, mut is] =
                [before, self].map(|side| side.settings.get(when).cloned().unwrap_or_default());
            // A list that one side leaves alone has its inherited value there.
            for name in before.lists.keys().chain(self.lists.keys()) {
                for settings in [&mut was, &mut is] {
                    settings.entry(name.clone()).or_insert_with(|| Value::reference(name.clone()));
                }
            }
            let variables = variables::compare(&was, &is, &rules);
            if !variables.is_empty() {
                let when = if when.is_empty() { None } else { Some(when.clone()) };
                effects.push(Effect { architectures: architectures.to_vec(), when, variables });
            }
        }
        effects
    }
}

/// A value as text for people, without the escapes that a site would have to write.
fn plain(value: &Value) -> String {
    value.to_string().replace("\\$", "$")
}

/// Returns a field for each line that is removed or added.
pub fn changed_lines(before: &[u8], after: &[u8]) -> Vec<Field> {
    let [before, after] = [before, after].map(String::from_utf8_lossy);
    let diff = TextDiff::configure()
        .timeout(std::time::Duration::from_secs(1))
        .diff_lines(&*before, &*after);
    let mut fields = Vec::new();
    for change in diff.iter_all_changes() {
        let line = Some(change.value().trim_end_matches('\n').replace('\t', " "));
        let (index, before, after) = match change.tag() {
            ChangeTag::Equal => continue,
            ChangeTag::Delete => (change.old_index(), line, None),
            ChangeTag::Insert => (change.new_index(), None, line),
        };
        fields.push(Field { name: format!("line {}", index.unwrap_or(0) + 1), before, after });
    }
    fields
}
