//! Taking a head to the hosts that do not fetch it themselves.

use std::path::Path;

use crate::{
    host::{Offer, install},
    model::{Fleet, Head, HostName, Reach, Report},
    parallel,
    store::{Reader, Signed},
};

/// Installs mostly wait for a disk, so more of them than cores pay.
const AT_ONCE: usize = 16;

pub struct Push<'a> {
    /// The site's folder, where a relative `dir` starts.
    pub site: &'a Path,
    pub head: &'a Signed<Head>,
    pub fleet: &'a Fleet,
    pub store: &'a Reader<'a>,
}

impl Push<'_> {
    /// Pushes to each host, and hands its report to `deliver` at once: one slow host holds up no other.
    pub fn to<T: Send>(&self, hosts: &[&HostName], deliver: impl Fn(Report) -> T + Sync) -> Vec<T> {
        parallel::map(hosts, AT_ONCE, |name| deliver(self.to_one(name)))
    }

    fn to_one(&self, name: &HostName) -> Report {
        let Self { head, fleet, store, .. } = *self;
        let host = &fleet.hosts[name];
        match &host.reach {
            Reach::Dir(dir) => {
                install(&self.site.join(dir), &Offer { head, fleet, name, host, store })
            }
        }
    }
}
