//! The input and the output of selecting: a user's statements, and the keys and values they select.

use std::{
    collections::{BTreeSet, HashMap},
    fmt,
};

use crate::model::{Arch, Condition, Name, Settings, Step, Value, VarName};

/// One thing that a user asks for.
#[derive(Debug, Clone, PartialEq)]
pub enum Statement {
    Use(Name),
    Assign(VarName, Value),
    /// `@remove`: the name gives nothing in what follows.
    Remove(Name),
    /// Ends the effect of every `Remove` so far.
    Readmit,
    /// Skips the given number of following statements unless the condition holds.
    If(Condition, usize),
    /// SoftEnv's rules hold from here on: the last value wins, and an assignment replaces a list.
    LastWins,
    /// SoftEnv's `+=`.
    Append(VarName, Value),
}

/// One value that is given to a variable.
#[derive(Debug, Clone)]
pub struct Contribution {
    pub variable: VarName,
    pub value: Value,
    /// The key that gives it; `None` for the user's own assignments and for `initialize`.
    pub key: Option<Name>,
    pub rank: Rank,
}

/// How a contribution is combined with the others to the same variable.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Rank {
    /// From `initialize`. It is used only if no key gives a value.
    Initial,
    /// Appended to a list. For a plain variable the first key wins, and the user overrides all keys.
    Usual,
    /// Discards the contributions before it.
    Replacing,
    /// Appended even to a plain variable, after a colon.
    Appended,
}

/// A command whose output is a variable's value.
#[derive(Debug, Clone, PartialEq)]
pub struct Capture {
    pub command: String,
    /// The variables to add to its environment. Their references read what the login inherited.
    pub variables: Settings,
}

impl Capture {
    /// Adds this capture to `all` unless it is there already, and returns a reference to the shell
    /// variable that will hold its output. That variable is numbered by the position in `all`.
    pub fn variable_among(self, all: &mut Vec<Capture>) -> Value {
        let number = all.iter().position(|same| *same == self).unwrap_or(all.len());
        if number == all.len() {
            all.push(self);
        }
        Value::reference(VarName::of_output(number))
    }
}

/// A problem that the user should hear of, but that does not stop the login.
#[derive(Debug, Clone, PartialEq)]
pub enum Notice {
    Unknown(Name),
    Conflict { left_out: Name, active: Name },
    Deprecated(Name, String),
    RemovedRequirement { of: Name, required: Name },
    TooLong(VarName),
}

impl fmt::Display for Notice {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Unknown(name) => write!(f, "unknown {} `{name}`", name.kind()),
            Self::Conflict { left_out, active } => write!(
                f,
                "`{left_out}` is left out: it conflicts with `{active}`, which comes first"
            ),
            Self::Deprecated(name, message) if message.is_empty() => {
                write!(f, "`{name}` is deprecated")
            }
            Self::Deprecated(name, message) => write!(f, "`{name}` is deprecated: {message}"),
            Self::RemovedRequirement { of, required } => {
                write!(f, "`{of}` requires `{required}`, which was removed")
            }
            Self::TooLong(name) => {
                write!(f, "this is left out: it would make {name} longer than 128 KiB")
            }
        }
    }
}

/// The keys that a request selects and the values that they give, before those are combined.
#[derive(Debug, Clone, Default)]
pub struct Selection {
    /// The keys in order, each once.
    pub keys: Vec<Name>,
    pub contributions: Vec<Contribution>,
    /// Each with the index of the statement that led to it.
    pub notices: Vec<(usize, Notice)>,
    /// For each key and macro that was reached, the one that brought it.
    pub via: HashMap<Name, Option<Name>>,
    /// Whether the statements gave nothing, so that `@default` was selected instead.
    pub fell_back: bool,
    /// Whether a change to beta entries alone could change this.
    pub depends_on_beta: bool,
    /// The architectures for which `initialize` or a visited key has a section. Unless
    /// `is_conditional` is set, all other architectures get the same selection as each other.
    pub special: BTreeSet<Arch>,
    /// Whether a condition was tested, or a visited key has one on any architecture, or a visited
    /// macro is limited to some architectures.
    pub is_conditional: bool,
    /// The steps that the shell is to run, in order, each with its key.
    pub run: Vec<(Name, Step)>,
    /// Whether a value is a command's output.
    pub captures: bool,
    /// How many names were visited: the measure of the work done.
    pub steps: usize,
}

impl Selection {
    /// The macros and keys through which `name` came, outermost first.
    pub fn chain<'a>(&'a self, name: &'a Name) -> Vec<&'a Name> {
        let mut chain: Vec<_> =
            std::iter::successors(Some(name), |name| self.via.get(name)?.as_ref())
                .skip(1)
                .collect();
        chain.reverse();
        chain
    }

    pub fn sets(&self, variable: &VarName) -> bool {
        self.contributions.iter().any(|contribution| contribution.variable == *variable)
    }
}
