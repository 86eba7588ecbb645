//! Decides what can be written to `sw.db` and `software-env.db`, and records what is left out.
//!
//! The old tools split on whitespace and hand values to a shell unquoted. So a value is written only
//! if it is one word in which no shell finds anything but `$NAME`.

use std::{borrow::Cow, collections::BTreeMap};

use super::{Omission, Omissions};
use crate::model::{Body, Database, Entry, Key, Name, Part, Settings, Value, VarName, depth_first};

/// The entries of a database in the form that these formats can hold: without pointers, and with
/// only one of any names that differ in case. Keys come before macros.
pub struct Expressible<'a> {
    pub entries: Vec<(&'a Name, Cow<'a, Entry>)>,
    omissions: Omissions,
}

impl<'a> Expressible<'a> {
    pub fn new(database: &'a Database) -> Self {
        let mut this = Self { entries: Vec::new(), omissions: Omissions::default() };
        let mut spelled_out = super::pointers::spell_out(database);
        let mut entries = database.entries.iter().peekable();
        while let Some((name, entry)) = entries.next() {
            match entries.peek().filter(|(next, _)| next.eq_ignore_ascii_case(name)) {
                Some((next, _)) => {
                    this.omit(name, "name", format!("the format ignores case, and gets `{next}`"));
                }
                None => {
                    this.omissions.of_fields(name, &[("arch", !entry.architectures.is_empty())]);
                    if let Some(key) = entry.key() {
                        this.omit_fields(name, key);
                    }
                    let plain = spelled_out
                        .remove(name)
                        .map(|key| Entry { body: Body::Key(key), ..entry.clone() });
                    this.entries.push((name, plain.map_or(Cow::Borrowed(entry), Cow::Owned)));
                }
            }
        }
        this.entries.sort_by_key(|(name, _)| name.is_macro());
        this.omit_rules(database);
        this
    }

    fn omit_fields(&mut self, name: &Name, key: &Key) {
        let Key {
            // These formats cannot express these.
            requires,
            conflicts,
            family,
            when,
            run: _,
            // These are written.
            default: _,
            sections: _,
            pointer: _,
            // No login needs these.
            provides: _,
            optional: _,
            product: _,
        } = key;
        self.omissions.of_relations(name, requires, conflicts, family);
        self.omissions
            .of_fields(name, &[("when", !when.is_empty()), ("run", key.steps().next().is_some())]);
    }

    fn omit_rules(&mut self, database: &Database) {
        let mut omit = |field: &str, why: String| self.omissions.of_site(field, why);
        if database.rules.initialize != Key::default() {
            omit("initialize", "the old tools have nothing like it".into());
        }
        if database.rules.keep_inherited {
            omit("keepInherited", "the old tools always replace PATH and MANPATH".into());
        }
        for variable in database.rules.accumulate.keys() {
            let mut setters = database.entries.iter().filter(|(_, entry)| {
                entry.key().is_some_and(|key| {
                    key.default.contains_key(variable)
                        || key.sections.values().any(|own| own.overrides.contains_key(variable))
                })
            });
            if let (Some((a, _)), Some((b, _))) = (setters.next(), setters.next()) {
                omit(
                    "accumulate",
                    format!("the old tools do not join the {variable} of `{a}` and `{b}`"),
                );
            }
        }
    }

    pub fn omit(&mut self, name: &Name, field: &str, why: impl Into<String>) {
        self.omissions.add(name, field, why);
    }

    /// Returns the word for one variable of a key, or `None` if no part of it can be written.
    pub fn word(&mut self, key: &Name, variable: &VarName, value: &Value) -> Option<String> {
        if is_one_word(value) {
            return Some(value.to_string());
        }
        let why = |value: &Value| {
            if value.is_empty() {
                "the old tools have no empty value".into()
            } else {
                format!("the old tools would misread `{value}`")
            }
        };
        if !variable.is_search_path() {
            self.omit(key, &variable.field(), why(value));
            return None;
        }
        let elements = value.elements_of(variable, ':').into_iter();
        let (kept, left_out): (Vec<_>, Vec<_>) =
            elements.partition(|element| element.is_empty() || is_one_word(element));
        for element in &left_out {
            self.omit(key, &variable.field(), why(element));
        }
        Some(Value::join(kept, ':').to_string()).filter(|word| !word.is_empty())
    }

    pub fn words(&mut self, key: &Name, settings: &Settings) -> VariableWords {
        let mut word =
            |(name, value): (&VarName, _)| Some((name.clone(), self.word(key, name, value)?));
        settings.iter().filter_map(&mut word).collect()
    }

    /// Returns what was left out, without repeats.
    pub fn finish(self) -> Vec<Omission> {
        self.omissions.finish()
    }
}

/// Whether the old tools, and the shell after them, read the value as it is meant.
pub fn is_one_word(value: &Value) -> bool {
    let is_harmless = |c: char| {
        if c.is_ascii() {
            c.is_ascii_alphanumeric() || "/._-+:,=@%".contains(c)
        } else {
            !c.is_whitespace() && !c.is_control() && c != '\u{feff}'
        }
    };
    let text_is_harmless = |part: &Part| match part {
        Part::Text(text) => text.chars().all(is_harmless),
        _ => true,
    };
    let reads_as_nothing = matches!(value.literal(), Some("" | "-"));
    value.parts().iter().all(text_is_harmless) && !reads_as_nothing && !value.has_output()
}

/// The word for each variable.
pub type VariableWords = BTreeMap<VarName, String>;

/// The variables other than PATH and MANPATH, each after those that its word refers to.
pub fn pairs(fields: &VariableWords) -> Vec<(&VarName, &String)> {
    let plain = || fields.iter().filter(|(name, _)| !name.is_search_path());
    if plain().all(|(_, word)| !word.contains('$')) {
        return plain().collect();
    }
    let referred_to = |(_, word): (&VarName, &String)| {
        let value: Value = word.parse().unwrap_or_default();
        let set_here = value.references().filter_map(|to| fields.get_key_value(to));
        set_here.filter(|(name, _)| !name.is_search_path()).collect::<Vec<_>>()
    };
    depth_first(plain(), referred_to, |_| {})
}
