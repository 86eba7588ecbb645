//! The second step of resolving: the value of each variable, and the order in which they are set.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use super::{Contribution, Rank};
use crate::model::{Part, Rules, Settings, Value, VarName, depth_first};

/// Linux starts no program while a variable is longer than this, with its name, `=` and final NUL.
pub const LONGEST_VARIABLE: usize = 128 * 1024;

/// The most bytes that the value of this variable can have.
pub fn room_for_value(name: &VarName) -> usize {
    LONGEST_VARIABLE - name.len() - 2
}

#[derive(Debug, Clone, PartialEq, Hash)]
pub enum Variable {
    Plain(Value),
    List(List),
}

#[derive(Debug, Clone, PartialEq, Hash)]
pub struct List {
    pub separator: char,
    /// The login drops the elements that turn out to be empty or to repeat an earlier one. An element
    /// that is empty here was typed so, and stays.
    pub elements: Vec<Value>,
    /// Whether the value that the login inherited is appended.
    pub keeps_inherited: bool,
}

/// The variables to set, each after those that it refers to. A reference to one that comes later,
/// or to itself, reads what the login inherited.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Environment {
    pub variables: Vec<(VarName, Variable)>,
    /// The variables that are longer than [`LONGEST_VARIABLE`]. Those that became so long through
    /// references are also left out of `variables`, so that their text is never built.
    pub oversized: Vec<VarName>,
}

/// What is known about a variable that has been set, while the later ones are worked out.
struct Assigned {
    /// `None` if the value depends on the login.
    text: Option<String>,
    length: usize,
}

impl Variable {
    /// The elements of a list, or the one value of a plain variable.
    pub fn values(&self) -> &[Value] {
        match self {
            Self::Plain(value) => std::slice::from_ref(value),
            Self::List(list) => &list.elements,
        }
    }

    pub fn references(&self) -> impl Iterator<Item = &VarName> {
        self.values().iter().flat_map(Value::references)
    }

    pub fn is_list(&self) -> bool {
        matches!(self, Self::List(_))
    }

    /// `None` for a plain variable.
    pub fn separator(&self) -> Option<char> {
        match self {
            Self::Plain(_) => None,
            Self::List(list) => Some(list.separator),
        }
    }

    fn keeps_inherited(&self) -> bool {
        matches!(self, Self::List(list) if list.keeps_inherited)
    }

    /// The whole value, without the inherited elements that a list may keep.
    pub fn joined(&self) -> Value {
        match self {
            Self::Plain(value) => value.clone(),
            Self::List(list) => Value::join(&list.elements, list.separator),
        }
    }

    /// The variable's text, or `None` if it depends on the login.
    pub fn literal(&self) -> Option<String> {
        match self {
            Self::Plain(value) => value.literal().map(str::to_owned),
            Self::List(list) if list.keeps_inherited => None,
            Self::List(list) => {
                let elements =
                    list.elements.iter().map(Value::literal).collect::<Option<Vec<_>>>()?;
                Some(elements.join(list.separator.encode_utf8(&mut [0; 4])))
            }
        }
    }

    /// Its length, given that of each variable that it refers to.
    fn length(&self, length_of: impl Fn(&VarName) -> usize) -> usize {
        let parts = self.values().iter().flat_map(Value::parts);
        let separators = self.values().len().saturating_sub(1);
        parts.fold(separators, |sum, part| match part {
            Part::Text(text) => sum.saturating_add(text.len()),
            Part::Reference(name) => sum.saturating_add(length_of(name)),
            Part::Default | Part::Output(_) => sum,
        })
    }
}

impl List {
    /// `man` reads an empty element as the system's own pages, so an inherited one has to stay.
    pub fn keeps_empty(name: &VarName) -> bool {
        *name == VarName::manpath()
    }
}

impl Environment {
    /// Combines the contributions to each variable, and puts each variable after those that it
    /// refers to.
    pub(super) fn new(rules: &Rules, contributions: &[Contribution]) -> Self {
        let mut by_variable: BTreeMap<&VarName, Vec<&Contribution>> = BTreeMap::new();
        for contribution in contributions {
            by_variable.entry(&contribution.variable).or_default().push(contribution);
        }
        let combined: BTreeMap<&VarName, Variable> = by_variable
            .into_iter()
            .map(|(name, contributions)| (name, combine(rules, name, &contributions)))
            .collect();
        // In a cycle, the variable at which the walk starts is set last. It starts at the lists, so
        // with `OLD=$PATH` and `PATH=$OLD/bin`, OLD reads the inherited PATH.
        let mut roots: Vec<&VarName> = combined.keys().copied().collect();
        roots.sort_by_key(|name| rules.separator(name).is_none());
        let set_here = |name| combined[name].references().filter(|to| combined.contains_key(to));
        let order = depth_first(roots, set_here, |_| {});
        let variables = order.into_iter().map(|name| (name.clone(), combined[name].clone()));
        Self { variables: variables.collect(), oversized: Vec::new() }.with_known(|_| None)
    }

    pub fn expander(&self) -> Expander<'_> {
        let names = self.variables.iter().map(|(name, _)| name);
        Expander { variables: &self.variables, positions: names.zip(0..).collect() }
    }

    /// Makes the references that read the inherited value of `from` read `to` instead.
    pub(super) fn redirect_inherited(&mut self, from: &str, to: &VarName) {
        let redirected = |name: &VarName| (&**name == from).then(|| Value::reference(to.clone()));
        for (name, variable) in &mut self.variables {
            let values = match variable {
                Variable::Plain(value) => std::slice::from_mut(value),
                Variable::List(list) => &mut list.elements[..],
            };
            for value in values {
                *value = value.with_known(redirected);
            }
            // Later references read the value that is set here.
            if &**name == from {
                break;
            }
        }
    }

    /// Returns each variable as a single value, whose references read what the login inherited.
    pub fn settings(self) -> Settings {
        let mut settings = Settings::new();
        for (name, variable) in self.variables {
            let value = variable.joined().with_known(|to| settings.get(to).cloned());
            settings.insert(name, value);
        }
        settings
    }

    /// Makes the lists that are `wanted` keep what the login had in them.
    pub fn keep_inherited(&mut self, wanted: impl Fn(&VarName) -> bool) {
        for (name, variable) in &mut self.variables {
            if let Variable::List(list) = variable {
                list.keeps_inherited |= wanted(name);
            }
        }
    }

    /// Whether running the script a second time could give something else.
    pub fn reads_what_it_sets(&self) -> bool {
        let mut later = HashSet::new();
        self.variables.iter().rev().any(|(name, variable)| {
            later.insert(name);
            variable.references().any(|to| later.contains(to))
        })
    }

    /// The inherited variables that the values depend on.
    pub fn inherited_inputs(&self) -> BTreeSet<&VarName> {
        let mut assigned = HashSet::new();
        let mut inputs = BTreeSet::new();
        for (name, variable) in &self.variables {
            inputs.extend(variable.references().filter(|to| !assigned.contains(to)));
            if variable.keeps_inherited() {
                inputs.insert(name);
            }
            assigned.insert(name);
        }
        inputs
    }

    /// Returns how many bytes each of the [`Self::inherited_inputs`] may have so that every variable
    /// stays `margin` bytes below the limit.
    ///
    /// A variable's length is a fixed part, plus a number of copies of inherited values.
    pub fn room_for_inherited(&self, margin: usize) -> usize {
        let mut fixed: HashMap<&VarName, usize> = HashMap::new();
        let mut copies: HashMap<&VarName, usize> = HashMap::new();
        let mut room = usize::MAX;
        for (name, variable) in &self.variables {
            let own_fixed = variable.length(|to| fixed.get(to).copied().unwrap_or(0));
            let own_copies = variable
                .references()
                .map(|to| copies.get(to).copied().unwrap_or(1))
                .fold(usize::from(variable.keeps_inherited()), usize::saturating_add);
            let left = room_for_value(name).saturating_sub(own_fixed).saturating_sub(margin);
            room = room.min(left.checked_div(own_copies).unwrap_or(usize::MAX));
            fixed.insert(name, own_fixed);
            copies.insert(name, own_copies);
        }
        room
    }

    /// Returns the environment with every reference filled in whose text is known, either from an
    /// earlier variable or from `inherited`. Lists that turn out to be empty are dropped.
    ///
    /// What references add to a variable's length is worked out before its text. A chain such as
    /// `B=$A$A`, `C=$B$B` doubles at each step, and has to be stopped before it uses up the memory.
    pub fn with_known(&self, inherited: impl Fn(&VarName) -> Option<String>) -> Self {
        let mut result = Self {
            variables: Vec::with_capacity(self.variables.len()),
            oversized: self.oversized.clone(),
        };
        let mut assigned: HashMap<&VarName, Assigned> = HashMap::new();
        for (name, variable) in &self.variables {
            let length_of = |to: &VarName| assigned.get(to).map_or(1, |earlier| earlier.length);
            let growth = variable.length(length_of).saturating_sub(variable.length(|_| 1));
            if growth > LONGEST_VARIABLE {
                result.note_oversized(name);
                continue;
            }
            let known = |to: &VarName| match assigned.get(to) {
                Some(earlier) => earlier.text.clone(),
                None => inherited(to),
            };
            let Some(variable) = fill_in(name, variable, known) else { continue };
            let length = variable.length(length_of);
            if length > room_for_value(name) {
                result.note_oversized(name);
                if growth > 0 {
                    continue;
                }
            }
            assigned.insert(name, Assigned { text: variable.literal(), length });
            result.variables.push((name.clone(), variable));
        }
        result
    }

    fn note_oversized(&mut self, name: &VarName) {
        if !self.oversized.contains(name) {
            self.oversized.push(name.clone());
        }
    }

    /// The environment as a login gets it, where an unset name is empty.
    pub fn filled_in(&self, inherited: impl Fn(&VarName) -> Option<String>) -> Self {
        self.with_known(|name| Some(inherited(name).unwrap_or_default()))
    }

    /// The text of each variable that has no reference and is not too long.
    pub fn literals(&self) -> BTreeMap<VarName, String> {
        let fitting = self.variables.iter().filter(|(name, _)| !self.oversized.contains(name));
        fitting.filter_map(|(name, variable)| Some((name.clone(), variable.literal()?))).collect()
    }

    /// The variables as a login gets them.
    pub fn evaluate(
        &self,
        inherited: impl Fn(&VarName) -> Option<String>,
    ) -> BTreeMap<VarName, String> {
        self.filled_in(inherited).literals()
    }
}

/// Works out what values read as, once the variables of an environment are set.
pub struct Expander<'a> {
    variables: &'a [(VarName, Variable)],
    positions: HashMap<&'a VarName, usize>,
}

impl Expander<'_> {
    /// The references that remain in the result read what the login inherited.
    ///
    /// The variables are substituted last to first. The references that one of them introduces are
    /// then replaced only by the variables set before it, as they would be in a script.
    pub fn expand(&self, value: &Value) -> Value {
        let mut expanded = value.clone();
        let mut before = self.variables.len();
        loop {
            let referred = expanded.references().filter_map(|to| self.positions.get(to).copied());
            let Some(last) = referred.filter(|position| *position < before).max() else {
                return expanded;
            };
            let (name, variable) = &self.variables[last];
            expanded = expanded.with_known(|to| (to == name).then(|| variable.joined()));
            before = last;
        }
    }
}

/// Merges the contributions to one variable. The module's documentation has a table of the rules.
pub(super) fn combine(rules: &Rules, name: &VarName, contributions: &[&Contribution]) -> Variable {
    let last_replacement =
        contributions.iter().rposition(|contribution| contribution.rank == Rank::Replacing);
    let contributions = &contributions[last_replacement.unwrap_or(0)..];
    if let Some(separator) = rules.separator(name) {
        let values = contributions.iter().map(|contribution| &contribution.value);
        let elements = values.flat_map(|value| value.elements_of(name, separator)).collect();
        let keeps_inherited =
            rules.keep_inherited && name.is_search_path() && last_replacement.is_none();
        return Variable::List(List { separator, elements, keeps_inherited });
    }
    let (appended, others): (Vec<&Contribution>, Vec<_>) =
        contributions.iter().partition(|contribution| contribution.rank == Rank::Appended);
    if appended.is_empty() {
        return Variable::Plain(plain_value(name, &others));
    }
    // `+=` turns a plain variable into a list, which starts with its own or else its inherited value.
    let start =
        if others.is_empty() { Value::reference(name.clone()) } else { plain_value(name, &others) };
    let values =
        [&start].into_iter().chain(appended.iter().map(|contribution| &contribution.value));
    let elements = values.flat_map(|value| value.elements_of(name, ':')).collect();
    Variable::List(List { separator: ':', elements, keeps_inherited: false })
}

/// Returns the value of a plain variable.
///
/// The first key wins, or `initialize` if no key gives a value. The user's assignments then apply
/// in order, wherever they stand among the keys; in `A=$A-x`, `$A` is the value so far. An
/// assignment is skipped if its copies of that value would exceed [`LONGEST_VARIABLE`].
fn plain_value(name: &VarName, contributions: &[&Contribution]) -> Value {
    let first = contributions
        .iter()
        .find(|contribution| contribution.key.is_some() || contribution.rank == Rank::Replacing);
    let initial = contributions.iter().find(|contribution| contribution.rank == Rank::Initial);
    let mut value = first.or(initial).map(|contribution| contribution.value.clone());
    let assignments = contributions
        .iter()
        .filter(|contribution| contribution.key.is_none() && contribution.rank == Rank::Usual);
    for assignment in assignments {
        let length = value.as_ref().map_or(0, |value| value.to_string().len());
        let copies = assignment.value.references().filter(|to| *to == name).count();
        if length * copies <= LONGEST_VARIABLE {
            let so_far = |to: &VarName| if to == name { value.clone() } else { None };
            value = Some(assignment.value.with_known(so_far));
        }
    }
    value.unwrap_or_default()
}

/// Returns the variable with the known references filled in, or `None` for a list with no element.
fn fill_in(
    name: &VarName,
    variable: &Variable,
    known: impl Fn(&VarName) -> Option<String>,
) -> Option<Variable> {
    let fill = |value: &Value| value.with_known(|to| known(to).map(|text| Value::text(&text)));
    let list = match variable {
        Variable::Plain(value) => return Some(Variable::Plain(fill(value))),
        Variable::List(list) => list,
    };
    let separator = list.separator;
    let mut elements = Vec::new();
    for element in &list.elements {
        if element.is_empty() {
            elements.push(Value::default());
        } else {
            elements.extend(fill(element).elements(separator));
        }
    }
    let all_known = elements.iter().all(|element| element.literal().is_some());
    let inherited = if list.keeps_inherited && all_known { known(name) } else { None };
    if let Some(inherited) = &inherited {
        let kept = Value::text(inherited).split(separator).into_iter();
        elements.extend(kept.filter(|element| !element.is_empty() || List::keeps_empty(name)));
    }
    if elements.iter().all(Value::is_empty) {
        return None;
    }
    let mut seen = HashSet::new();
    elements.retain(|element| seen.insert(element.clone()));
    let keeps_inherited = list.keeps_inherited && inherited.is_none();
    Some(Variable::List(List { separator, elements, keeps_inherited }))
}
