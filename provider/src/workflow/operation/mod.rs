//! The commands that change the head, and then take it to the hosts.

mod apply;
mod levers;
mod patches;
mod promote;
mod push;
mod rollback;
mod rollout;
mod trees;
mod wait;

use std::{
    collections::BTreeSet,
    sync::{Mutex, Once, PoisonError},
};

use anyhow::{Context, Result};
use serde::Serialize;
use softprov_core::{
    model::{Change, Digest, FailedGate, Head, HostName, Serial, StageName},
    rollout::{self as decide, Author, Decision, Verdict},
};
use softprov_system::machine;

use super::{
    Checkout, Terms,
    author::author,
    checkout::NOTHING_PUBLISHED,
    notify::{self, Notice},
};
use crate::{
    status::{HostState, Survey},
    store::{History, Signed, SigningKey},
    transport::push::Limits,
};
pub use rollback::RollbackPreview;

/// A step of an operation. Each is reported as soon as it has happened.
#[derive(Debug, Serialize)]
#[serde(tag = "step", rename_all = "lowercase")]
pub enum Event {
    Compiled {
        release: Digest,
        contents: String,
    },
    /// What `diff` would show as risks.
    Risks {
        risks: Vec<String>,
    },
    Published {
        serial: Serial,
        #[serde(flatten)]
        change: Box<Change>,
    },
    Unchanged {
        why: String,
    },
    /// The hosts whose own stage changed, and any other host that has a message.
    Hosts {
        hosts: Vec<HostState>,
    },
    /// Some of those hosts ahead of time, because others are slow. They are in the next `Hosts` too.
    HostsSoFar {
        hosts: Vec<HostState>,
    },
    Progress(Progress),
    Gate(Verdict),
    Stopped {
        why: String,
    },
    /// Something for the operator to know or do. `about` is one word, such as `pinned`.
    Note {
        about: &'static str,
        text: String,
    },
    Warning {
        text: String,
    },
}

/// How far a push or a wait has got. The next event of another kind ends it.
#[derive(Debug, Serialize)]
pub struct Progress {
    pub doing: &'static str,
    pub done: usize,
    pub total: usize,
    pub why: String,
}

/// How an operation ended, if it had no error.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Ending {
    Done,
    /// A gate did not pass or a host did not converge. An [`Event`] has said which.
    Unfinished,
}

/// One command that changes the head or pushes it.
pub struct Operation<'a> {
    checkout: &'a Checkout,
    author: Author,
    limits: Limits,
    tell: &'a (dyn Fn(Event) + Sync),
    /// A waiting command reads the head many times, and says only once what it restored.
    restoration: Once,
    starts_new_store: bool,
    /// The hosts whose state this command has shown.
    shown: Mutex<BTreeSet<HostName>>,
}

/// The head after a decision, and the stages to which it gave another release.
struct Settled {
    head: Signed<Head>,
    moved: BTreeSet<StageName>,
}

impl<'a> Operation<'a> {
    pub fn new(
        checkout: &'a Checkout,
        terms: Terms,
        limits: Limits,
        tell: &'a (dyn Fn(Event) + Sync),
    ) -> Self {
        Self {
            checkout,
            author: author(terms),
            limits,
            tell,
            restoration: Once::new(),
            starts_new_store: false,
            shown: Mutex::default(),
        }
    }

    fn author(&self) -> Author {
        Author { time: machine::now(), ..self.author.clone() }
    }

    fn stop(&self, why: String) -> Ending {
        (self.tell)(Event::Stopped { why });
        Ending::Unfinished
    }

    fn note(&self, about: &'static str, text: String) {
        (self.tell)(Event::Note { about, text });
    }

    fn warn(&self, text: String) {
        (self.tell)(Event::Warning { text });
    }

    fn head(&self) -> Result<Option<Signed<Head>>> {
        let head = self.checkout.head()?;
        if let Some(text) = head.as_deref().and_then(decide::restoration_warning) {
            self.restoration.call_once(|| self.warn(text));
        }
        Ok(head)
    }

    fn published_head(&self) -> Result<Signed<Head>> {
        self.head()?.context(NOTHING_PUBLISHED)
    }

    fn survey(&self) -> Result<Survey> {
        Survey::read(&self.checkout.store, &self.published_head()?)
    }

    fn history(&self, head: &Signed<Head>) -> History<'a> {
        History::new(&self.checkout.store, head)
    }

    /// The verdict of the gate at which a release waits, if that has failed. It is only for the
    /// record, so reports that cannot be read must not stop the change.
    fn failed_gate(&self, head: &Signed<Head>, release: Digest) -> Option<FailedGate> {
        let index = decide::frontier(head, Some(release))?;
        let stage = &head.stages[index].name;
        match Survey::of_some_hosts(&self.checkout.store, head, |_, own| own == stage) {
            Ok(survey) => survey.failed_gate(index, machine::now()),
            Err(error) => {
                self.warn(format!("the history will not have the verdict of {stage}: {error:#}"));
                None
            }
        }
    }

    fn notify(&self, head: &Head, notices: &[Notice]) {
        if let Some(webhook) = &head.annex.notify
            && !notices.is_empty()
            && let Err(error) = notify::post(webhook, notices)
        {
            self.warn(format!("the notification was not sent: {error:#}"));
        }
    }

    fn carry_out(
        &self,
        present: Option<Signed<Head>>,
        decision: Decision,
        key: &SigningKey,
    ) -> Result<Settled> {
        let next = match decision {
            Decision::Publish(next) => *next,
            Decision::Nothing(why) => {
                (self.tell)(Event::Unchanged { why });
                let head = present.context(NOTHING_PUBLISHED)?;
                return Ok(Settled { head, moved: BTreeSet::new() });
            }
        };
        let head = self.checkout.publish(present.as_ref(), next, key)?;
        (self.tell)(Event::Published { serial: head.serial, change: head.change.clone().into() });
        let release_before = |stage: &str| present.as_ref()?.stage(stage).ok()?.release();
        let mut moved = BTreeSet::new();
        for stage in &head.stages {
            if release_before(&stage.name) != stage.release() {
                moved.insert(stage.name.clone());
            }
        }
        Ok(Settled { head, moved })
    }

    fn show(&self, hosts: Vec<HostState>) {
        if !hosts.is_empty() {
            self.shown
                .lock()
                .unwrap_or_else(PoisonError::into_inner)
                .extend(hosts.iter().map(|host| host.name.clone()));
            (self.tell)(Event::Hosts { hosts });
        }
    }

    fn has_shown(&self, host: &HostState) -> bool {
        self.shown.lock().unwrap_or_else(PoisonError::into_inner).contains(&host.name)
    }

    /// Pushes a settled head to every host. The hosts of the stages that moved must converge, and
    /// those that `also_counts` selects. Meanwhile it posts the change, so that neither delays the other.
    fn spread(
        &self,
        settled: &Settled,
        key: &SigningKey,
        also_counts: impl Fn(&HostState) -> bool,
    ) -> Result<Ending> {
        let Settled { head, moved } = settled;
        std::thread::scope(|scope| {
            if !moved.is_empty() && head.annex.notify.is_some() {
                scope.spawn(|| self.notify(head, &Notice::of_change(head)));
            }
            self.push_all(head, key, |host| moved.contains(&host.stage) || also_counts(host))
        })
    }

    /// Publishes what was decided for the present head, and pushes it.
    fn change_head(&self, head: Signed<Head>, decision: Decision) -> Result<Ending> {
        let key = self.checkout.signing_key(Some(&head))?;
        let settled = self.carry_out(Some(head), decision, &key)?;
        self.spread(&settled, &key, |_| false)
    }

    pub fn renew(&self, above: Serial) -> Result<Ending> {
        let head = self.published_head()?;
        let decision = decide::renew(&head, above, &self.author());
        self.change_head(head, decision)
    }

    /// For a schedule that runs often, and should not fill the history.
    pub fn renew_if_due(&self) -> Result<Ending> {
        let why = match self.head()? {
            Some(head) if decide::is_renewal_due(&head, machine::now()) => {
                return self.renew(Serial::default());
            }
            Some(head) => format!("the head lasts until {}", head.expires().to_the_second()),
            None => "nothing is published yet".into(),
        };
        (self.tell)(Event::Unchanged { why });
        Ok(Ending::Done)
    }
}
