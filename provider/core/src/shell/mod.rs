//! Writes a resolved environment as a script for sh, csh or fish.
//!
//! Everything that a site or a user typed is quoted, so it stays text. The scripts run at every
//! login, so they set variables with the shell's built-in commands and avoid starting processes.

mod csh;
mod fish;
mod sh;

use std::collections::BTreeSet;

use crate::{
    model::{Part, Shell, Step, Value, VarName},
    resolve::{Capture, Decisions, Environment, List, Test, Variable},
};

/// The prefix of the shell variable that holds a copy of a referenced variable. References read
/// the copy, which can be emptied or given a default without changing the original.
const COPY: &str = "_softprov_of_";

/// Whether a reference can read the variable itself: it is softprov's own, or every login exports it.
fn needs_no_check(name: &VarName) -> bool {
    name.is_softprovs() || ["HOME", "LOGNAME", "PATH", "USER"].contains(&&**name)
}

/// The syntax of one family of shells. Each statement ends with a newline.
pub trait Syntax {
    /// One word that is exactly `text`.
    fn quote(&self, text: &str) -> String;

    /// The part of a word that is the variable's value, or nothing if it is unset.
    fn reference(&self, name: &VarName) -> String;

    /// What has to run before [`Syntax::reference`] works.
    fn prepare_reference(&self, name: &VarName) -> String;

    /// Follows [`Syntax::prepare_reference`]: makes the reference empty unless the variable is exported.
    fn ignore_unless_exported(&self, name: &VarName) -> String;

    /// Follows [`Syntax::prepare_reference`]: if the reference is empty, gives it what a program prints.
    fn default_to_output(&self, name: &VarName, program: &str) -> String;

    fn export(&self, name: &str, word: &str) -> String;

    /// Exports several words, none of which refers to another's variable.
    fn export_all(&self, assignments: &[(&str, String)]) -> String {
        assignments.iter().map(|(name, word)| self.export(name, word)).collect()
    }

    fn unexport(&self, name: &str) -> String;

    /// Wraps a statement so that a failure, as for a read-only variable, is silent and not fatal.
    fn if_allowed(&self, statement: String) -> String {
        statement
    }

    /// Sets a variable of the shell's own.
    fn assign(&self, name: &str, word: &str) -> String;

    /// Exports `copy` with the value of `name`, if that is set.
    fn export_copy(&self, name: &VarName, copy: &str) -> String;

    /// Runs `body` if the values of these variables together have fewer than `limit` characters.
    fn if_shorter(&self, names: &[&VarName], limit: usize, body: &str) -> String;

    /// Sets a variable of the shell's own to a file that leads to the login's terminal, or to `/dev/null`.
    fn find_terminal(&self, name: &str) -> String;

    /// The condition that two words are the same.
    fn equal(&self, left: &str, right: &str) -> String;

    /// The condition that one word has the other in it.
    fn contains(&self, whole: &str, part: &str) -> String;

    /// The first of `branches` whose condition holds, or else `otherwise`.
    fn choose(&self, branches: &[(String, String)], otherwise: &str) -> String;

    /// Adds to `_softprov_list` the elements of `word` that it lacks, each with its
    /// separator in front.
    fn extend_list(&self, word: &str, separator: char, keep_empty: bool) -> String;

    /// Exports `_softprov_list`, unless it has no element or only an empty one.
    fn export_list(&self, name: &VarName, separator: char) -> String;

    /// Sets a variable of the shell's own to what these words print when run.
    fn capture(&self, name: &VarName, words: &str) -> String;

    /// Runs a word as a command, with no input and its output sent to the file that the word `to` names. The script goes on if it fails.
    fn run(&self, word: &str, to: &str) -> String;

    /// Like [`Syntax::run`], but sources the file that the word names, if it is readable.
    fn source(&self, word: &str, to: &str) -> String;

    /// Runs the statements of steps so that each sees no arguments and no option that makes an
    /// error fatal, and so that none can change those of the caller.
    fn isolate(&self, steps: &[String]) -> String;

    /// Makes the statements mean the same whatever aliases the user has. For sh the hook sees to that.
    fn without_aliases(&self, statements: String) -> String {
        statements
    }

    /// Removes the script's own variables, with the `copies` that references were read from.
    fn clean_up(&self, copies: &BTreeSet<&str>) -> String;

    /// Statements as a script that can stand alone.
    fn finish(&self, statements: String) -> String {
        statements
    }
}

impl Shell {
    pub fn syntax(self) -> &'static dyn Syntax {
        match self {
            Self::Sh => &sh::Sh,
            Self::Csh => &csh::Csh,
            Self::Fish => &fish::Fish,
        }
    }

    /// Returns a value as one shell word. [`Shell::prepare`] has to run before it is used.
    pub fn word(self, value: &Value) -> String {
        let syntax = self.syntax();
        if value.is_empty() {
            return syntax.quote("");
        }
        let part = |part: &Part| match part {
            Part::Text(text) => syntax.quote(text),
            Part::Reference(name) => syntax.reference(name),
            Part::Default | Part::Output(_) => syntax.quote(&Value::from(part.clone()).to_string()),
        };
        value.parts().iter().map(part).collect()
    }

    /// What has to run before the words for these values work.
    ///
    /// softprov itself sees only exported variables, so a script must see no others either. If it
    /// did, a cached login would differ from `resoft`, and one shell from another. Some shells keep
    /// the machine's name and the user's id unexported and others lack them, so those have defaults.
    pub fn prepare<'a>(self, values: impl IntoIterator<Item = &'a Value>) -> String {
        let syntax = self.syntax();
        let mut script = String::new();
        for name in referenced(values) {
            script += &syntax.prepare_reference(name);
            script += &match &**name {
                "HOST" | "HOSTNAME" => syntax.default_to_output(name, "uname -n"),
                "UID" => syntax.default_to_output(name, "id -u"),
                _ if needs_no_check(name) => String::new(),
                _ => syntax.ignore_unless_exported(name),
            };
        }
        script
    }

    /// Like [`Shell::prepare`], for references to variables that the script has just exported.
    pub fn prepare_exported<'a>(self, values: impl IntoIterator<Item = &'a Value>) -> String {
        referenced(values).into_iter().map(|name| self.syntax().prepare_reference(name)).collect()
    }

    /// The statements that set an environment. They leave variables for [`Syntax::clean_up`] unless all is literal.
    pub fn statements(self, environment: &Environment) -> String {
        let syntax = self.syntax();
        let mut script = String::new();
        // Consecutive literal variables are collected, to be exported by one statement.
        let mut literal = Vec::new();
        for (name, variable) in &environment.variables {
            if let Some(text) = variable.literal() {
                literal.push((&**name, syntax.quote(&text)));
                continue;
            }
            script += &syntax.export_all(&std::mem::take(&mut literal));
            script += &self.prepare(variable.values());
            script += &match variable {
                Variable::Plain(value) => syntax.export(name, &self.word(value)),
                Variable::List(list) => self.list(name, list),
            };
        }
        script + &syntax.export_all(&literal)
    }

    /// The statements that decide the conditions and then run those of one leaf.
    pub fn decisions<T>(self, decisions: &Decisions<T>, leaf: &dyn Fn(&T) -> String) -> String {
        match decisions {
            Decisions::Leaf(outcome) => leaf(outcome),
            Decisions::Unexplored => String::new(),
            Decisions::Ask { test: Test { left, right }, yes, no } => {
                let same = self.syntax().equal(&self.word(left), &self.word(right));
                let if_same = self.decisions(yes, leaf);
                let otherwise = self.decisions(no, leaf);
                self.prepare([left, right]) + &self.syntax().choose(&[(same, if_same)], &otherwise)
            }
        }
    }

    /// The statements that run a captured command and keep its output in the shell variable `name`.
    pub fn capture(self, name: &VarName, Capture { command, variables }: &Capture) -> String {
        let assignments: String =
            variables.iter().map(|(name, value)| format!(" {name}={}", self.word(value))).collect();
        let command = self.syntax().quote(&format!("exec 2>/dev/null </dev/null; {command}"));
        let words = format!("/usr/bin/env{assignments} /bin/sh -c {command}");
        self.prepare(variables.values()) + &self.syntax().capture(name, &words)
    }

    /// The statements for the steps of keys' `run`. The word `to` names the file for their output.
    pub fn steps<'a>(self, steps: impl IntoIterator<Item = &'a Step>, to: &str) -> String {
        let mut statements: Vec<_> = steps.into_iter().map(|step| self.step(step, to)).collect();
        statements.retain(|statement| !statement.is_empty());
        if statements.is_empty() { String::new() } else { self.syntax().isolate(&statements) }
    }

    fn step(self, step: &Step, to: &str) -> String {
        match step {
            Step::Command { text, shell } => {
                let is_for_this_shell = match shell {
                    Some(only) => *only == self,
                    None => self != Self::Fish,
                };
                if !is_for_this_shell {
                    return String::new();
                }
                self.syntax().run(&self.syntax().quote(text), to)
            }
            Step::Source(path) => {
                self.prepare([path])
                    + &self.syntax().source(&format!("{}.{self}", self.word(path)), to)
            }
        }
    }

    /// Returns the statements, followed by one that unsets the temporary variables they use.
    pub fn tidied(self, statements: String) -> String {
        let copy_at = |(start, _)| {
            let rest = &statements[start..];
            &rest[..VarName::length_at_start(rest)]
        };
        let copies: BTreeSet<_> = statements.match_indices(COPY).map(copy_at).collect();
        if copies.is_empty() && !statements.contains("_softprov_list") {
            return statements;
        }
        let clean_up = self.syntax().clean_up(&copies);
        statements + &clean_up
    }

    /// Statements as a whole script.
    pub fn script(self, statements: String) -> String {
        self.syntax().finish(self.tidied(statements))
    }

    /// The statements that export a list which depends on the login.
    ///
    /// The list is built in `_softprov_list`, where each element has the separator in front of it.
    /// The leading literal elements are known to be distinct, and are assigned at once. The shell
    /// adds the rest one by one, since only it can tell which of them are empty or repeated.
    fn list(self, name: &VarName, list: &List) -> String {
        let syntax = self.syntax();
        let separator = list.separator;
        let literal: Vec<_> = list.elements.iter().map_while(Value::literal).collect();
        let start: String = literal.iter().map(|element| format!("{separator}{element}")).collect();
        let mut script = syntax.assign("_softprov_list", &syntax.quote(&start));
        // An empty element that was typed stays. From there on, any other is only a repeat of it.
        let typed_empty = list.elements.iter().position(Value::is_empty);
        let rest = &list.elements[literal.len()..];
        let before_empty = typed_empty.map_or(rest.len(), |at| at.saturating_sub(literal.len()));
        let (before, from_empty) = rest.split_at(before_empty);
        for (elements, keep_empty) in [(before, false), (from_empty, true)] {
            if !elements.is_empty() {
                let word = self.word(&Value::join(elements, separator));
                script += &syntax.extend_list(&word, separator, keep_empty);
            }
        }
        if list.keeps_inherited {
            let keep_empty = List::keeps_empty(name) || typed_empty.is_some();
            script += &syntax.prepare_reference(name);
            script += &syntax.extend_list(&syntax.reference(name), separator, keep_empty);
        }
        script + &syntax.export_list(name, separator)
    }
}

fn referenced<'a>(values: impl IntoIterator<Item = &'a Value>) -> BTreeSet<&'a VarName> {
    values.into_iter().flat_map(Value::references).collect()
}
