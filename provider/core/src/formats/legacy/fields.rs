//! Reads the fields that `sw.db` and `software-env.db` share: `(name)`, then
//! `PATH [MANPATH [VARIABLE VALUE]...]`.

use crate::{
    diagnostic::{Findings, Source},
    model::{Invalid, Name, Section, Settings, Value, VarName},
};

/// Reads words that are slices of `source`.
pub struct Words<'a> {
    pub source: &'a Source,
    pub findings: &'a mut Findings,
}

impl Words<'_> {
    pub fn error(&mut self, word: &str, problem: impl Into<String>, help: impl Into<String>) {
        self.findings.error(problem).at(self.source.place_of(word)).help(help);
    }

    pub fn warning(&mut self, word: &str, problem: impl Into<String>, help: impl Into<String>) {
        self.findings.warning(problem).at(self.source.place_of(word)).help(help);
    }

    pub fn valid<T>(&mut self, word: &str, parsed: Result<T, Invalid>) -> Option<T> {
        parsed.map_err(|invalid| self.error(word, invalid.problem, invalid.rule)).ok()
    }

    pub fn name(&mut self, word: &str) -> Option<Name> {
        let name = self.valid(word, Name::typed(word))?;
        if word.starts_with('+') {
            self.warning(
                word,
                format!("`{word}` is named `{name}`"),
                "users can type it with or without the +",
            );
        }
        Some(name)
    }

    /// Reads the fields of a section. `-` unsets a variable, and `!` in the place of PATH unsets all.
    pub fn section(&mut self, words: &[&str]) -> Section {
        let mut section = Section { standalone: words.first() == Some(&"!"), ..Section::default() };
        for (name, word) in [VarName::path(), VarName::manpath()].into_iter().zip(words) {
            let list = if *word == "!" { None } else { self.value(word) };
            let has_empty = |list: &Value| list.split(':').iter().any(Value::is_empty);
            if !name.keeps_empty_elements() && list.as_ref().is_some_and(has_empty) {
                let help = "it would mean the current directory; write . if that is wanted";
                self.warning(word, format!("an empty element of {name} was left out"), help);
            }
            let list = list.and_then(|list| list.as_search_path(&name));
            section.overrides.insert(name, list);
        }
        for pair in words.get(2..).unwrap_or_default().chunks(2) {
            let [word, value] = pair else {
                let help = "after PATH and MANPATH come pairs of a name and a value without spaces";
                self.error(pair[0], format!("the variable `{}` has no value", pair[0]), help);
                continue;
            };
            let Some(name) = self.variable(word) else { continue };
            let mut value = self.value(value);
            if name.is_search_path() {
                let earlier = section.overrides.remove(&name).flatten();
                value = Value::join(earlier.iter().chain(&value), ':').as_search_path(&name);
            } else if section.overrides.contains_key(&name) {
                self.warning(word, format!("{name} is set twice"), "the last value is used");
            }
            section.overrides.insert(name, value);
        }
        section
    }

    /// Reads the fields of a key's default, where `$$` has nothing to stand for.
    pub fn default(&mut self, words: &[&str]) -> Settings {
        for word in words.iter().filter(|word| word.contains("$$")) {
            self.warning(word, "`$$` has no default to stand for here", "it is kept as text");
        }
        let overrides = self.section(words).overrides.into_iter();
        overrides.filter_map(|(name, value)| Some((name, value?.without_default()))).collect()
    }

    /// Reads a variable's name. A malformed name is an error; one that no key may set is a warning.
    pub fn variable(&mut self, word: &str) -> Option<VarName> {
        self.valid::<VarName>(word, word.parse())?;
        let left_out =
            |kept: Invalid| self.warning(word, kept.problem + ", and was left out", kept.rule);
        VarName::assignable(word).map_err(left_out).ok()
    }

    fn value(&mut self, word: &str) -> Option<Value> {
        if word.contains(['`', '"', '\'', '*', '(']) || word.starts_with('~') || word.contains(":~")
        {
            let problem =
                format!("`{word}` is kept as text, where the old tools let the shell read it");
            self.warning(word, problem, "write the value itself, with $HOME for ~");
        }
        if word == "-" { None } else { self.valid(word, word.parse()) }
    }
}
