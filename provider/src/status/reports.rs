//! Reading, judging and filing hosts' reports.

use std::collections::{BTreeSet, HashMap};

use anyhow::{Result, anyhow, bail, ensure};
use softprov_core::{
    model::{HostName, Report, Span, Time},
    rollout::Problem,
};
use softprov_system::parallel;

use super::{
    Survey,
    certificate::{self, Expected},
};
use crate::store::{
    AHEAD, Listed, PACKED_FROM_HOSTS, Pack, Put, Signed, SigningKey, Store, host_of,
};

/// What a store lists for one host.
#[derive(Default, PartialEq)]
pub struct Filed {
    report: Option<Listed>,
    ahead: Option<Listed>,
}

/// A valid report from a pack, and the version of the object that it claims to be a copy of.
struct FromPack {
    version: String,
    report: Report,
}

#[derive(Debug, thiserror::Error)]
#[error("the host's clock is {} ahead", .0.roughly())]
pub struct ClockAhead(Span);

impl Survey {
    /// Reads the reports that have changed since the last call.
    pub(super) fn read_reports(&mut self, store: &Store) -> Result<()> {
        let has_packs = store.is_bucket() && self.fleet.hosts.len() >= PACKED_FROM_HOSTS;
        let is_first_read = self.listing.is_empty();
        // Listing a large bucket is mostly waiting, and verifying is all work, so they overlap.
        let (objects, mut packed) = if has_packs && is_first_read {
            parallel::both(|| store.list_reports(), || self.read_packs(store))
        } else {
            (store.list_reports(), HashMap::new())
        };
        let mut listing: HashMap<HostName, Filed> = HashMap::new();
        for object in objects? {
            let Some((name, _)) = self.fleet.hosts.get_key_value(host_of(&object.name)) else {
                continue;
            };
            let filed = listing.entry(name.clone()).or_default();
            let slot =
                if object.name.ends_with(AHEAD) { &mut filed.ahead } else { &mut filed.report };
            *slot = Some(object);
        }
        let known = listing.keys().chain(self.listing.keys());
        let changed: BTreeSet<_> =
            known.filter(|name| listing.get(*name) != self.listing.get(*name)).cloned().collect();
        let changed = Vec::from_iter(changed);
        if has_packs && !is_first_read && changed.len() >= PACKED_FROM_HOSTS {
            packed = self.read_packs(store);
        }
        let read = parallel::map(&changed, store.requests_at_once(), |name| {
            let nothing = Filed::default();
            self.read_host(store, name, listing.get(name).unwrap_or(&nothing), packed.get(name))
        });
        for (name, (report, problem)) in changed.into_iter().zip(read) {
            if matches!(problem, Some(Problem::Unreadable(_))) {
                // No listing equals this one, so the report is read again next time.
                listing.insert(name.clone(), Filed::default());
            }
            self.reports.valid.remove(&name);
            self.reports.problems.remove(&name);
            self.reports.valid.extend(report.map(|report| (name.clone(), report)));
            self.reports.problems.extend(problem.map(|problem| (name, problem)));
        }
        self.listing = listing;
        Ok(())
    }

    /// Returns the valid reports in the store's packs, except for those that have been read before.
    fn read_packs(&self, store: &Store) -> HashMap<HostName, FromPack> {
        let verify = |pack: Pack| {
            let mut valid = Vec::new();
            for (name, copy) in pack.0 {
                let Some((host, _)) = self.fleet.hosts.get_key_value(&*name) else { continue };
                let known = self.listing.get(host).and_then(|filed| filed.report.as_ref());
                if known.is_none_or(|known| known.version != copy.version)
                    && let Ok(report) = self.verify_report(host, copy.bytes)
                {
                    valid.push((host.clone(), FromPack { version: copy.version, report }));
                }
            }
            valid
        };
        store.read_packs(verify).into_iter().flatten().collect()
    }

    fn read_host(
        &self,
        store: &Store,
        name: &HostName,
        filed: &Filed,
        packed: Option<&FromPack>,
    ) -> (Option<Report>, Option<Problem>) {
        let read = |listed: &Listed| match packed {
            Some(packed) if packed.version == listed.version => Ok(Some(packed.report.clone())),
            _ => self.read_report(store, name, &listed.name),
        };
        let (report, mut problem) = match filed.report.as_ref().map(read) {
            Some(Ok(report)) => (report, None),
            Some(Err(problem)) => (None, Some(problem)),
            None => (None, None),
        };
        if self.fleet.hosts[name].is_pushed() {
            return (report, problem);
        }
        let filed_at = filed.report.as_ref().map(|listed| listed.modified);
        if let Some(ahead) = filed.ahead.as_ref().filter(|ahead| Some(ahead.modified) > filed_at) {
            problem = match self.read_report(store, name, &ahead.name) {
                Ok(refused) => {
                    refused.map(|report| Problem::ClockAhead(report.time.since(ahead.modified)))
                }
                Err(problem) => Some(problem),
            };
        } else if let Some((report, filed_at)) = report.as_ref().zip(filed_at) {
            // An agent that writes to the store itself has no server to refuse its report.
            if report.time.since(filed_at) > Report::CLOCK_TOLERANCE {
                problem = Some(Problem::ClockAhead(report.time.since(filed_at)));
            } else if filed_at.since(report.time) > Report::CLOCK_TOLERANCE {
                problem = Some(Problem::ClockBehind(filed_at.since(report.time)));
            }
        }
        (report, problem)
    }

    fn read_report(
        &self,
        store: &Store,
        host: &HostName,
        object: &str,
    ) -> Result<Option<Report>, Problem> {
        let fetched = store.fetch_report(object);
        let bytes = fetched.map_err(|error| Problem::Unreadable(format!("{error:#}")))?;
        bytes.map(|bytes| self.verify_report(host, bytes)).transpose()
    }

    fn verify_report(&self, host: &HostName, bytes: Vec<u8>) -> Result<Report, Problem> {
        let report = Signed::<Report>::open(bytes)
            .map_err(|error| Problem::Damaged(error.root_cause().to_string()))?;
        if report.host != *host {
            return Err(Problem::Damaged(format!("it is the report of `{}`", report.host)));
        }
        if !self.is_valid(&report) {
            return Err(Problem::WrongSigner(report.serial));
        }
        Ok(report.record)
    }

    fn is_valid(&self, report: &Signed<Report>) -> bool {
        self.has_listed_signer(report)
            || self.verify_certificate(report).is_some_and(|verified| verified.is_ok())
    }

    /// Whether a report is of this site, and signed by its host or by whoever may push to it.
    fn has_listed_signer(&self, report: &Signed<Report>) -> bool {
        let by_a_signer =
            self.head.signers.contains(&report.signer) || self.head.signer == report.signer;
        let host = self.fleet.hosts.get(&report.host);
        report.site == self.head.site
            && host.is_some_and(|host| {
                host.keys.contains(&report.signer) || (host.is_pushed() && by_a_signer)
            })
    }

    /// Returns `None` if the report has no certificate, or is not of a host of this site.
    fn verify_certificate(&self, report: &Signed<Report>) -> Option<Result<()>> {
        let base64 = report.certificate.as_ref()?;
        let host = self.fleet.hosts.get(&report.host).filter(|_| report.site == self.head.site)?;
        if self.fleet.revoked.contains(&report.signer) {
            return Some(Err(anyhow!("`knownHosts` revokes its key")));
        }
        let expected = Expected {
            host: &report.host,
            key: &report.signer,
            authorities: &host.authorities,
            time: report.time,
        };
        Some(certificate::verify(base64, &expected))
    }

    /// Signs and files the report of a push, unless the store has a later one or a recent copy.
    pub fn file_pushed(
        &self,
        store: &Store,
        mut report: Report,
        key: &SigningKey,
    ) -> Result<Report> {
        if report.is_error() {
            match self.read_report(store, &report.host, &report.host) {
                Ok(Some(previous)) => report.keep_knowledge_of(previous),
                Err(problem @ Problem::Unreadable(_)) => {
                    bail!("cannot file a report for {}: {problem}", report.host)
                }
                Ok(None) | Err(_) => {}
            }
        }
        let report = key.sign(report)?;
        // The age of the stored report is shown as when the host was last heard from.
        let stage = self.head.stage(&self.fleet.hosts[&report.host].stage)?;
        let renew_after = stage
            .gate
            .as_ref()
            .map_or(Report::HEARTBEAT, |gate| gate.max_age.min(Report::HEARTBEAT));
        store.put_report(&report, |found| {
            let says_the_same =
                report.repeats(found) && report.time.since(found.time) < renew_after;
            self.is_valid(found) && (found.serial > report.serial || says_the_same)
        })?;
        Ok(report.record)
    }

    /// Refuses a report that a host has sent, if it could count for nothing.
    pub fn vet(&self, report: &Signed<Report>) -> Result<()> {
        if !self.is_valid(report) {
            let has_authority =
                self.fleet.hosts.get(&report.host).is_some_and(|host| !host.authorities.is_empty());
            let certificate = match self.verify_certificate(report) {
                Some(Err(error)) => format!("; its certificate does not count: {error}"),
                None if has_authority => {
                    "; it has no certificate, which belongs beside the key in KEY-cert.pub".into()
                }
                _ => String::new(),
            };
            bail!(
                "the site `{}` does not list this key for `{}`: {}{}{certificate}",
                self.head.site,
                report.host,
                report.signer,
                self.fleet.hint_at_name(&report.signer)
            );
        }
        ensure!(
            report.serial <= self.head.serial,
            "the report is of serial {}, and the head has {}",
            report.serial,
            self.head.serial
        );
        Ok(())
    }

    /// Files a report that was vetted. One from the future gives a [`ClockAhead`] error.
    pub fn file_sent(&self, store: &Store, report: &Signed<Report>, now: Time) -> Result<Filing> {
        let ahead_by = report.time.since(now);
        if ahead_by > Report::CLOCK_TOLERANCE {
            store.put_report_from_the_future(report)?;
            bail!(ClockAhead(ahead_by));
        }
        let put = store.put_report(report, |found| {
            let is_from_the_future = found.time.since(now) > Report::CLOCK_TOLERANCE;
            self.is_valid(found)
                && !is_from_the_future
                && (found.serial, found.time) >= (report.serial, report.time)
        })?;
        Ok(match put {
            Put::Written => Filing::Filed,
            Put::Declined => Filing::Outdated,
        })
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Filing {
    Filed,
    /// The store has this report or a later one.
    Outdated,
}

impl Filing {
    /// What to tell the sender of an outdated report.
    pub const OUTDATED: &str =
        "the store has this report or a later one; if it is new, the host's clock has gone back";
}
