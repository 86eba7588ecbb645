//! The first step of resolving: which keys a list of statements selects, and what each one sets.

use std::{
    collections::{HashMap, HashSet},
    ops::Range,
};

use anyhow::Result;

use super::{
    Capture, Contribution, Environment, LONGEST_VARIABLE, Notice, Rank, Request, Selection,
    Statement, Test, combine::combine,
};
use crate::model::{
    Arch, Body, Condition, Found, Key, Lookup, Name, Origin, Part, Rules, Settings, Value, VarName,
    Variant,
};

/// In last-wins mode a name is expanded each time that a statement or a macro gives it. Once this many names have been
/// visited, repeats are skipped, so that a file which repeats a large macro cannot stall a login.
const MOST_STEPS_WITH_REPEATS: usize = 100_000;

/// The longest value that is copied into the references to it when its variable is replaced.
/// Without a limit, values that refer to each other in turn would double with each line.
const LONGEST_BOUND_VALUE: usize = 4096;

/// The state of one pass over a request's statements.
pub(super) struct Selector<'a> {
    database: &'a dyn Lookup,
    arch: &'a Arch,
    /// Decides the conditions.
    answer: &'a mut dyn FnMut(&Test) -> bool,
    /// Gives the value of a captured command.
    output: Option<&'a dyn Fn(Capture) -> Value>,
    selection: Selection,
    /// For each variable, the indices of its contributions in order.
    positions: HashMap<VarName, Vec<usize>>,
    /// The index of the current statement.
    statement: usize,
    /// The names that have been looked up, as they were typed. This saves repeated lookups.
    looked_up: HashSet<Name>,
    /// The names that have been expanded, as the site spells them.
    expanded: HashSet<Name>,
    removed: HashSet<Name>,
    /// For each key that an active key conflicts with, that active key.
    excluded_by: HashMap<Name, Name>,
    /// For each family, its active key.
    families: HashMap<Name, Name>,
    /// The lists that `initialize` sets. Only captured commands see them.
    initial_lists: Settings,
    last_wins: bool,
    /// In last-wins mode, the key that last replaced each variable.
    last_setters: HashMap<VarName, Name>,
    /// The index of the first contribution of the current key or assignment. The keys that a key
    /// points to or requires count as part of it.
    current_start: usize,
    /// For each variable, the index up to which [`Self::bind_references_to`] has dealt with it.
    bound_until: HashMap<VarName, usize>,
}

/// A name that is waiting to be expanded.
struct Pending {
    typed: Name,
    /// The macro or key that brought it; `None` if a statement names it.
    brought_by: Option<Name>,
    is_pointer_target: bool,
}

/// The names that a key or macro brings with it.
#[derive(Default)]
struct Brought<'k> {
    pointer: Option<&'k Name>,
    /// A macro's members, or a key's requirements.
    others: &'k [Name],
}

impl<'a> Selector<'a> {
    /// `output` gives the value of each captured command, and `answer` decides the conditions.
    pub fn new(
        database: &'a dyn Lookup,
        arch: &'a Arch,
        output: Option<&'a dyn Fn(Capture) -> Value>,
        answer: &'a mut dyn FnMut(&Test) -> bool,
    ) -> Self {
        Self {
            database,
            arch,
            answer,
            output,
            selection: Selection::default(),
            positions: HashMap::new(),
            statement: 0,
            looked_up: HashSet::new(),
            expanded: HashSet::new(),
            removed: HashSet::new(),
            excluded_by: HashMap::new(),
            families: HashMap::new(),
            initial_lists: Settings::new(),
            last_wins: false,
            last_setters: HashMap::new(),
            current_start: 0,
            bound_until: HashMap::new(),
        }
    }

    /// Follows the request's statements, and falls back to `@default` if a user's file gives nothing.
    pub fn select(mut self, request: Request) -> Result<Selection> {
        let (Request::UserFile(statements) | Request::Exactly(statements)) = request;
        self.follow(statements)?;
        let is_initial = |contribution: &Contribution| contribution.rank == Rank::Initial;
        let gives_nothing =
            self.selection.keys.is_empty() && self.selection.contributions.iter().all(is_initial);
        if gives_nothing && matches!(request, Request::UserFile(_)) {
            self.statement = statements.len();
            self.selection.fell_back = true;
            self.bring(Name::default_macro())?;
        }
        Ok(self.selection)
    }

    fn follow(&mut self, statements: &[Statement]) -> Result<()> {
        self.initialize();
        while let Some(statement) = statements.get(self.statement) {
            match statement {
                Statement::Use(name) => self.bring(name.clone())?,
                Statement::Assign(variable, value) if self.last_wins => {
                    self.assign_now(variable, value, Rank::Replacing)
                }
                Statement::Assign(variable, value) => {
                    self.contribute(variable, value, None, Rank::Usual)
                }
                Statement::Append(variable, value) => {
                    self.assign_now(variable, value, Rank::Appended)
                }
                Statement::Remove(typed) => self.remove(typed)?,
                Statement::LastWins => self.last_wins = true,
                Statement::Readmit => {
                    self.expanded = self.selection.keys.iter().cloned().collect();
                    self.looked_up.clear();
                    self.removed.clear();
                }
                Statement::If(condition, length) => {
                    if !self.holds(condition) {
                        self.statement += length;
                    }
                }
            }
            self.statement += 1;
        }
        Ok(())
    }

    fn notice(&mut self, notice: Notice) {
        self.selection.notices.push((self.statement, notice));
    }

    /// Contributes the plain variables of `initialize`, and sets its lists aside.
    fn initialize(&mut self) {
        let rules = self.database.rules();
        self.selection.special.extend(rules.initialize.sections.keys().cloned());
        let (lists, plain): (Settings, Settings) = rules
            .initialize
            .on(self.arch)
            .into_owned()
            .into_iter()
            .partition(|(name, _)| rules.separator(name).is_some());
        self.initial_lists = lists;
        self.contribute_all(&plain, None, |_, _| Rank::Initial);
    }

    /// Contributes every setting. Captured values come last, so that their commands see the others.
    fn contribute_all(
        &mut self,
        settings: &Settings,
        key: Option<&Name>,
        rank: impl Fn(&mut Self, &VarName) -> Rank,
    ) {
        for captured in [false, true] {
            for (variable, value) in settings {
                if value.has_output() == captured {
                    let rank = rank(self, variable);
                    self.contribute(variable, value, key, rank);
                }
            }
        }
    }

    fn contribute(&mut self, variable: &VarName, value: &Value, key: Option<&Name>, rank: Rank) {
        if rank == Rank::Replacing {
            self.bind_references_to(variable);
        }
        self.selection.captures |= value.has_output();
        let value = match self.output {
            Some(output) if value.has_output() => value.substitute(|part| match part {
                Part::Output(command) => Some(output(self.capture(command))),
                _ => None,
            }),
            _ => value.shown(),
        };
        let position = self.selection.contributions.len();
        self.positions.entry(variable.clone()).or_default().push(position);
        self.selection.contributions.push(Contribution {
            variable: variable.clone(),
            value,
            key: key.cloned(),
            rank,
        });
    }

    /// Copies the present value of a variable into the earlier references to it, because it is
    /// about to be replaced.
    ///
    /// Normally a reference reads the variable's final value. In SoftEnv, `A=1`, `B=$A`, `A=2`
    /// leaves B as 1, so the reference has to be bound before `A=1` is discarded. References from
    /// the current key are left alone, since they mean the value that this key gives. Those from
    /// before the previous replacement were dealt with then.
    fn bind_references_to(&mut self, variable: &VarName) {
        let from = self.bound_until.insert(variable.clone(), self.current_start).unwrap_or(0);
        let Some(present) = self.combined_value(variable, from..self.current_start) else { return };
        if present.to_string().len() > LONGEST_BOUND_VALUE {
            return;
        }
        let rules = self.database.rules();
        let reference = Part::Reference(variable.clone());
        for contribution in &mut self.selection.contributions[from..self.current_start] {
            if contribution.variable != *variable && contribution.value.parts().contains(&reference)
            {
                let bound = |part: &Part| (*part == reference).then(|| present.clone());
                contribution.value =
                    substitute(rules, &contribution.variable, &contribution.value, bound);
            }
        }
    }

    /// Returns the value that the contributions in `range` give a variable, or `None` if none sets it.
    fn combined_value(&self, name: &VarName, range: Range<usize>) -> Option<Value> {
        let all = self.positions.get(name)?;
        let start = all.partition_point(|position| *position < range.start);
        let end = all.partition_point(|position| *position < range.end);
        let mut in_effect = Vec::new();
        for position in all[start..end].iter().rev() {
            let contribution = &self.selection.contributions[*position];
            in_effect.push(contribution);
            if contribution.rank == Rank::Replacing {
                break;
            }
        }
        if in_effect.is_empty() {
            return None;
        }
        in_effect.reverse();
        Some(combine(self.database.rules(), name, &in_effect).joined())
    }

    /// Returns the command together with its environment: the lists of `initialize`, and all that
    /// has been contributed so far.
    fn capture(&self, command: &str) -> Capture {
        let initial = self.initial_lists.iter().map(|(variable, value)| Contribution {
            variable: variable.clone(),
            value: value.shown(),
            key: None,
            rank: Rank::Usual,
        });
        let contributions: Vec<_> =
            initial.chain(self.selection.contributions.iter().cloned()).collect();
        let so_far = Environment::new(self.database.rules(), &contributions);
        let expander = so_far.expander();
        let mut variables = Settings::new();
        for (name, _) in &so_far.variables {
            let reference = Value::reference(name.clone());
            let mut value = expander.expand(&reference);
            // Without `initialize`, the keys so far may not have given the system's directories yet.
            if *name == VarName::path() {
                value = Value::join([value, reference], ':');
            }
            variables.insert(name.clone(), value);
        }
        Capture { command: command.into(), variables }
    }

    /// Contributes a SoftEnv assignment, whose references read what the lines before it have set.
    /// If those values are too long together, the assignment is ignored with a notice.
    fn assign_now(&mut self, variable: &VarName, value: &Value, rank: Rank) {
        self.current_start = self.selection.contributions.len();
        let rules = self.database.rules();
        let mut substituted_length = 0;
        let value = substitute(rules, variable, value, |part| {
            let Part::Reference(name) = part else { return None };
            if substituted_length > LONGEST_VARIABLE {
                return None;
            }
            let present = self.combined_value(name, 0..self.current_start)?;
            substituted_length += present.to_string().len();
            Some(present)
        });
        if substituted_length > LONGEST_VARIABLE {
            self.notice(Notice::TooLong(variable.clone()));
        } else {
            self.contribute(variable, &value, None, rank);
        }
    }

    /// Keeps later statements from bringing a name. In last-wins mode, removing a macro also
    /// removes all of its members.
    fn remove(&mut self, typed: &Name) -> Result<()> {
        let mut pending = vec![typed.clone()];
        while let Some(typed) = pending.pop() {
            let Some((name, entry)) = self.find(&typed)? else { continue };
            if self.removed.insert(name) && self.last_wins {
                pending.extend_from_slice(entry.members());
            }
        }
        Ok(())
    }

    /// Looks a name up, and records a notice if it is unknown.
    fn find(&mut self, typed: &Name) -> Result<Option<Found<'a>>> {
        let found = self.database.find(typed)?;
        // A name that is unknown now may be added later as a beta entry.
        self.selection.depends_on_beta |=
            found.as_ref().is_none_or(|(_, entry)| entry.origin == Origin::Beta);
        if found.is_none() {
            self.notice(Notice::Unknown(typed.clone()));
        }
        Ok(found)
    }

    /// Returns whether a condition holds at this point of the request.
    ///
    /// A condition sees what has been contributed so far, and otherwise what the login inherited.
    /// The former is substituted here, so the decider is only asked about inherited variables.
    /// That is what lets a script make all of its tests before it sets anything.
    fn holds(&mut self, condition: &Condition) -> bool {
        self.selection.is_conditional = true;
        let mut test = Test {
            left: Value::reference(condition.variable.clone()),
            right: condition.value.clone(),
        };
        let reads_contributions = [&test.left, &test.right]
            .into_iter()
            .flat_map(Value::references)
            .any(|name| self.positions.contains_key(name));
        if reads_contributions {
            let so_far = Environment::new(self.database.rules(), &self.selection.contributions);
            let expander = so_far.expander();
            test = Test { left: expander.expand(&test.left), right: expander.expand(&test.right) };
        }
        let test = test.with_known(|name| (&**name == "ARCH").then(|| Value::text(self.arch)));
        (self.answer)(&test) == condition.equal
    }

    /// Adds a name, and everything that it brings, to the selection.
    ///
    /// The walk is depth first, with its own stack so that deep nesting cannot overflow the call
    /// stack. Each name is expanded once. That ends cycles, and keeps the work proportional to the
    /// text of the macros even if they include each other many times.
    fn bring(&mut self, name: Name) -> Result<()> {
        let mut pending = vec![Pending { typed: name, brought_by: None, is_pointer_target: false }];
        while let Some(Pending { typed, brought_by, is_pointer_target }) = pending.pop() {
            let is_listed = brought_by.as_ref().is_none_or(Name::is_macro);
            if self.last_wins && is_listed && self.selection.steps < MOST_STEPS_WITH_REPEATS {
                self.looked_up = HashSet::new();
                self.expanded = HashSet::new();
            }
            self.selection.steps += 1;
            // SoftEnv copies a pointer's target into the pointer, so the pointer still works after
            // the target has been removed.
            let is_copied = is_pointer_target && self.last_wins;
            let is_first_lookup = self.looked_up.insert(typed.clone());
            if !is_first_lookup && !is_copied {
                continue;
            }
            let Some((name, entry)) = self.find(&typed)? else { continue };
            if self.removed.contains(&name) && !is_copied {
                continue;
            }
            if !self.expanded.insert(name.clone()) {
                continue;
            }
            let brought = match &entry.body {
                Body::Macro(members) => {
                    self.selection.is_conditional |= !entry.architectures.is_empty();
                    if entry.is_available(self.arch) {
                        Brought { pointer: None, others: members }
                    } else {
                        Brought::default()
                    }
                }
                Body::Key(key) => match self.activate(&name, key, brought_by.as_ref())? {
                    Some(brought) => brought,
                    None => continue,
                },
            };
            // The last name pushed is expanded first: the pointer, and then the others in order.
            let next = |typed: &Name, is_pointer_target| Pending {
                typed: typed.clone(),
                brought_by: Some(name.clone()),
                is_pointer_target,
            };
            pending.extend(brought.others.iter().rev().map(|other| next(other, false)));
            if let Some(target) = brought.pointer {
                pending.push(next(target, true));
            }
            // A name can be expanded again in last-wins mode or after `Readmit`, but is listed once.
            if !self.is_selected(&name) {
                if let Some(message) = &entry.deprecated {
                    self.notice(Notice::Deprecated(name.clone(), message.clone()));
                }
                if !name.is_macro() {
                    self.selection.keys.push(name.clone());
                }
                self.selection.via.insert(name, brought_by);
            }
        }
        Ok(())
    }

    fn is_selected(&self, name: &Name) -> bool {
        self.selection.via.contains_key(name)
    }

    /// Returns the rank of the value that `key` gives a variable, and records a replacement.
    ///
    /// In last-wins mode a plain value replaces the ones before it. The exception is a value from a
    /// key that brought this one: a key overrides what it points to or requires, although it
    /// contributes first.
    fn rank(&mut self, variable: &VarName, key: &Name, brought_by: Option<&Name>) -> Rank {
        if !self.last_wins || self.database.rules().separator(variable).is_some() {
            return Rank::Usual;
        }
        if let Some(setter) = self.last_setters.get(variable)
            && let Some(parent) = brought_by
            && !parent.is_macro()
            && (setter == parent || self.selection.chain(parent).contains(&setter))
        {
            return Rank::Usual;
        }
        self.last_setters.insert(variable.clone(), key.clone());
        Rank::Replacing
    }

    /// Returns what a key gives in this login.
    fn variant<'k>(&mut self, key: &'k Key) -> Variant<'k> {
        self.selection.special.extend(key.sections.keys().cloned());
        self.selection.is_conditional |= !key.when.is_empty();
        let variant = key.variant(self.arch);
        match key.when_on(self.arch).find(|when| self.holds(&when.condition)) {
            Some(when) => variant.with(&when.section),
            None => variant,
        }
    }

    /// Returns the keys that `name` conflicts with: those that it lists, and those that they point to.
    fn conflicts_of(&mut self, name: &Name, key: &Key) -> Result<Vec<Name>> {
        let mut conflicts = Vec::new();
        for listed in &key.conflicts {
            let mut next = Some(listed.clone());
            while let Some(other) = next.take()
                && other != *name
                && !conflicts.contains(&other)
            {
                if let Some((_, entry)) = self.database.find(&other)? {
                    self.selection.depends_on_beta |= entry.origin == Origin::Beta;
                    let pointing = entry.key().filter(|key| key.pointers().next().is_some());
                    next = pointing.and_then(|key| self.variant(key).pointer.cloned());
                }
                conflicts.push(other);
            }
        }
        Ok(conflicts)
    }

    /// Returns the active key that keeps `name` out: one of its `conflicts`, one that conflicts
    /// with it, or another member of `family`.
    fn conflicting_key(
        &self,
        name: &Name,
        conflicts: &[Name],
        family: Option<&Name>,
    ) -> Option<Name> {
        let named_by_key = conflicts.iter().find(|other| self.is_selected(other));
        let of_same_family = || self.families.get(family?).filter(|active| *active != name);
        named_by_key.or(self.excluded_by.get(name)).or_else(of_same_family).cloned()
    }

    /// Contributes a key's values and steps, and returns the names that it brings. Returns `None`
    /// if a conflict leaves the key out. A key for other architectures gives and brings nothing.
    fn activate<'k>(
        &mut self,
        name: &Name,
        key: &'k Key,
        brought_by: Option<&Name>,
    ) -> Result<Option<Brought<'k>>> {
        let variant = self.variant(key);
        if !key.is_available(self.arch) {
            return Ok(Some(Brought::default()));
        }
        let conflicts = self.conflicts_of(name, key)?;

        // A pointer such as `gcc` does not occupy its family, or it would keep its own target out.
        let family = if variant.pointer.is_some() { None } else { key.family.as_ref() };
        if let Some(active) = self.conflicting_key(name, &conflicts, family) {
            self.notice(Notice::Conflict { left_out: name.clone(), active });
            return Ok(None);
        }
        for other in conflicts {
            self.excluded_by.insert(other, name.clone());
        }
        if let Some(family) = family {
            self.families.insert(family.clone(), name.clone());
        }
        for required in &key.requires {
            if self.removed.contains(required) && !self.is_selected(required) {
                self.notice(Notice::RemovedRequirement {
                    of: name.clone(),
                    required: required.clone(),
                });
            }
        }

        if brought_by.is_none_or(Name::is_macro) {
            self.current_start = self.selection.contributions.len();
        }
        self.contribute_all(&variant.settings, Some(name), |selector, variable| {
            selector.rank(variable, name, brought_by)
        });
        if !self.is_selected(name) {
            for &step in &variant.run {
                self.selection.run.push((name.clone(), step.clone()));
            }
        }
        Ok(Some(Brought { pointer: variant.pointer, others: &key.requires }))
    }
}

/// Replaces parts of a variable's value, in such a way that a list gains no empty element.
fn substitute(
    rules: &Rules,
    variable: &VarName,
    value: &Value,
    replacement: impl FnMut(&Part) -> Option<Value>,
) -> Value {
    if rules.separator(variable) == Some(':') {
        value.substitute_in_list(replacement)
    } else {
        value.substitute(replacement)
    }
}
