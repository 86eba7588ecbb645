//! The statements of one modulefile, for one outcome of its conditions.
//!
//! Loading a modulefile must give what a login gives. Where it can, a modulefile loads those of the
//! keys that it brings, so that `module list` shows them; otherwise it sets all their values itself.
//! In a login the first key comes first and wins, whereas modulefiles prepend and the last one wins.
//! So the dependencies are loaded last to first, and the key's own values are set after them.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap, HashSet},
    fmt::Write,
};

use softprov_core::{
    model::{Name, Rules, Step, Value, VarName},
    resolve::{Contribution, Expander, Rank, Resolution, Selection},
};

use super::{
    names::{Names, base},
    tcl::{self, word},
};

pub struct Body<'a> {
    rules: &'a Rules,
    names: &'a Names<'a>,
    /// The key or macro of this modulefile; `None` for that of `initialize`.
    name: Option<&'a Name>,
    selection: &'a Selection,
    expander: Expander<'a>,
    /// The contributions to each variable. Those of `initialize` appear only in its own modulefile.
    by_variable: BTreeMap<&'a VarName, Vec<&'a Contribution>>,
}

/// An element of a list.
#[derive(Clone)]
struct Element<'a> {
    value: Value,
    /// The first key that gives it.
    key: Option<&'a Name>,
    /// Whether a later key gives it too.
    is_shared: bool,
}

impl<'a> Body<'a> {
    pub fn new(
        rules: &'a Rules,
        names: &'a Names,
        name: Option<&'a Name>,
        Resolution { selection, environment }: &'a Resolution,
    ) -> Self {
        let mut by_variable: BTreeMap<_, Vec<_>> = BTreeMap::new();
        for contribution in &selection.contributions {
            if contribution.rank != Rank::Initial || name.is_none() {
                by_variable.entry(&contribution.variable).or_default().push(contribution);
            }
        }
        Self { rules, names, name, selection, expander: environment.expander(), by_variable }
    }

    /// Returns the other selected keys that set or run something, in order. Returns `None` if
    /// loading their modulefiles would not give what a login gets.
    fn dependencies(&self) -> Option<Vec<&'a Name>> {
        let selection = self.selection;
        let setting =
            selection.contributions.iter().filter_map(|contribution| contribution.key.as_ref());
        let running = selection.run.iter().map(|(key, _)| key);
        let with_effect: HashSet<_> = setting.chain(running).collect();
        let others: Vec<_> = selection
            .keys
            .iter()
            .filter(|key| with_effect.contains(key) && Some(*key) != self.name)
            .collect();
        // Each key needs a modulefile, and Lmod loads only one version of each base name.
        let mut bases = BTreeSet::new();
        let can_coexist = others.iter().copied().chain(self.name).all(|key| {
            self.names.modules.get(key).is_some_and(|module| bases.insert(base(module)))
        });
        let depends_on_context = selection.contributions.iter().any(|contribution| {
            contribution.key.as_ref() != self.name && self.reads_unrelated_key(contribution)
        });
        if can_coexist && !depends_on_context { Some(others) } else { None }
    }

    /// Whether a key's value refers to a variable that is set by a key which it did not bring. The
    /// key's own modulefile was resolved without that other key, so it would set another value.
    fn reads_unrelated_key(&self, contribution: &Contribution) -> bool {
        let Some(reader) = &contribution.key else { return false };
        let mut setters = contribution
            .value
            .references()
            .filter_map(|variable| self.by_variable.get(variable))
            .flatten()
            .filter_map(|read| read.key.as_ref());
        setters.any(|setter| setter != reader && !self.selection.chain(setter).contains(&reader))
    }

    pub fn text(&self) -> String {
        let dependencies = self.dependencies();
        let is_set_here = |key: Option<&Name>| dependencies.is_none() || key == self.name;
        let mut text = String::new();
        // Each dependency loads `initialize` itself.
        if self.name.is_some()
            && dependencies.as_ref().is_none_or(Vec::is_empty)
            && let Some(module) = &self.names.initialize
        {
            let _ = writeln!(text, "need {module}");
        }
        let command = if self.name.is_some_and(Name::is_macro) { "add-member" } else { "need" };
        for key in dependencies.iter().flatten().rev() {
            let _ = writeln!(text, "{command} {}", self.names.modules[key]);
        }

        let has_nested_dependencies =
            dependencies.iter().flatten().any(|key| self.names.brings_others(key));
        for (variable, contributions) in &self.by_variable {
            if let Some(separator) = self.rules.separator(variable) {
                let elements = self.elements(variable, separator);
                let mut own = elements.clone();
                own.retain(|element| is_set_here(element.key));
                // Loading the others gives a login's order, unless they load each other or share an element.
                let is_in_order =
                    !has_nested_dependencies && elements.iter().all(|element| !element.is_shared);
                if !is_in_order {
                    let others = elements.iter().filter(|element| !is_set_here(element.key));
                    let others: Vec<_> = others.map(|element| element.value.clone()).collect();
                    text += &tcl::in_front("move-first", variable, separator, &others);
                }
                // A key's own values come before those of the keys that it brings.
                let own: Vec<_> = own.into_iter().map(|element| element.value).collect();
                text += &tcl::in_front("put-first", variable, separator, &own);
            } else if contributions.len() > 1 || is_set_here(contributions[0].key.as_ref()) {
                let value = self.expander.expand(&Value::reference((*variable).clone()));
                if tcl::is_safe_value(&value) {
                    let _ = writeln!(text, "step setenv {variable} {}", word(&value));
                }
            }
        }

        for (key, step) in &self.selection.run {
            if let Step::Source(path) = step
                && is_set_here(Some(key))
            {
                let mut path = self.expander.expand(path);
                path.push_text(".sh");
                let _ = writeln!(text, "source-file {}", word(&path));
            }
        }
        text
    }

    /// Returns the elements of a list in the order that a login has them.
    fn elements(&self, variable: &VarName, separator: char) -> Vec<Element<'a>> {
        let mut elements: Vec<Element> = Vec::new();
        let mut positions = HashMap::new();
        for contribution in &self.by_variable[variable] {
            // Prepending keeps the old value anyway, so a reference to the list itself is dropped.
            let value =
                contribution.value.with_known(|name| (name == variable).then(Value::default));
            let mut seen = HashSet::new();
            for element in self.expander.expand(&value).elements(separator) {
                if !tcl::is_safe_element(&element) || !seen.insert(element.clone()) {
                    continue;
                }
                let position = *positions.entry(element.clone()).or_insert(elements.len());
                match elements.get_mut(position) {
                    Some(earlier) => earlier.is_shared = true,
                    None => {
                        let key = contribution.key.as_ref();
                        elements.push(Element { value: element, key, is_shared: false });
                    }
                }
            }
        }
        elements
    }
}
