//! One run of a modulefile: the answers that it gets and the operations that it records. Lua and Tcl
//! share this, and only translate their commands to it.

use std::collections::{BTreeMap, BTreeSet};

use softprov_core::model::Value;

use super::{Operation, Verb};
use crate::Modulefile;

/// An inherited variable's value is its name between these two characters.
const REFERENCE_START: char = '\u{1}';
const REFERENCE_END: char = '\u{2}';
/// No login lacks these, so their absence is not tried.
const ALWAYS_SET: [&str; 4] = ["HOME", "LOGNAME", "PATH", "USER"];
/// A loop must not fill softprov's own memory with operations.
const MOST_RECORDED_BYTES: usize = 4 << 20;

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Question {
    Exists(String),
    IsSet(String),
}

#[derive(Debug, Clone, PartialEq)]
pub enum Scenario {
    Usual,
    /// As usual, but this question is answered with no.
    Reversed(Question),
    Unloading,
    OthersAreLoaded,
}

#[derive(Debug, Clone, PartialEq)]
pub enum Ending {
    Finished,
    SyntaxError(String),
    Error(String),
    Declined(String),
}

/// Ends the run. [`Run::ending`] says why, so it makes no difference if the modulefile catches it.
#[derive(Debug)]
pub struct Stop;

#[derive(Clone)]
pub struct Run {
    pub location: String,
    pub name: String,
    scenario: Scenario,
    pub operations: Vec<Operation>,
    /// In the order in which they were first asked.
    pub questions: Vec<Question>,
    /// Set once the run has been stopped.
    pub ending: Option<Ending>,
    /// The inherited variables whose values were read.
    read: BTreeSet<String>,
    /// What the file itself has done to variables. `None` is unset.
    assigned: BTreeMap<String, Option<String>>,
    changed_lists: BTreeSet<String>,
    asks_for_mode: bool,
    asks_for_loaded: bool,
    recorded_bytes: usize,
}

fn reference(name: &str) -> String {
    format!("{REFERENCE_START}{name}{REFERENCE_END}")
}

pub fn to_value(mut text: &str) -> Value {
    let mut value = Value::default();
    while let Some((before, rest)) = text.split_once(REFERENCE_START)
        && let Some((name, after)) = rest.split_once(REFERENCE_END)
        && let Ok(name) = name.parse()
    {
        value.push_text(before);
        value.append(&Value::reference(name));
        text = after;
    }
    value.push_text(text);
    value
}

impl Run {
    pub fn new(file: &Modulefile, scenario: Scenario) -> Self {
        Self {
            location: file.location.clone(),
            name: file.name.clone(),
            scenario,
            operations: Vec::new(),
            questions: Vec::new(),
            ending: None,
            read: BTreeSet::new(),
            assigned: BTreeMap::new(),
            changed_lists: BTreeSet::new(),
            asks_for_mode: false,
            asks_for_loaded: false,
            recorded_bytes: 0,
        }
    }

    /// `why` completes "it ...".
    pub fn decline(&mut self, why: impl std::fmt::Display) -> Stop {
        self.ending.get_or_insert(Ending::Declined(format!("it {why}")));
        Stop
    }

    pub fn refuse(&mut self, message: String) -> Stop {
        let _ = self.record(Verb::Refuse, vec![message]);
        self.ending.get_or_insert(Ending::Finished);
        Stop
    }

    fn count_bytes(&mut self, texts: &[String]) -> Result<(), Stop> {
        const PER_TEXT: usize = 64;
        self.recorded_bytes +=
            PER_TEXT + texts.iter().map(|text| text.len() + PER_TEXT).sum::<usize>();
        if self.recorded_bytes > MOST_RECORDED_BYTES {
            return Err(self.decline("does more than the sandbox records"));
        }
        if self.ending.is_some() { Err(Stop) } else { Ok(()) }
    }

    pub fn record(&mut self, verb: Verb, arguments: Vec<String>) -> Result<(), Stop> {
        self.count_bytes(&arguments)?;
        match (verb, &arguments[..]) {
            (Verb::Set, [name, value]) => {
                _ = self.assigned.insert(name.clone(), Some(value.clone()))
            }
            (Verb::Unset, [name]) => _ = self.assigned.insert(name.clone(), None),
            (Verb::Prepend | Verb::Append | Verb::Remove, [name, ..]) => {
                self.changed_lists.insert(name.clone());
            }
            _ => {}
        }
        self.operations.push(Operation { verb, arguments, conditions: Vec::new() });
        Ok(())
    }

    /// Records one operation for each of the modules.
    pub fn record_each(&mut self, verb: Verb, modules: Vec<String>) -> Result<(), Stop> {
        modules.into_iter().try_for_each(|module| self.record(verb, vec![module]))
    }

    fn ask(&mut self, question: Question) -> Result<bool, Stop> {
        let (Question::Exists(text) | Question::IsSet(text)) = &question;
        self.count_bytes(std::slice::from_ref(text))?;
        let is_reversed =
            matches!(&self.scenario, Scenario::Reversed(reversed) if *reversed == question);
        if !self.questions.contains(&question) {
            self.questions.push(question);
        }
        Ok(!is_reversed)
    }

    pub fn exists(&mut self, path: &str) -> Result<bool, Stop> {
        self.ask(Question::Exists(path.to_owned()))
    }

    pub fn is_set(&mut self, name: &str) -> Result<bool, Stop> {
        match self.assigned.get(name) {
            Some(value) => Ok(value.is_some()),
            None if ALWAYS_SET.contains(&name) => Ok(true),
            None => self.ask(Question::IsSet(name.to_owned())),
        }
    }

    pub fn variable(&mut self, name: &str) -> Result<Option<String>, Stop> {
        // The module tools disagree about what this gives.
        if self.changed_lists.contains(name) {
            return Err(self.decline(format!("reads {name} after adding to it")));
        }
        if let Some(value) = self.assigned.get(name) {
            return Ok(value.clone());
        }
        if !self.is_set(name)? {
            return Ok(None);
        }
        self.read.insert(name.to_owned());
        Ok(Some(reference(name)))
    }

    pub fn is_unloading(&mut self) -> bool {
        self.asks_for_mode = true;
        self.scenario == Scenario::Unloading
    }

    /// A module counts as loaded if this file has loaded it, or requires it.
    pub fn is_loaded(&mut self, module: &str) -> bool {
        self.asks_for_loaded = true;
        let brought = self.operations.iter().filter(|operation| {
            matches!(operation.verb, Verb::Load | Verb::Prerequisite)
                && operation.arguments.len() == 1
        });
        let mut names = brought.map(|operation| &operation.arguments[0]);
        self.scenario == Scenario::OthersAreLoaded
            || names.any(|name| crate::relocate::strip_folder(name, module).is_some())
    }

    pub fn reads_variables(&self) -> bool {
        !self.read.is_empty()
    }

    /// Returns a variable that the file has compared or taken apart, and has not just passed on.
    /// A reference cannot stand for its value then.
    pub fn tested_variable(&self) -> Option<&String> {
        let asked_for =
            self.questions.iter().map(|(Question::Exists(text) | Question::IsSet(text))| text);
        let texts: Vec<_> = self
            .operations
            .iter()
            .flat_map(|operation| &operation.arguments)
            .chain(asked_for)
            .collect();
        let has_fragment = |text: &&String| {
            let without = self
                .read
                .iter()
                .fold((*text).clone(), |text, name| text.replace(&reference(name), ""));
            without.contains([REFERENCE_START, REFERENCE_END])
        };
        let is_passed_on =
            |name: &&String| texts.iter().any(|text| text.contains(&reference(name)));
        let unused = self.read.iter().find(|name| !is_passed_on(name));
        unused.or_else(|| self.read.first().filter(|_| texts.iter().any(has_fragment)))
    }

    /// The scenarios, besides reversed answers, in which the file may do something else.
    pub fn other_scenarios(&self) -> Vec<Scenario> {
        let mut scenarios = Vec::new();
        if self.asks_for_mode {
            scenarios.push(Scenario::Unloading);
        }
        if self.asks_for_loaded {
            scenarios.push(Scenario::OthersAreLoaded);
        }
        scenarios
    }
}
