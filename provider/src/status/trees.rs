//! How far the adoption of each of the site's own modulefile trees has come.

use std::collections::BTreeMap;

use serde::Serialize;
use softprov_core::{
    diagnostic::{counted, listed},
    model::{Arch, HostName, TreeName, TreeReport},
};

use super::Survey;
use crate::root::is_link_to_tree;

#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct TreeState {
    pub name: TreeName,
    pub at: String,
    /// Where `at` has to lead. If hosts have different ROOTs, it is that of a host in the last stage.
    pub target: String,
    /// How many hosts have the tree.
    pub hosts: usize,
    /// The architectures that have it at this path, unless those are all that hosts have.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub only_on: Vec<Arch>,
    /// The hosts that should have it, and have not reported that they do.
    pub lacking: Vec<HostName>,
    /// Of the hosts that have it, those on which `at` is not a link to it.
    pub unlinked: Vec<HostName>,
    /// Whether `at` is a link to it on the machine that took the status.
    pub is_linked_here: bool,
}

impl Survey {
    pub(super) fn trees(&self) -> Vec<TreeState> {
        let mut by_place: BTreeMap<(&TreeName, &str), BTreeMap<&HostName, &TreeReport>> =
            BTreeMap::new();
        for (host, report) in &self.reports.valid {
            for (name, tree) in &report.trees {
                by_place.entry((name, &tree.at)).or_default().insert(host, tree);
            }
        }
        let mut states = Vec::new();
        for ((name, at), having) in by_place {
            let last_stage = &self.head.last_stage().name;
            let is_sitewide = |host: &HostName| {
                self.fleet.hosts.get(host).is_some_and(|host| host.stage == *last_stage)
            };
            let Some((_, sample)) = having.iter().max_by_key(|(host, _)| is_sitewide(host)) else {
                continue;
            };
            let mut lacking = Vec::new();
            for (host, entry) in &self.fleet.hosts {
                let report = self.reports.valid.get(host);
                let arch = entry.arch.as_ref().or_else(|| report?.arch.as_ref());
                let needs_it = arch.is_none_or(|arch| sample.architectures.contains(arch));
                if needs_it && !having.contains_key(host) {
                    lacking.push(host.clone());
                }
            }
            let is_for_all = having.len() + lacking.len() >= self.fleet.hosts.len();
            states.push(TreeState {
                only_on: if is_for_all {
                    Vec::new()
                } else {
                    sample.architectures.iter().cloned().collect()
                },
                name: name.clone(),
                at: at.into(),
                target: sample.target.clone(),
                hosts: having.len(),
                lacking,
                unlinked: having
                    .iter()
                    .filter(|(_, tree)| !tree.is_linked)
                    .map(|(host, _)| (*host).clone())
                    .collect(),
                is_linked_here: is_link_to_tree(at.as_ref(), name),
            });
        }
        states
    }
}

impl TreeState {
    /// Says where the tree is, whether the link is made, and what to do next.
    pub fn sentence(&self) -> String {
        let Self { name, at, target, hosts, only_on, lacking, unlinked, is_linked_here } = self;
        let reach = if lacking.is_empty() && !only_on.is_empty() {
            format!("is on every host of {}", listed(only_on))
        } else if lacking.is_empty() {
            "is on every host".into()
        } else {
            format!(
                "is on {hosts} of {}, and not on {}",
                counted(hosts + lacking.len(), "host"),
                listed(lacking)
            )
        };
        let link = match (unlinked.len(), is_linked_here) {
            (0, _) => format!("{at} is linked"),
            (_, true) => {
                format!(
                    "{at} is linked here, but was not when {} last reported; `softprov push` asks again",
                    listed(unlinked)
                )
            }
            (count, false) if count < *hosts => {
                format!("{at} is linked, but not on {}", listed(unlinked))
            }
            _ if lacking.is_empty() => {
                format!("{at} is not linked yet: mv {at} {at}.old && ln -s {target} {at}")
            }
            _ => format!("{at} is not linked, and must wait until every host has the tree"),
        };
        format!("{name} {reach}; {link}")
    }
}
