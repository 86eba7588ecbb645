//! A site in memory. Its decisions are the real ones, and its hosts only pretend to carry them out.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Result, bail};

use crate::{model::*, rollout::*};

pub fn at(seconds: u64) -> Time {
    Time::from(std::time::UNIX_EPOCH) + Span::seconds(seconds)
}

pub fn name<T: std::str::FromStr<Err = Invalid>>(text: &str) -> T {
    text.parse().unwrap()
}

pub struct World {
    pub head: Option<Head>,
    /// Called `stage0`, `stage1` and so on. All but the last have a gate.
    pub stages: Vec<Stage>,
    /// The hosts that the site lists, which the head gets at the next apply.
    pub listed: Fleet,
    pub fleet: Fleet,
    pub hosts: BTreeMap<HostName, PretendHost>,
    pub reports: Reports,
    pub scope: Scope,
    pub now: Time,
}

#[derive(Default)]
pub struct PretendHost {
    pub running: Option<Digest>,
    pub ran: Vec<Digest>,
    pub trials: Vec<Trial>,
    /// The releases whose trials fail here.
    pub refuses: BTreeSet<Digest>,
    /// The releases that lack its architecture.
    pub unsupported: BTreeSet<Digest>,
    /// Whether every trial ends in an error.
    pub has_read_errors: bool,
    pub allows_checks: bool,
    /// The changed keys that it cannot try.
    pub untried: Vec<Name>,
    /// What it did in its last round.
    pub moves: Vec<Move>,
    /// Every trial that it finished, whatever it has reported.
    pub log: Vec<Finished>,
}

pub struct Finished {
    pub release: Digest,
    pub has_passed: bool,
    pub time: Time,
}

struct PretendExecutor<'a> {
    host: &'a mut PretendHost,
    checks: usize,
    now: Time,
}

impl Executor for PretendExecutor<'_> {
    fn now(&self) -> Time {
        self.now
    }

    fn running(&self) -> Option<Running> {
        Some(Running { release: self.host.running?, is_for_this_architecture: true })
    }

    fn has_architecture(&mut self, release: Digest) -> Result<bool> {
        Ok(!self.host.unsupported.contains(&release))
    }

    fn carry_out(&mut self, next: &Move) -> Result<Attempt> {
        let host = &mut *self.host;
        host.moves.push(next.clone());
        let mut attempt = Attempt::default();
        match *next {
            Move::Stay | Move::Keep(_) => {}
            Move::Drop => host.running = None,
            Move::Switch(release) => host.running = Some(release),
            Move::Try(..) | Move::TryAgain(..) if host.has_read_errors => {
                bail!("Input/output error")
            }
            Move::Try(release, _) | Move::TryAgain(release, _) => {
                let has_passed = !host.refuses.contains(&release);
                host.log.push(Finished { release, has_passed, time: self.now });
                if has_passed {
                    host.running = Some(release);
                } else {
                    attempt.failures.push("it is broken here".into());
                }
                let checks = if host.allows_checks { self.checks } else { 0 };
                attempt.tried = Tried {
                    commands: 1,
                    checks,
                    checks_not_run: self.checks - checks,
                    ..Tried::default()
                };
                attempt.tried.set_untried(host.untried.clone());
            }
        }
        Ok(attempt)
    }
}

impl World {
    pub fn new(gates: &[Gate]) -> Self {
        let gates = gates.iter().cloned().map(Some).chain([None]).enumerate();
        let stage = |(index, gate)| Stage {
            name: name(&format!("stage{index}")),
            opt_in: None,
            gate,
            deployment: None,
        };
        Self {
            head: None,
            stages: gates.map(stage).collect(),
            listed: Fleet::default(),
            fleet: Fleet::default(),
            hosts: BTreeMap::new(),
            reports: Reports::default(),
            scope: Scope::default(),
            now: at(100),
        }
    }

    pub fn head(&self) -> &Head {
        self.head.as_ref().unwrap()
    }

    pub fn host(&mut self, host: &str) -> &mut PretendHost {
        self.hosts.get_mut(host).unwrap()
    }

    /// Lists a host that pulls.
    pub fn add_host(&mut self, host: &str, stage: usize, arch: &str) {
        let stage = self.stages[stage].name.clone();
        let entry = Host {
            stage,
            arch: Some(name(arch)),
            reach: Reach::Pull,
            binary: None,
            files: None,
            keys: Vec::new(),
            authorities: Vec::new(),
        };
        self.listed.hosts.insert(name(host), entry);
        self.hosts.insert(name(host), PretendHost::default());
    }

    pub fn wait(&mut self, seconds: u64) {
        self.now = self.now + Span::seconds(seconds);
    }

    pub fn author(&self) -> Author {
        Author { who: "operator".into(), time: self.now, force: false, reason: None }
    }

    pub fn publish(&mut self, decision: Decision) {
        if let Decision::Publish(head) = decision {
            self.head = Some(*head);
        }
    }

    pub fn try_apply(&mut self, release: Digest, through: Option<&str>) -> Result<()> {
        self.apply_as(&self.author(), release, through)
    }

    pub fn apply_as(
        &mut self,
        author: &Author,
        release: Digest,
        through: Option<&str>,
    ) -> Result<()> {
        let desired = Desired {
            site: &name("site"),
            signers: &[],
            signer_comments: &SignerComments::new(),
            lifetime: Span::days(4),
            notify: None,
            fleet: &self.listed,
            stages: &self.stages,
            release,
            revision: &Revision::default(),
            guards: &BTreeMap::new(),
            through,
        };
        let present = self.head.as_ref().map(|head| (head, &self.fleet));
        self.publish(apply(present, &desired, author)?);
        self.fleet = self.listed.clone();
        Ok(())
    }

    pub fn apply(&mut self, release: &str) {
        self.try_apply(Digest::of(release), None).unwrap();
    }

    pub fn try_rollback(&mut self, release: Digest, to: Option<Digest>) -> Result<()> {
        let request = RollbackRequest { named: Some(release), to, ..RollbackRequest::default() };
        self.publish(rollback(self.head(), request, &self.author())?);
        Ok(())
    }

    pub fn rollback(&mut self, release: &str) {
        self.try_rollback(Digest::of(release), None).unwrap();
    }

    pub fn verdict(&self, stage: usize) -> Option<Verdict> {
        let Self { fleet, reports, scope, now, .. } = self;
        verdict(self.head(), stage, &Observations { fleet, reports, scope, now: *now })
    }

    /// Moves the release of a stage on, and returns whether the gate let it.
    pub fn promote(&mut self, stage: usize) -> bool {
        let decision = promote(self.head(), stage, self.verdict(stage).as_ref(), &self.author());
        decision.map(|decision| self.publish(decision)).is_some()
    }

    /// One round of a host, whose report is not filed.
    pub fn unreported_round(&mut self, host: &str, occasion: Occasion) -> Report {
        let head = self.head.as_ref().unwrap();
        let entry = &self.fleet.hosts[host];
        let stage = Stage::position(&head.stages, &entry.stage).unwrap();
        let pretend = self.hosts.get_mut(host).unwrap();
        pretend.moves.clear();
        let mut trials = std::mem::take(&mut pretend.trials);
        let round = Round {
            inherited: None,
            head,
            stage,
            arch: &entry.arch.clone().unwrap_or(name("a")),
            pinned: head.annex.levers.pinned_release(&name(host)),
            ran: &pretend.ran.clone(),
            trials: &mut trials,
            allows_checks: pretend.allows_checks,
            occasion,
        };
        let checks = self.scope.checks.len();
        let Converged { outcome, notes, evidence } =
            round.run(&mut PretendExecutor { host: pretend, checks, now: self.now });
        pretend.trials = trials;
        pretend.ran.retain(|release| {
            Some(*release) != pretend.running && !head.rejected.contains(release)
        });
        pretend.ran.splice(..0, pretend.running);
        Report {
            site: head.site.clone(),
            host: name(host),
            arch: entry.arch.clone(),
            serial: head.serial,
            offered: head.stages[stage].release(),
            running: pretend.running,
            since: Some(self.now),
            outcome,
            notes,
            evidence: Some(evidence),
            certificate: None,
            trees: Default::default(),
            time: self.now,
        }
    }

    /// A routine round of a host. Returns its report as filed.
    pub fn round(&mut self, host: &str) -> &mut Report {
        let report = self.unreported_round(host, Occasion::Routine);
        self.reports.valid.insert(name(host), report);
        self.reports.valid.get_mut(host).unwrap()
    }

    pub fn round_of_all(&mut self) {
        for host in Vec::from_iter(self.fleet.hosts.keys().cloned()) {
            self.round(&host);
        }
    }

    /// Takes a release through every gate, which must have no soak.
    pub fn roll_out(&mut self, release: &str) {
        self.apply(release);
        for stage in 0..self.stages.len() - 1 {
            self.round_of_all();
            assert!(self.promote(stage), "{:?}", self.verdict(stage));
        }
        self.round_of_all();
    }
}
