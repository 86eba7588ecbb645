//! A head with its hosts and their reports: all that is needed to say where a rollout stands.

use std::{
    collections::{HashMap, hash_map::Entry},
    sync::{Arc, Mutex, PoisonError},
};

use anyhow::Result;
use serde::Serialize;
use softprov_core::{
    diagnostic::listed,
    model::{
        Digest, Excuse, FailedGate, Fleet, Head, HostName, Levers, Notify, Provenance, RolledBack,
        Serial, SiteName, Stage, StageName, Time, Totals,
    },
    rollout::{self, Answer, Observations, Reports, Scope, Standing, Verdict},
};

use super::{HostState, reports::Filed, trees::TreeState};
use crate::store::{History, Signed, Store};

/// How many of the hosts that failed a gate the history names with their message.
const FAILED_HOSTS_RECORDED: usize = 10;

pub struct Survey {
    pub head: Signed<Head>,
    pub fleet: Fleet,
    pub reports: Reports,
    /// What the store listed when the reports were last read.
    pub(super) listing: HashMap<HostName, Filed>,
    /// Comparing releases takes long, and a waiting command asks for a verdict many times.
    scopes: Mutex<HashMap<Promotion, Arc<Scope>>>,
    /// Where the stages' releases came from. A server asks for the status many times.
    provenances: Mutex<HashMap<Digest, Option<Provenance>>>,
}

/// The release that a stage has, and the one that it would replace in the next.
#[derive(PartialEq, Eq, Hash)]
struct Promotion {
    release: Digest,
    replaced: Option<Digest>,
}

#[derive(Debug, Serialize)]
pub struct Status {
    pub site: SiteName,
    pub serial: Serial,
    pub expires: Time,
    pub stages: Vec<StageState>,
    pub hosts: Vec<HostState>,
    pub rejected: Vec<Digest>,
    /// The latest rollbacks.
    #[serde(rename = "rolledBack")]
    pub rolled_back: Vec<RolledBack>,
    pub levers: Levers,
    pub notify: Option<Notify>,
    pub totals: Totals,
    /// The site's own modulefile trees.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub modulefiles: Vec<TreeState>,
    /// When the status was taken, which is what the ages of reports are counted from.
    pub time: Time,
    pub warnings: Vec<String>,
}

#[derive(Debug, Serialize)]
pub struct StageState {
    pub name: StageName,
    pub release: Option<Digest>,
    pub since: Option<Time>,
    /// The apply that published the release.
    pub applied: Option<Provenance>,
    pub hosts: usize,
    pub converged: usize,
    /// The verdict, while a release is waiting to leave the stage.
    pub gate: Option<Verdict>,
}

impl Survey {
    /// A survey that has no reports yet.
    pub fn new(store: &Store, head: Signed<Head>) -> Result<Self> {
        Ok(Self::of_fleet(store.reader().fleet(&head)?, head))
    }

    /// Like [`Self::new`], for a caller that has the head's hosts, or those of them that matter.
    pub fn of_fleet(fleet: Fleet, head: Signed<Head>) -> Self {
        Self {
            fleet,
            head,
            reports: Reports::default(),
            listing: HashMap::new(),
            scopes: Mutex::default(),
            provenances: Mutex::default(),
        }
    }

    /// A survey with every host's report.
    pub fn read(store: &Store, head: &Signed<Head>) -> Result<Self> {
        Self::of_some_hosts(store, head, |_, _| true)
    }

    /// A survey of only some hosts, whose reports are quick to read however large the fleet is.
    pub fn of_some_hosts(
        store: &Store,
        head: &Signed<Head>,
        is_wanted: impl Fn(&HostName, &StageName) -> bool,
    ) -> Result<Self> {
        let mut survey = Self::new(store, head.clone())?;
        survey.fleet.hosts.retain(|name, host| is_wanted(name, &host.stage));
        survey.read_reports(store)?;
        Ok(survey)
    }

    /// Returns what the history is to record of a stage's gate, if it has failed.
    pub fn failed_gate(&self, stage: usize, now: Time) -> Option<FailedGate> {
        // Whether a gate fails does not depend on what the release changes.
        let scope = &Scope::default();
        let observations = Observations { fleet: &self.fleet, reports: &self.reports, scope, now };
        let Verdict { stage, answer, why, .. } =
            rollout::verdict(&self.head, stage, &observations)?;
        if answer != Answer::Failed {
            return None;
        }
        let failed =
            self.hosts(now).filter(|host| host.stage == stage && host.state == Standing::Failed);
        let first_message =
            |host: HostState| (host.name, host.messages.into_iter().next().unwrap_or_default());
        let hosts = failed.take(FAILED_HOSTS_RECORDED).map(first_message).collect();
        Some(FailedGate { stage, why, hosts })
    }

    /// Moves on to `head`, and reads the reports that have changed.
    pub fn update(&mut self, store: &Store, head: Signed<Head>) -> Result<()> {
        if (head.fleet, &head.signers, &head.signer)
            != (self.head.fleet, &self.head.signers, &self.head.signer)
        {
            *self = Self::new(store, head)?;
        } else if head.bytes != self.head.bytes {
            self.provenances = Mutex::default();
            self.head = head;
        }
        let scopes = self.scopes.get_mut().unwrap_or_else(PoisonError::into_inner);
        scopes.retain(|promotion, _| self.head.has_in_a_stage(promotion.release));
        self.read_reports(store)
    }

    /// The verdict of a stage's gate, if it has one and a release.
    pub fn verdict(&self, store: &Store, stage: usize, now: Time) -> Result<Option<Verdict>> {
        let [here, next, ..] = &self.head.stages[stage..] else { return Ok(None) };
        let (Some(_), Some(release)) = (&here.gate, here.release()) else { return Ok(None) };
        let scope = self.scope(store, Promotion { release, replaced: next.release() })?;
        let observations =
            Observations { fleet: &self.fleet, reports: &self.reports, scope: &scope, now };
        Ok(rollout::verdict(&self.head, stage, &observations))
    }

    fn scope(&self, store: &Store, promotion: Promotion) -> Result<Arc<Scope>> {
        let mut scopes = self.scopes.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(scope) = scopes.get(&promotion) {
            return Ok(scope.clone());
        }
        let reader = store.reader();
        let replaced = reader.release(promotion.replaced)?;
        let release = reader.release(Some(promotion.release))?;
        let scope = Arc::new(Scope::between(replaced.version(), release.version()));
        Ok(scopes.entry(promotion).or_insert(scope).clone())
    }

    fn provenance(&self, history: &History, stage: &Stage) -> Result<Option<Provenance>> {
        let Some(release) = stage.release() else { return Ok(None) };
        let mut known = self.provenances.lock().unwrap_or_else(PoisonError::into_inner);
        match known.entry(release) {
            Entry::Occupied(found) => Ok(found.get().clone()),
            Entry::Vacant(place) => Ok(place.insert(history.provenance_of(release)?).clone()),
        }
    }

    pub fn status(&self, store: &Store, now: Time) -> Result<Status> {
        let head = &self.head;
        let hosts: Vec<_> = self.hosts(now).collect();
        let history = History::new(store, head);
        let mut stages = Vec::new();
        for (index, stage) in head.stages.iter().enumerate() {
            let own = || hosts.iter().filter(|host| host.stage == stage.name);
            let is_waiting =
                head.stages.get(index + 1).is_some_and(|next| next.release() != stage.release());
            stages.push(StageState {
                name: stage.name.clone(),
                release: stage.release(),
                since: stage.deployment.as_ref().map(|deployment| deployment.time),
                applied: self.provenance(&history, stage)?,
                hosts: own().count(),
                converged: own().filter(|host| host.state.is_converged()).count(),
                gate: if is_waiting { self.verdict(store, index, now)? } else { None },
            });
        }
        Ok(Status {
            site: head.site.clone(),
            serial: head.serial,
            expires: head.expires(),
            stages,
            hosts,
            rejected: head.rejected.clone(),
            rolled_back: head.annex.rolled_back.clone(),
            levers: head.annex.levers.in_force(now),
            notify: head.annex.notify.clone(),
            totals: head.annex.totals,
            modulefiles: self.trees(),
            time: now,
            warnings: [rollout::restoration_warning(head), rollout::expiry_warning(head, now)]
                .into_iter()
                .flatten()
                .collect(),
        })
    }
}

impl Status {
    /// A label and a sentence for each lever that is set, and for each modulefile tree.
    pub fn lever_lines(&self) -> Vec<(&'static str, String)> {
        let mut lines = Vec::new();
        if let Some(hold) = &self.levers.hold {
            lines.push(("hold", format!("the site was put on hold {hold}")));
        }
        for pin in &self.levers.pins {
            let hosts =
                pin.hosts.iter().map(|(host, release)| format!("{host} to {}", release.short()));
            lines.push(("pinned", format!("{}, {}", listed(hosts), pin.made)));
        }
        for Excuse { hosts, until, made } in &self.levers.excuses {
            lines.push((
                "excused",
                format!("{} until {}, {made}", listed(hosts), until.to_the_second()),
            ));
        }
        if let Some(Notify { url_variable }) = &self.notify {
            lines.push(("notify", format!("events are posted to the URL in ${url_variable}")));
        }
        lines.extend(self.modulefiles.iter().map(|tree| ("modulefiles", tree.sentence())));
        lines
    }

    /// The rejected releases, newest first, each with its rollback if the head still has that.
    pub fn rejections(&self) -> impl Iterator<Item = (Digest, Option<&RolledBack>)> {
        self.rejected.iter().rev().map(|release| {
            (*release, self.rolled_back.iter().find(|rollback| rollback.release == *release))
        })
    }
}
