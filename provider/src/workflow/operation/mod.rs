//! The commands that change the head, and then take it to the hosts.

mod apply;
mod promote;
mod rollback;

use std::collections::BTreeSet;

use anyhow::Result;
use serde::Serialize;

use super::{Checkout, Terms, author::author};
use crate::{
    model::{Change, Digest, Head, HostName, Serial, StageName, Time},
    push::Push,
    rollout::{self, Author, Decision, Verdict},
    store::{HostState, Signed, SigningKey, Survey},
};

/// Something that happened, told as soon as it has.
#[derive(Debug, Serialize)]
#[serde(tag = "step", rename_all = "lowercase")]
pub enum Step {
    Compiled {
        release: Digest,
        contents: String,
    },
    Published {
        serial: Serial,
        #[serde(flatten)]
        change: Change,
    },
    Unchanged {
        why: String,
    },
    /// The hosts whose own stage changed, and any other that has something to say.
    Hosts {
        hosts: Vec<HostState>,
    },
    Gate(Verdict),
    Stopped {
        why: String,
    },
}

/// Each of its commands answers whether it got all the way.
pub struct Operation<'a> {
    checkout: &'a Checkout,
    author: Author,
    tell: &'a mut dyn FnMut(Step),
}

/// The head after a decision, and the stages to which it gave another release.
struct Settled {
    head: Signed<Head>,
    moved: BTreeSet<StageName>,
}

impl<'a> Operation<'a> {
    pub fn new(checkout: &'a Checkout, terms: Terms, tell: &'a mut dyn FnMut(Step)) -> Self {
        Self { checkout, author: author(&checkout.dir, terms), tell }
    }

    fn author(&self) -> Author {
        Author { time: Time::now(), ..self.author.clone() }
    }

    fn stop(&mut self, why: String) -> Result<bool> {
        (self.tell)(Step::Stopped { why });
        Ok(false)
    }

    fn carry_out(
        &mut self,
        present: Option<Signed<Head>>,
        decision: Decision,
        key: &SigningKey,
    ) -> Result<Settled> {
        let next = match decision {
            Decision::Publish(next) => *next,
            Decision::Nothing(why) => {
                (self.tell)(Step::Unchanged { why });
                let head = present.map_or_else(|| self.checkout.published_head(), Ok)?;
                return Ok(Settled { head, moved: BTreeSet::new() });
            }
        };
        let head = self.checkout.publish(present.as_ref(), next, key)?;
        (self.tell)(Step::Published { serial: head.serial, change: head.change.clone() });
        let had = |name: &str| present.as_ref()?.stage(name).ok()?.release();
        let moved = head.stages.iter().filter(|stage| had(&stage.name) != stage.release());
        Ok(Settled { moved: moved.map(|stage| stage.name.clone()).collect(), head })
    }

    /// Pushes to the hosts that `wanted` picks, and files their reports under the pusher's signature.
    fn push_to(
        &self,
        mut survey: Survey,
        key: &SigningKey,
        wanted: impl Fn(&HostName) -> bool,
    ) -> Result<Survey> {
        let store = &self.checkout.store;
        let push = Push {
            site: &self.checkout.dir,
            head: &survey.head,
            fleet: &survey.fleet,
            store: &store.reader(),
        };
        let hosts: Vec<_> = survey.fleet.hosts.keys().filter(|name| wanted(name)).collect();
        let filed = push.to(&hosts, |report| {
            let report = key.sign(report)?;
            store.put_report(&report, |found| survey.is_valid(found))?;
            Ok((report.host.clone(), report.record))
        });
        survey.reports.extend(filed.into_iter().collect::<Result<Vec<_>>>()?);
        Ok(survey)
    }

    /// Pushes to every host, since each holds every stage's release. Only those that `counts` decide the answer.
    fn push_all(
        &mut self,
        head: Signed<Head>,
        key: &SigningKey,
        counts: impl Fn(&HostState) -> bool,
    ) -> Result<bool> {
        let survey = self.push_to(Survey::new(&self.checkout.store, head)?, key, |_| true)?;
        let worth_telling = |host: &HostState| counts(host) || !host.messages.is_empty();
        let hosts: Vec<_> = survey.hosts().filter(worth_telling).collect();
        let converged = hosts.iter().all(|host| host.state.is_converged() || !counts(host));
        if !hosts.is_empty() {
            (self.tell)(Step::Hosts { hosts });
        }
        Ok(converged)
    }

    /// Decides on the present head, publishes, and pushes.
    fn change_head(&mut self, head: Signed<Head>, decision: Decision) -> Result<bool> {
        let key = self.checkout.signing_key(Some(&head))?;
        let Settled { head, moved } = self.carry_out(Some(head), decision, &key)?;
        self.push_all(head, &key, |host| moved.contains(&host.stage))
    }

    pub fn push(&mut self) -> Result<bool> {
        let head = self.checkout.published_head()?;
        let key = self.checkout.signing_key(Some(&head))?;
        self.push_all(head, &key, |_| true)
    }

    pub fn renew(&mut self) -> Result<bool> {
        let head = self.checkout.published_head()?;
        let decision = rollout::renew(&head, &self.author());
        self.change_head(head, decision)
    }
}
