//! Which keys a list of statements comes to, and what each of them sets.

use std::{
    borrow::Cow,
    collections::{BTreeSet, HashMap, HashSet},
    fmt,
};

use anyhow::Result;

use super::{Environment, Test};
use crate::model::{Arch, Body, Condition, Key, Lookup, Name, Origin, Value, VarName};

/// One thing that a user asks for.
#[derive(Debug, Clone, PartialEq)]
pub enum Statement {
    Use(Name),
    Assign(VarName, Value),
    /// `@remove`: the name gives nothing in what follows.
    Remove(Name),
    /// Ends the effect of every `Remove` so far.
    Readmit,
    /// The next so many statements count only if the condition holds.
    If(Condition, usize),
}

/// A value that a key, or with no key the user, gives a variable.
#[derive(Debug, Clone)]
pub struct Contribution {
    pub variable: VarName,
    pub value: Value,
    pub key: Option<Name>,
}

/// Something that a user should know, and that stops no login.
#[derive(Debug, Clone, PartialEq)]
pub enum Notice {
    Unknown(Name),
    Conflict { left_out: Name, active: Name },
    Deprecated(Name, String),
    RemovedRequirement { of: Name, required: Name },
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
        }
    }
}

#[derive(Debug, Clone, Default)]
pub struct Selection {
    /// The keys in order, each once.
    pub keys: Vec<Name>,
    pub contributions: Vec<Contribution>,
    /// Each with the index of the statement that led to it.
    pub notices: Vec<(usize, Notice)>,
    /// For each key and macro that was reached, the one that brought it.
    pub via: HashMap<Name, Option<Name>>,
    /// Whether the statements came to nothing, so that this is `@default`.
    pub fell_back: bool,
    /// Whether a change to beta entries alone could change this.
    pub depends_on_beta: bool,
    /// The architectures for which a key that was met has a section.
    pub special: BTreeSet<Arch>,
    /// Whether a condition was met, or a key that has one on any architecture.
    pub is_conditional: bool,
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
        self.contributions.iter().any(|given| given.variable == *variable)
    }
}

pub struct Selector<'a> {
    database: &'a dyn Lookup,
    arch: &'a Arch,
    answer: &'a mut dyn FnMut(&Test) -> bool,
    selection: Selection,
    /// The index of the statement at hand.
    statement: usize,
    /// The names as typed that have been looked up, and as the site spells them.
    asked: HashSet<Name>,
    met: HashSet<Name>,
    removed: HashSet<Name>,
    /// For each key that may not be active, the active one that says so.
    excluded: HashMap<Name, Name>,
    /// For each family, its active key.
    families: HashMap<Name, Name>,
}

impl<'a> Selector<'a> {
    /// `answer` decides the conditions.
    pub fn new(
        database: &'a dyn Lookup,
        arch: &'a Arch,
        answer: &'a mut dyn FnMut(&Test) -> bool,
    ) -> Self {
        let (selection, asked, met, removed, excluded, families) = Default::default();
        Self {
            database,
            arch,
            answer,
            selection,
            statement: 0,
            asked,
            met,
            removed,
            excluded,
            families,
        }
    }

    /// Goes depth first. Each name is opened once, so the work is in proportion to the macros' text.
    pub fn select(mut self, statements: &[Statement]) -> Result<Selection> {
        self.follow(statements)?;
        Ok(self.selection)
    }

    /// As at login: statements that come to nothing at all give `@default`.
    pub fn select_or_default(mut self, statements: &[Statement]) -> Result<Selection> {
        self.follow(statements)?;
        if self.selection.keys.is_empty() && self.selection.contributions.is_empty() {
            (self.statement, self.selection.fell_back) = (statements.len(), true);
            self.bring(Name::default_macro())?;
        }
        Ok(self.selection)
    }

    fn follow(&mut self, statements: &[Statement]) -> Result<()> {
        while let Some(statement) = statements.get(self.statement) {
            match statement {
                Statement::Use(name) => self.bring(name.clone())?,
                Statement::Assign(variable, value) => {
                    self.contribute(variable.clone(), value.clone(), None)
                }
                Statement::Remove(typed) => {
                    let found = self.find(typed)?;
                    self.removed.extend(found.map(|(name, _)| name));
                }
                Statement::Readmit => {
                    self.met = self.selection.keys.iter().cloned().collect();
                    self.asked.clear();
                    self.removed.clear();
                }
                Statement::If(condition, length) if !self.holds(condition) => {
                    self.statement += length
                }
                Statement::If(..) => {}
            }
            self.statement += 1;
        }
        Ok(())
    }

    fn notice(&mut self, notice: Notice) {
        self.selection.notices.push((self.statement, notice));
    }

    fn contribute(&mut self, variable: VarName, value: Value, key: Option<Name>) {
        self.selection.contributions.push(Contribution { variable, value, key });
    }

    fn find(&mut self, typed: &Name) -> Result<Option<crate::model::Found<'a>>> {
        let found = self.database.find(typed)?;
        // A name that is unknown may come as a beta entry.
        self.selection.depends_on_beta |=
            found.as_ref().is_none_or(|(_, entry)| entry.origin == Origin::Beta);
        if found.is_none() {
            self.notice(Notice::Unknown(typed.clone()));
        }
        Ok(found)
    }

    /// A condition sees what earlier statements have set, and otherwise what the login inherited.
    fn holds(&mut self, condition: &Condition) -> bool {
        self.selection.is_conditional = true;
        let mut test = Test {
            left: Value::reference(condition.variable.clone()),
            right: condition.value.clone(),
        };
        if test
            .left
            .references()
            .chain(test.right.references())
            .any(|name| self.selection.sets(name))
        {
            let so_far = Environment::new(self.database.rules(), &self.selection.contributions);
            test = Test { left: so_far.expand(&test.left), right: so_far.expand(&test.right) };
        }
        let test = test.given(|name| (&**name == "ARCH").then(|| Value::text(self.arch)));
        (self.answer)(&test) == condition.equal
    }

    fn bring(&mut self, name: Name) -> Result<()> {
        let mut pending: Vec<(Name, Option<Name>)> = vec![(name, None)];
        while let Some((typed, by)) = pending.pop() {
            self.selection.steps += 1;
            if !self.asked.insert(typed.clone()) {
                continue;
            }
            let Some((name, entry)) = self.find(&typed)? else { continue };
            if self.removed.contains(&name) || !self.met.insert(name.clone()) {
                continue;
            }
            let brought = match &entry.body {
                Body::Macro(members) => Some(Cow::from(members)),
                Body::Key(key) => self.activate(&name, key).map(Cow::from),
            };
            let Some(brought) = brought else { continue };
            pending.extend(brought.iter().rev().map(|next| (next.clone(), Some(name.clone()))));
            entry
                .deprecated
                .iter()
                .for_each(|message| self.notice(Notice::Deprecated(name.clone(), message.clone())));
            self.selection.via.entry(name).or_insert(by);
        }
        Ok(())
    }

    /// Gives back what comes with the key, unless a conflict leaves it out.
    fn activate(&mut self, name: &Name, key: &Key) -> Option<Vec<Name>> {
        self.selection.special.extend(key.sections.keys().cloned());
        self.selection.is_conditional |= !key.when.is_empty();
        if !key.is_available(self.arch) {
            self.selection.keys.push(name.clone());
            return Some(Vec::new());
        }
        let arch = self.arch;
        let (mut settings, mut pointer) = (key.on(arch), key.pointer_on(arch));
        if let Some(when) = key.when_on(arch).find(|when| self.holds(&when.condition)) {
            (settings, pointer) =
                (Cow::Owned(when.section.over(&settings)), when.section.pointer_over(pointer));
        }
        // An unversioned key leaves its place in the family to the version.
        let family = key.family.as_ref().filter(|_| pointer.is_none());
        let named_by_it = key.conflicts.iter().find(|other| self.selection.via.contains_key(other));
        if let Some(active) =
            named_by_it.or(self.excluded.get(name)).or_else(|| self.families.get(family?))
        {
            self.notice(Notice::Conflict { left_out: name.clone(), active: active.clone() });
            return None;
        }
        self.excluded.extend(key.conflicts.iter().map(|other| (other.clone(), name.clone())));
        self.families.extend(family.map(|family| (family.clone(), name.clone())));
        for required in &key.requires {
            if self.removed.contains(required) && !self.selection.via.contains_key(required) {
                self.notice(Notice::RemovedRequirement {
                    of: name.clone(),
                    required: required.clone(),
                });
            }
        }
        settings.iter().for_each(|(variable, value)| {
            self.contribute(variable.clone(), value.clone(), Some(name.clone()))
        });
        self.selection.keys.push(name.clone());
        Some(pointer.into_iter().chain(&key.requires).cloned().collect())
    }
}
