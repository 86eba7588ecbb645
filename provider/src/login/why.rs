//! `soft list` and `soft why`: which keys are active, and which of them gave what.

use std::path::Path;

use anyhow::Result;
use serde::Serialize;
use softprov_core::{
    model::{Lookup, Name, VarName},
    resolve::{Contribution, Rank, Selection},
};
use softprov_system::disk;

use super::{Resolution, Session, records::Variables};

/// An active key, as `soft list` shows it.
#[derive(Debug, Serialize)]
pub struct Active {
    pub key: Name,
    /// The macros and keys that brought it in.
    pub through: Vec<Name>,
    pub description: String,
}

/// Where a command, directory, variable or key comes from.
#[derive(Debug, Serialize)]
pub struct Explanation {
    pub kind: &'static str,
    pub sources: Vec<Provenance>,
}

/// One value, and what set it.
#[derive(Debug, Serialize)]
pub struct Provenance {
    pub value: String,
    /// `None` if no key set it.
    pub key: Option<Name>,
    pub through: Vec<Name>,
    /// Whether it came from outside the user's file and the keys.
    pub outside: bool,
    /// Whether it is from the site's `initialize`.
    pub initial: bool,
    /// Whether a value that is listed before it takes precedence.
    pub hidden: bool,
}

fn chain(selection: &Selection, key: &Name) -> Vec<Name> {
    selection.chain(key).into_iter().cloned().collect()
}

/// Traces values back to the keys that contributed them.
struct Tracer<'a> {
    session: &'a Session,
    selection: &'a Selection,
    /// The variables as softprov would set them.
    variables: Variables,
}

impl Session {
    pub fn active(&self) -> Result<Vec<Active>> {
        let Resolution { selection, .. } = self.resolve(&self.edits)?;
        let active = |key: &Name| {
            let description =
                self.database()?.find(key)?.map(|(_, entry)| entry.description.clone());
            Ok(Active {
                key: key.clone(),
                through: chain(&selection, key),
                description: description.unwrap_or_default(),
            })
        };
        selection.keys.iter().map(active).collect()
    }

    /// Returns one explanation for each thing that `name` can mean.
    pub fn why(&self, name: &str) -> Result<Vec<Explanation>> {
        let resolved = self.resolve(&self.edits)?;
        let tracer = Tracer {
            session: self,
            selection: &resolved.selection,
            variables: self.evaluate(&resolved),
        };
        let explanations = [
            ("command", tracer.command(name)),
            ("directory", tracer.directory(name)?),
            ("variable", tracer.variable(name)?),
            ("key", tracer.key(name)?),
        ];
        let found = explanations.into_iter().filter(|(_, sources)| !sources.is_empty());
        Ok(found.map(|(kind, sources)| Explanation { kind, sources }).collect())
    }
}

impl Tracer<'_> {
    /// Returns a contribution's value. A reference to its own variable means the inherited value.
    fn text(&self, contribution: &Contribution) -> String {
        self.session.expand(&contribution.value, |name| {
            if *name == contribution.variable { None } else { self.variables.get(name).cloned() }
        })
    }

    fn provenance(
        &self,
        value: String,
        contribution: Option<&Contribution>,
        hidden: bool,
    ) -> Provenance {
        let key = contribution.and_then(|contribution| contribution.key.clone());
        let through = key.as_ref().map(|key| chain(self.selection, key)).unwrap_or_default();
        Provenance {
            value,
            key,
            through,
            outside: contribution.is_none(),
            initial: contribution.is_some_and(|contribution| contribution.rank == Rank::Initial),
            hidden,
        }
    }

    fn contributions_to(&self, variable: &str) -> impl Iterator<Item = &Contribution> {
        self.selection
            .contributions
            .iter()
            .filter(move |contribution| &*contribution.variable == variable)
    }

    /// Returns each program of this name on the shell's PATH. The first hides the others.
    fn command(&self, name: &str) -> Vec<Provenance> {
        let Some(path) = self.session.process.variables.get("PATH") else { return Vec::new() };
        let name = name.rsplit('/').next().unwrap_or(name);
        let mut sources = Vec::new();
        for directory in path.split(':') {
            let program = Path::new(directory).join(name);
            if !disk::is_program(&program) {
                continue;
            }
            let contribution = self.contributions_to("PATH").find(|contribution| {
                self.text(contribution).split(':').any(|element| element == directory)
            });
            let hidden = !sources.is_empty();
            sources.push(self.provenance(program.display().to_string(), contribution, hidden));
        }
        sources
    }

    /// Returns each contribution that puts this directory in a list.
    fn directory(&self, name: &str) -> Result<Vec<Provenance>> {
        let rules = self.session.database()?.rules();
        let mut sources = Vec::<Provenance>::new();
        for contribution in &self.selection.contributions {
            let Some(separator) = rules.separator(&contribution.variable) else { continue };
            let has_directory = self
                .text(contribution)
                .split(separator)
                .any(|element| !element.is_empty() && Path::new(element) == Path::new(name));
            if has_directory {
                let value = format!("{name} in {}", contribution.variable);
                let hidden = sources.iter().any(|earlier| earlier.value == value);
                sources.push(self.provenance(value, Some(contribution), hidden));
            }
        }
        Ok(sources)
    }

    /// Returns the values that were given to a variable: first those in effect, then the hidden.
    fn variable(&self, name: &str) -> Result<Vec<Provenance>> {
        let Ok(variable) = name.trim_start_matches('$').parse::<VarName>() else {
            return Ok(Vec::new());
        };
        let all: Vec<_> = self.contributions_to(&variable).collect();
        let last_replacing =
            all.iter().rposition(|contribution| contribution.rank == Rank::Replacing);
        let (replaced, remaining) = all.split_at(last_replacing.unwrap_or(0));
        let is_list = self.session.database()?.rules().separator(&variable).is_some()
            || remaining.iter().any(|contribution| contribution.rank == Rank::Appended);
        let remaining = if is_list { remaining.to_vec() } else { by_precedence(remaining) };
        let in_effect = if is_list { remaining.len() } else { 1 };

        let mut sources = Vec::new();
        // A value that the user has set in the shell hides all the others.
        if !is_list
            && let Some(current) = self.session.process.variables.get(&variable)
            && Some(current) != self.variables.get(&variable)
        {
            sources.push(self.provenance(format!("{variable}={current}"), None, false));
        }
        for contribution in remaining.iter().chain(replaced.iter().rev()) {
            let value = format!("{variable}={}", self.text(contribution));
            let hidden = sources.len() >= in_effect;
            sources.push(self.provenance(value, Some(contribution), hidden));
        }
        Ok(sources)
    }

    /// Returns how a key or macro came in, if it is active.
    fn key(&self, name: &str) -> Result<Vec<Provenance>> {
        let Ok(name) = Name::typed(name) else { return Ok(Vec::new()) };
        let Some((key, _)) = self.session.database()?.find(&name)? else { return Ok(Vec::new()) };
        if !self.selection.via.contains_key(&key) {
            return Ok(Vec::new());
        }
        Ok(vec![Provenance {
            value: key.to_string(),
            through: chain(self.selection, &key),
            key: Some(key),
            outside: false,
            initial: false,
            hidden: false,
        }])
    }
}

/// Orders the contributions to a plain variable with the winner first: the user's own assignments,
/// the last first; then the keys'; then those of `initialize`.
fn by_precedence<'a>(contributions: &[&'a Contribution]) -> Vec<&'a Contribution> {
    let (users, mut others): (Vec<&Contribution>, Vec<_>) = contributions
        .iter()
        .partition(|contribution| contribution.key.is_none() && contribution.rank == Rank::Usual);
    others.sort_by_key(|contribution| contribution.rank == Rank::Initial);
    users.into_iter().rev().chain(others).collect()
}
