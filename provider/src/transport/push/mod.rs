//! Taking a head to the hosts that do not fetch it themselves.

pub mod ssh;

use std::{path::Path, time::Instant};

use softprov_core::{
    model::{Fleet, Head, HostName, Outcome, Reach, Report, Span},
    rollout::Occasion,
};
use softprov_system::parallel;

use crate::{
    host::{Offer, install},
    log::PUSH,
    store::{Fetch, Signed, StoreReader},
};
pub use ssh::receive;

#[derive(Debug, Clone, Copy)]
pub struct Limits {
    pub at_once: usize,
    /// For all of one SSH host's install, or for the lock of a directory host.
    pub timeout: Span,
}

pub struct Push<'a> {
    /// The site's folder, where a relative `dir` starts.
    pub site: &'a Path,
    pub head: &'a Signed<Head>,
    pub fleet: &'a Fleet,
    pub source: &'a dyn Fetch,
    pub limits: Limits,
}

impl Push<'_> {
    /// Pushes to each host, and hands its report to `deliver` at once: one slow host holds up no other.
    pub fn to<T: Send>(&self, hosts: &[&HostName], deliver: impl Fn(Report) -> T + Sync) -> Vec<T> {
        let Self { head, fleet, .. } = *self;
        // The hosts share this reader, so it has no one host's files to patch.
        let store = &StoreReader::with_patches(self.source, head, &|_| None);
        let delivered = parallel::map(hosts, self.limits.at_once, |name| {
            let host = &fleet.hosts[*name];
            let files = host.files.as_ref().map(|files| self.site.join(files));
            let offer = Offer {
                head,
                fleet,
                name,
                host,
                store,
                files: files.as_deref(),
                is_directory_host: matches!(host.reach, Reach::Dir(_)),
                trust: None,
                occasion: Occasion::Request,
                lock_limit: self.limits.timeout,
            };
            let _span = tracing::info_span!(target: PUSH, "host", name = %name).entered();
            let started = Instant::now();
            let report = match &host.reach {
                Reach::Dir(dir) => install(&self.site.join(dir), &offer),
                Reach::Ssh(ssh) => ssh::push(ssh, &offer, self.source, self.limits.timeout),
                Reach::Pull => return None,
            };
            tracing::info!(
                target: PUSH,
                ok = report.outcome == Outcome::Healthy,
                took = format_args!("{:.1?}", started.elapsed()),
                "serial {}",
                head.serial
            );
            Some(deliver(report))
        });
        delivered.into_iter().flatten().collect()
    }
}
