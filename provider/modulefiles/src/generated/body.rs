//! The statements of one modulefile, for one outcome of its conditions.
//!
//! Loading a modulefile must give what a login gives. Where it can, a modulefile loads those of the
//! keys that it brings, so that `module list` shows them; otherwise it sets all their values itself.
//! In a login the first key comes first and wins, whereas modulefiles prepend and the last one wins.
//! So the dependencies are loaded last to first, and the key's own values are set after them.

use std::{
    collections::{BTreeMap, BTreeSet, HashSet},
    fmt::Write,
};

use softprov_core::{
    model::{Name, Rules, Step, Value, VarName},
    resolve::{Contribution, Environment, Rank, Resolution, Selection},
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
    environment: &'a Environment,
    /// The contributions to each variable. Those of `initialize` appear only in its own modulefile.
    by_variable: BTreeMap<&'a VarName, Vec<&'a Contribution>>,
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
        Self { rules, names, name, selection, environment, by_variable }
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
        if self.name.is_some()
            && let Some(module) = &self.names.initialize
        {
            let _ = writeln!(text, "depends-on {module}");
        }
        for key in dependencies.iter().flatten().rev() {
            let _ = writeln!(text, "depends-on {}", self.names.modules[key]);
        }

        let brings_others =
            |key: &&Name| self.selection.via.values().any(|parent| parent.as_ref() == Some(key));
        let has_nested_dependencies = dependencies.iter().flatten().any(brings_others);
        for (variable, contributions) in &self.by_variable {
            if let Some(separator) = self.rules.separator(variable) {
                let elements = self.elements_to_prepend(variable, separator, |key| {
                    has_nested_dependencies || is_set_here(key)
                });
                text += &tcl::prepend(variable, separator, &elements);
            } else if contributions.len() > 1 || is_set_here(contributions[0].key.as_ref()) {
                let value = self.environment.expand(&Value::reference((*variable).clone()));
                if tcl::is_safe_value(&value) {
                    let _ = writeln!(text, "setenv {variable} {}", word(&value));
                }
            }
        }

        for (key, step) in &self.selection.run {
            if let Step::Source(path) = step
                && is_set_here(Some(key))
            {
                let mut path = self.environment.expand(path);
                path.push_text(".sh");
                let path = word(&path);
                let _ = writeln!(text, "if {{[file readable {path}]}} {{ source-sh bash {path} }}");
            }
        }
        text
    }

    /// Returns the elements of a list that this modulefile has to put first, in order.
    ///
    /// Those are the elements of the keys for which `is_wanted` holds; the dependencies add the
    /// rest. But if two keys give the same element, loading them may not give a login's order, so
    /// then all elements are put in place again.
    fn elements_to_prepend(
        &self,
        variable: &VarName,
        separator: char,
        is_wanted: impl Fn(Option<&Name>) -> bool,
    ) -> Vec<Value> {
        let mut elements: Vec<(Value, Option<&Name>)> = Vec::new();
        let mut has_shared_element = false;
        for contribution in &self.by_variable[variable] {
            // Prepending keeps the old value anyway, so a reference to the list itself is dropped.
            let value =
                contribution.value.with_known(|name| (name == variable).then(Value::default));
            let mut seen = HashSet::new();
            for element in self.environment.expand(&value).elements(separator) {
                if !tcl::is_safe_element(&element) || !seen.insert(element.clone()) {
                    continue;
                }
                if elements.iter().any(|(earlier, _)| *earlier == element) {
                    has_shared_element = true;
                } else {
                    elements.push((element, contribution.key.as_ref()));
                }
            }
        }
        if !has_shared_element {
            elements.retain(|(_, key)| is_wanted(*key));
        }
        elements.into_iter().map(|(element, _)| element).collect()
    }
}
