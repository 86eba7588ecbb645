//! Moving a release on, and waiting for the gate to allow it.

use std::time::{Duration, Instant};

use anyhow::Result;

use super::{Operation, Step};
use crate::{
    diagnostic::listed,
    model::{Digest, Time},
    rollout::{self, Answer, Standing, Verdict},
    store::Survey,
    workflow::history,
};

const LOOK_EVERY: Duration = Duration::from_millis(250);
/// A host that could not be reached, or whose disk was full, may be fine a little later.
const PUSH_AGAIN_EVERY: Duration = Duration::from_secs(5);

/// How an attempt to move a release one stage ended.
enum Attempt {
    Moved { converged: bool },
    GateFailed,
    Stopped,
}

impl Operation<'_> {
    pub fn promote(&mut self, named: Option<&str>, wait: bool) -> Result<bool> {
        let survey = self.checkout.survey()?;
        let named = named
            .map(|name| history::release_named(self.checkout, &survey.head, name))
            .transpose()?;
        let Some(stage) = rollout::frontier(&survey.head, named) else {
            let last = &survey.head.last_stage().name;
            if let Some(named) =
                named.filter(|named| survey.head.last_stage().release() != Some(*named))
            {
                let fate =
                    if survey.head.rejected.contains(&named) { "rolled back" } else { "replaced" };
                return self.stop(format!("release {} was {fate}", named.short()));
            }
            (self.tell)(Step::Unchanged { why: format!("no release is on its way to {last}") });
            return Ok(true);
        };
        Ok(matches!(self.attempt(survey, stage, wait)?, Attempt::Moved { converged: true }))
    }

    pub(super) fn promote_to_the_end(&mut self, release: Digest) -> Result<bool> {
        loop {
            let survey = self.checkout.survey()?;
            let Some(stage) = rollout::frontier(&survey.head, Some(release)) else {
                return self.conclude(&survey, release);
            };
            match self.attempt(survey, stage, true)? {
                Attempt::Moved { .. } => {}
                Attempt::GateFailed => return self.take_off(Some(release), None).map(|_| false),
                Attempt::Stopped => return Ok(false),
            }
        }
    }

    fn conclude(&mut self, survey: &Survey, release: Digest) -> Result<bool> {
        let last = survey.head.last_stage();
        if last.release() != Some(release) {
            return self
                .stop(format!("someone else replaced release {} on its way", release.short()));
        }
        let behind =
            survey.hosts().filter(|host| host.stage == last.name && !host.state.is_converged());
        match listed(behind.map(|host| host.name)) {
            none if none.is_empty() => Ok(true),
            hosts => self.stop(format!(
                "{} has the release, but these hosts are not healthy: {hosts}",
                last.name
            )),
        }
    }

    fn attempt(&mut self, mut survey: Survey, stage: usize, wait: bool) -> Result<Attempt> {
        let waiting = survey.head.stages[stage].clone();
        let patience =
            waiting.gate.as_ref().filter(|_| wait && !self.author.force).map(|gate| gate.timeout);
        let (started, mut pushed, mut told) = (Instant::now(), Instant::now(), None);
        let verdict = loop {
            let verdict = survey.verdict(&self.checkout.store, stage, Time::now())?;
            if verdict != told {
                verdict.iter().for_each(|verdict| (self.tell)(Step::Gate(verdict.clone())));
            }
            let Some(patience) =
                patience.filter(|_| verdict.as_ref().is_some_and(|v| v.worth_waiting))
            else {
                break verdict;
            };
            if started.elapsed() >= patience.duration() {
                self.stop(format!(
                    "the gate's timeout of {patience} is over; the release stays in {}",
                    waiting.name
                ))?;
                return Ok(Attempt::Stopped);
            }
            told = verdict;
            std::thread::sleep(LOOK_EVERY);
            survey = self.checkout.survey()?;
            if survey.head.stages.get(stage) != Some(&waiting) {
                self.stop(format!(
                    "someone else changed {} meanwhile: {}",
                    waiting.name, survey.head.change.summary
                ))?;
                return Ok(Attempt::Stopped);
            }
            if pushed.elapsed() >= PUSH_AGAIN_EVERY {
                survey = self.push_again(survey, stage)?;
                pushed = Instant::now();
            }
        };
        self.move_on(survey, stage, verdict)
    }

    fn push_again(&self, survey: Survey, stage: usize) -> Result<Survey> {
        let of_stage = survey.hosts().filter(|host| host.stage == survey.head.stages[stage].name);
        let unheard =
            of_stage.filter(|host| matches!(host.state, Standing::Error | Standing::Silent));
        let unheard: std::collections::BTreeSet<_> = unheard.map(|host| host.name).collect();
        let key = self.checkout.signing_key(Some(&survey.head))?;
        self.push_to(survey, &key, |name| unheard.contains(name))
    }

    fn move_on(
        &mut self,
        survey: Survey,
        stage: usize,
        verdict: Option<Verdict>,
    ) -> Result<Attempt> {
        // Another run of the same rollout may have moved it while this one waited.
        let [here, next] = [stage, stage + 1]
            .map(|index| survey.head.stages.get(index).map(|stage| stage.release()));
        if next.is_none_or(|next| Some(next) == here) {
            return Ok(Attempt::Moved { converged: true });
        }
        match rollout::promote(&survey.head, stage, verdict.as_ref(), &self.author()) {
            Some(decision) => {
                Ok(Attempt::Moved { converged: self.change_head(survey.head, decision)? })
            }
            None if verdict.is_some_and(|verdict| verdict.answer == Answer::Failed) => {
                Ok(Attempt::GateFailed)
            }
            None => {
                let stage = &survey.head.stages[stage].name;
                self.stop(format!("the release stays in {stage}; `promote --force --reason TEXT` overrides the gate"))?;
                Ok(Attempt::Stopped)
            }
        }
    }
}
