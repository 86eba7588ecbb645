//! Finds out what loading a modulefile does, without letting it run a command or touch a file.
//!
//! A modulefile may ask about the host and the user, which the sandbox cannot know. So it runs once
//! with the usual answers: every file exists, every variable is set, and no other module is loaded.
//! A variable's value stays a reference. It then runs again with each answer about a file or a
//! variable reversed, and whatever differs gets that question as its [`Condition`].
//!
//! Anything else that a modulefile could learn about a host makes the sandbox *decline* it.

mod lua;
mod run;
mod tcl;
#[cfg(test)]
mod tests;

use std::{
    collections::{BTreeSet, HashMap},
    fmt,
    sync::{Arc, Mutex, PoisonError},
    time::Duration,
};

use softprov_core::model::{Digest, Value};
use softprov_system::{disk::MIB, parallel};

use crate::{Language, Modulefile};
use run::{Ending, Question, Run, Scenario};

/// For one run of one modulefile. Real ones take about a millisecond.
const TIME_LIMIT: Duration = Duration::from_secs(5);
const MEMORY_LIMIT: u64 = 128 * MIB;
/// Each question costs another run.
const MOST_QUESTIONS: usize = 40;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Verb {
    /// A variable and its value.
    Set,
    Unset,
    /// A variable, its new elements, and the separator.
    Prepend,
    Append,
    Remove,
    /// The modules of which the first that exists is loaded.
    Load,
    /// Like `Load`, but it is no error if none exists.
    TryLoad,
    /// The modules of which one must be loaded already.
    Prerequisite,
    Unload,
    Conflict,
    Family,
    /// An alias, a shell function or a completion.
    Define,
    /// A command that the user's shell runs.
    Run,
    /// The texts of `module help` and `module whatis`.
    Help,
    Print,
    /// It refuses to load, with this message.
    Refuse,
    /// The name of a function that changes nothing in the shell, and its arguments.
    Other,
}

/// That a file exists or a variable is set, or the opposite.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Condition {
    question: Question,
    holds: bool,
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Operation {
    pub verb: Verb,
    /// They may have references to inherited variables; see [`Operation::value`].
    arguments: Vec<String>,
    pub conditions: Vec<Condition>,
}

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Effect {
    pub operations: Vec<Operation>,
    /// What it does when it is unloaded, and when other modules are loaded, if it asks about those.
    pub otherwise: BTreeSet<Operation>,
    /// Whether it reads a variable's value. It may then have a branch that no run has reached.
    pub reads_variables: bool,
}

#[derive(Debug, Clone, PartialEq)]
pub enum Evaluation {
    Evaluated(Effect),
    SyntaxError(String),
    /// It stops with an error that is not its own refusal.
    Fails(String),
    /// The sandbox cannot tell what it does, for this reason.
    Declined(String),
}

impl Condition {
    /// The file that has to exist, if that is the condition.
    pub fn existing_file(&self) -> Option<Value> {
        match &self.question {
            Question::Exists(path) if self.holds => Some(run::to_value(path)),
            _ => None,
        }
    }
}

impl fmt::Display for Condition {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match (&self.question, self.holds) {
            (Question::Exists(path), true) => write!(f, "{} exists", run::to_value(path)),
            (Question::Exists(path), false) => write!(f, "{} does not exist", run::to_value(path)),
            (Question::IsSet(name), true) => write!(f, "{name} is set"),
            (Question::IsSet(name), false) => write!(f, "{name} is not set"),
        }
    }
}

impl Operation {
    /// An argument, which is empty if there is none at that position.
    pub fn value(&self, position: usize) -> Value {
        self.arguments.get(position).map(|text| run::to_value(text)).unwrap_or_default()
    }

    pub fn values(&self) -> impl Iterator<Item = Value> {
        self.arguments.iter().map(|text| run::to_value(text))
    }

    /// The separator of a list operation.
    pub fn separator(&self) -> char {
        self.arguments.get(2).and_then(|text| text.chars().next()).unwrap_or(':')
    }

    /// If this adds to a list, returns the variable's name and the new elements.
    pub fn added_elements(&self) -> Option<(&str, Vec<Value>)> {
        let is_addition = matches!(self.verb, Verb::Prepend | Verb::Append);
        let name = self.arguments.first().filter(|_| is_addition)?;
        Some((name, self.value(1).elements(self.separator()).collect()))
    }
}

impl Evaluation {
    pub fn effect(&self) -> Option<&Effect> {
        match self {
            Self::Evaluated(effect) => Some(effect),
            _ => None,
        }
    }
}

/// The interpreters of one thread. Each is started when it is first needed.
#[derive(Default)]
struct Interpreters {
    lua: lua::Interpreter,
    tcl: tcl::Interpreter,
}

/// Evaluates each file once, however often it is asked.
#[derive(Default)]
pub struct Sandbox {
    idle: Mutex<Vec<Interpreters>>,
    known: Mutex<HashMap<Digest, Arc<Evaluation>>>,
}

impl Modulefile<'_> {
    /// A digest of all that its evaluation depends on.
    pub fn digest(&self) -> Digest {
        let Self { location, name, bytes } = self;
        Digest::of(
            [location.as_bytes(), b"\0", name.as_bytes(), b"\0", bytes.unwrap_or_default()]
                .concat(),
        )
    }
}

impl Sandbox {
    pub fn evaluate(&self, file: &Modulefile) -> Arc<Evaluation> {
        let digest = file.digest();
        if let Some(known) = self.known.lock().unwrap_or_else(PoisonError::into_inner).get(&digest)
        {
            return known.clone();
        }
        let idle = self.idle.lock().unwrap_or_else(PoisonError::into_inner).pop();
        let mut interpreters = idle.unwrap_or_default();
        let evaluation = Arc::new(interpreters.evaluate(file));
        self.idle.lock().unwrap_or_else(PoisonError::into_inner).push(interpreters);
        self.known
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .insert(digest, evaluation.clone());
        evaluation
    }

    /// Evaluates files on every core.
    pub fn evaluate_all(&self, files: &[Modulefile]) -> Vec<Arc<Evaluation>> {
        parallel::map(files, parallel::cores(), |file| self.evaluate(file))
    }
}

impl Interpreters {
    fn run(&mut self, file: &Modulefile, bytes: &[u8], scenario: Scenario) -> (Run, Ending) {
        let run = Run::new(file, scenario);
        match Language::of(&file.location) {
            Language::Lua => self.lua.run(run, bytes),
            Language::Tcl => self.tcl.run(run, bytes),
        }
    }

    fn evaluate(&mut self, file: &Modulefile) -> Evaluation {
        let Some(bytes) = file.bytes else {
            return Evaluation::Declined("it is a link that leads out of the tree".into());
        };
        let (usual, ending) = self.run(file, bytes, Scenario::Usual);
        match ending {
            Ending::Finished => {}
            Ending::SyntaxError(message) => return Evaluation::SyntaxError(message),
            Ending::Error(message) if !usual.reads_variables() => {
                return Evaluation::Fails(message);
            }
            Ending::Error(_) => {
                return Evaluation::Declined("it depends on the value of a variable".into());
            }
            Ending::Declined(why) => return Evaluation::Declined(why),
        }
        if let Some(name) = usual.tested_variable() {
            return Evaluation::Declined(format!("it depends on the value of {name}"));
        }
        if usual.questions.len() > MOST_QUESTIONS {
            return Evaluation::Declined(format!("it has more than {MOST_QUESTIONS} conditions"));
        }

        let mut effect = Effect {
            operations: usual.operations.clone(),
            otherwise: BTreeSet::new(),
            reads_variables: usual.reads_variables(),
        };
        for question in &usual.questions {
            let (reversed, ending) = self.run(file, bytes, Scenario::Reversed(question.clone()));
            match ending {
                Ending::Declined(why) => return Evaluation::Declined(why),
                // It needs that variable or file, and has no alternative to show.
                Ending::Error(_) | Ending::SyntaxError(_) => {}
                Ending::Finished
                    if reversed.questions.iter().all(|new| usual.questions.contains(new)) =>
                {
                    effect.add_alternative(question, &usual.operations, reversed.operations);
                }
                Ending::Finished => {
                    return Evaluation::Declined("its conditions depend on each other".into());
                }
            }
        }
        for scenario in usual.other_scenarios() {
            let (other, ending) = self.run(file, bytes, scenario);
            // What was not run may be anything, as after a test of a variable.
            effect.reads_variables |= ending != Ending::Finished || other.reads_variables();
            effect.otherwise.extend(other.operations);
        }
        Evaluation::Evaluated(effect)
    }
}

impl Effect {
    /// Gives a condition to each operation that only one of the two answers to a question leads to.
    /// The first of `self.operations` are the `usual` ones.
    fn add_alternative(
        &mut self,
        question: &Question,
        usual: &[Operation],
        reversed: Vec<Operation>,
    ) {
        let condition = |holds| Condition { question: question.clone(), holds };
        for (own, operation) in self.operations.iter_mut().zip(usual) {
            if !reversed.contains(operation) {
                own.conditions.push(condition(true));
            }
        }
        for operation in reversed.into_iter().filter(|operation| !usual.contains(operation)) {
            self.operations.push(Operation { conditions: vec![condition(false)], ..operation });
        }
    }
}
