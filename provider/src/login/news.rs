//! Telling a user, once, what a new release has changed in their environment.
//!
//! A file beside the caches remembers what the user's file gave when they were last told. To find
//! what the release has changed, and not what the user or another host has, the *remembered* text
//! is resolved against the new release, with the remembered answers to its conditions.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use serde::{Deserialize, Serialize};
use softprov_core::{
    change::differing,
    diagnostic::{Findings, Source, listed_up_to},
    formats::user_file::{self, Dialect},
    model::{Digest, Name, VarName},
    resolve::{Request, Resolution, Test},
};

use super::{Session, cache::Cache, home::UserFile, records::checksum};

/// The news are a line or two, so only the first few of each kind are named.
const MOST_NAMED: usize = 3;

#[derive(PartialEq)]
pub enum News {
    Nothing,
    /// There is something to tell at the next login on a terminal.
    Pending,
    /// These lines are to be shown now, and will not be returned again.
    Told(Vec<String>),
}

/// What a user's file gave under one release.
#[derive(Serialize, Deserialize)]
struct Seen {
    stamp: Digest,
    text: String,
    is_softenv: bool,
    /// Whether the two sides of each condition were equal.
    answers: BTreeMap<String, bool>,
    keys: Vec<Name>,
    path: Vec<String>,
    /// A checksum of each variable's value.
    variables: BTreeMap<VarName, u32>,
    /// A checksum of the steps.
    steps: u32,
}

impl Session {
    /// News are a courtesy, so there are none if anything goes wrong. In particular there are none
    /// if the home cannot be written to, since they would be repeated at every login.
    pub(super) fn news(&self, on_terminal: bool) -> News {
        self.try_to_find_news(on_terminal).unwrap_or(News::Nothing)
    }

    fn try_to_find_news(&self, on_terminal: bool) -> Result<News> {
        let UserFile::Read { source, .. } = &self.home.file else { return Ok(News::Nothing) };
        if !self.home.is_mine || self.home.has_named_file() {
            return Ok(News::Nothing);
        }
        let file = Cache::at(&self.root, &self.home.path, &self.profile, &self.stage, "seen");
        let mut lines = Vec::new();
        if let Some(seen) =
            file.read().and_then(|bytes| serde_json::from_slice::<Seen>(&bytes).ok())
        {
            if seen.stamp != self.database()?.stamps().whole {
                lines = seen.describe_change_to(&self.see(
                    &seen.text,
                    seen.is_softenv,
                    &seen.answers,
                )?);
            } else if seen.text == source.text {
                return Ok(News::Nothing);
            }
        }
        if !lines.is_empty() && !on_terminal {
            return Ok(News::Pending);
        }
        let now =
            self.see(&source.text, self.home.dialect == Dialect::SoftEnv, &BTreeMap::new())?;
        file.write(&serde_json::to_string(&now)?)?;
        Ok(if lines.is_empty() { News::Nothing } else { News::Told(lines) })
    }

    /// Resolves a user's file. A condition that is not among `earlier_answers` is decided by this login.
    fn see(
        &self,
        text: &str,
        is_softenv: bool,
        earlier_answers: &BTreeMap<String, bool>,
    ) -> Result<Seen> {
        let dialect = if is_softenv { Dialect::SoftEnv } else { Dialect::Software };
        let statements =
            user_file::read(&Source::new("", text), dialect, &mut Findings::default()).statements;
        let mut answers = BTreeMap::new();
        let mut answer = |test: &Test| {
            let condition = test.describe(true);
            let earlier = earlier_answers.get(&condition).copied();
            *answers.entry(condition).or_insert(earlier.unwrap_or_else(|| self.facts().holds(test)))
        };
        let Resolution { selection, environment } =
            self.resolver()?.resolve_with(Request::UserFile(&statements), &mut answer)?;
        let settings = environment.settings();
        let path = settings.get("PATH").into_iter().flat_map(|path| path.elements(':'));
        let steps: String = selection.run.iter().map(|(_, step)| format!("{step}\n")).collect();
        Ok(Seen {
            stamp: self.database()?.stamps().whole,
            text: text.to_owned(),
            is_softenv,
            answers,
            keys: selection.keys,
            path: path.map(|directory| directory.to_string()).collect(),
            variables: settings
                .iter()
                .map(|(name, value)| (name.clone(), checksum(&value.to_string())))
                .collect(),
            steps: checksum(&steps),
        })
    }
}

/// Returns a phrase such as `gains a, b and loses c`, or `None` if the lists have the same items.
fn gains_and_losses<T: Ord + std::fmt::Display>(before: &[T], after: &[T]) -> Option<String> {
    let mut phrases = Vec::new();
    for (verb, own, other) in [("gains", after, before), ("loses", before, after)] {
        let other: BTreeSet<_> = other.iter().collect();
        let only_own = listed_up_to(MOST_NAMED, own.iter().filter(|item| !other.contains(item)));
        if !only_own.is_empty() {
            phrases.push(format!("{verb} {only_own}"));
        }
    }
    if phrases.is_empty() { None } else { Some(phrases.join(" and ")) }
}

impl Seen {
    /// Returns a line about the keys and one about the variables, for those that have changed.
    fn describe_change_to(&self, now: &Self) -> Vec<String> {
        let mut effects = Vec::new();
        if self.path != now.path {
            let change = gains_and_losses(&self.path, &now.path);
            effects.push(format!("PATH {}", change.as_deref().unwrap_or("has another order")));
        }
        let others: Vec<_> = differing(&self.variables, &now.variables)
            .map(|(name, ..)| name)
            .filter(|name| &***name != "PATH")
            .collect();
        if !others.is_empty() {
            let verb = if others.len() == 1 { "changes" } else { "change" };
            effects.push(format!("{} {verb}", listed_up_to(MOST_NAMED, others)));
        }
        if self.steps != now.steps {
            effects.push("other commands run at login".into());
        }
        let mut lines = Vec::new();
        lines.extend(
            gains_and_losses(&self.keys, &now.keys).map(|keys| format!("your software {keys}")),
        );
        if !effects.is_empty() {
            lines.push(effects.join("; "));
        }
        if let Some(first) = lines.first_mut() {
            first.insert_str(0, "with your site's new release, ");
        }
        lines
    }
}
