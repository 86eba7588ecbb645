//! Installing from only a head and a store, as an agent does: the host looks up its own entry.

use std::path::Path;

use anyhow::Result;
use serde::{Deserialize, Serialize};
use softprov_core::{
    model::{Digest, Fleet, Head, Host, HostName, Outcome, PublicKey, Reach, Report, Stored},
    rollout::Occasion,
};
use softprov_system::{
    disk::{self, MIB, Readers},
    lock, machine,
};

use super::{Offer, State, install, unpack::old_version};
use crate::{
    root::{ALL_HOSTS, Root},
    store::{Fetch, Signed, StoreReader, Trust, patches::is_worth_a_patch},
};

const EXTRACT: &str = "hosts.json";

/// The site's list of hosts, reduced to this host. It is saved in ROOT so that the whole list is
/// fetched only when it changes.
#[derive(Serialize, Deserialize)]
struct FleetExtract {
    /// The digest of the whole list.
    of: Digest,
    name: HostName,
    #[serde(default)]
    key: Option<PublicKey>,
    fleet: Fleet,
}

impl Stored for FleetExtract {
    const WHAT: &'static str = "host's own entry";
}

/// Who a host says that it is.
#[derive(Clone, Copy)]
pub struct Claim<'a> {
    pub name: &'a HostName,
    /// The host key with which an agent signs its reports.
    pub key: Option<&'a PublicKey>,
}

/// Verifies the head before it fetches anything that the head names, and then installs.
pub fn take(
    root: &Path,
    claim: Claim,
    head: &Signed<Head>,
    source: &dyn Fetch,
    trust: Option<&Trust>,
    occasion: Occasion,
) -> Report {
    let root = Root(root.to_owned());
    let name = claim.name;
    let file = State::path(&root).display().to_string();
    let admitted = State::read(&root)
        .and_then(|state| State::admit(state, &file, name, head, &StoreReader::new(source), trust));
    let find_old = |patch: &_| old_version(&root, patch);
    let store = &StoreReader::with_patches(source, head, &find_old);
    let saved = saved_extract(&root, head)
        .filter(|saved| saved.name == *name && saved.key.as_ref() == claim.key);
    let is_saved = saved.is_some();
    let extract = admitted.and_then(|state| {
        saved.map_or_else(|| extract_from_store(claim, &state.host, head, store), Ok)
    });
    let extract = match extract {
        Ok(extract) => extract,
        Err(error) => return refusal(&root, name, head, &error),
    };
    let listed = extract.fleet.find_host(name);
    let unlisted = Host {
        stage: head.last_stage().name.clone(),
        arch: None,
        reach: Reach::Pull,
        binary: None,
        files: None,
        keys: Vec::new(),
        authorities: Vec::new(),
    };
    let (name, host) = listed.unwrap_or((name, &unlisted));
    let mut report = install(
        &root.0,
        &Offer {
            head,
            fleet: &extract.fleet,
            name,
            host,
            store,
            files: Some(Path::new("/")),
            is_directory_host: false,
            trust,
            occasion,
            lock_limit: lock::USUAL_LIMIT,
        },
    );
    if listed.is_none() {
        let hint = claim.key.map(|key| extract.fleet.hint_at_name(key)).unwrap_or_default();
        report.notes.push(format!(
            "the site does not list the host `{name}`, so it is in the stage {}{hint}",
            host.stage
        ));
    }
    let behind_by = head.change.time.since(report.time);
    if behind_by > Report::CLOCK_TOLERANCE {
        let note = "either this host's clock is behind or the operator's is ahead";
        report.notes.push(format!("{note}: the head is dated {} from now", behind_by.roughly()));
    }
    if !is_saved {
        // A failure only costs another fetch.
        let _ = save_hosts(&root, &extract, store);
    }
    report
}

/// Saves the extract, and a long list of hosts whole, so that the next change to it can be a patch.
fn save_hosts(root: &Root, extract: &FleetExtract, store: &StoreReader) -> Result<()> {
    disk::replace_unsynced(&root.join(EXTRACT), &extract.to_bytes(), Readers::Usual)?;
    let whole = store.record(extract.of)?;
    if is_worth_a_patch(whole.len() as u64) {
        disk::replace_unsynced(&root.join(ALL_HOSTS), &whole, Readers::Usual)
    } else {
        disk::remove(&root.join(ALL_HOSTS))
    }
}

/// Returns the saved extract, if it is of this head's list of hosts.
fn saved_extract(root: &Root, head: &Head) -> Option<FleetExtract> {
    let bytes = disk::read(&root.join(EXTRACT), MIB).ok()?;
    FleetExtract::from_bytes(&bytes).ok().filter(|saved| saved.of == head.fleet)
}

/// Returns the part of a head's list of hosts that `root` has saved, if that includes `host`.
pub fn saved_hosts(root: &Path, head: &Head, host: &HostName) -> Option<Fleet> {
    let fleet = saved_extract(&Root(root.to_owned()), head)?.fleet;
    fleet.hosts.contains_key(host).then_some(fleet)
}

/// Besides the host's own entry, the extract keeps that of `last_name`, the name that this ROOT had
/// last, for [`State::claim`], and a few entries that have its key, to tell a host that has the wrong name.
fn extract_from_store(
    Claim { name, key }: Claim,
    last_name: &HostName,
    head: &Head,
    store: &StoreReader,
) -> Result<FleetExtract> {
    const MOST_WITH_SAME_KEY: usize = 20;
    let key_text = key.map(ToString::to_string);
    let mut with_same_key = 0;
    let is_wanted = |listed: &str, entry: &str| {
        let has_key = key_text.as_ref().is_some_and(|key| entry.contains(key));
        with_same_key += usize::from(has_key);
        listed == &**last_name
            || Fleet::is_name_of(listed, name)
            || (has_key && with_same_key <= MOST_WITH_SAME_KEY)
    };
    let fleet = Fleet::from_bytes_with_hosts(&store.record(head.fleet)?, is_wanted)?;
    Ok(FleetExtract { of: head.fleet, name: name.clone(), key: key.cloned(), fleet })
}

/// Returns the report of a host that failed before it found its own entry.
fn refusal(root: &Root, name: &HostName, head: &Head, error: &anyhow::Error) -> Report {
    let state = State::read(root).ok().flatten();
    let current = root.current().ok().flatten();
    let running = current.as_ref().map(|current| current.release);
    // The site may list the host by its short name or in another case, which the state remembers.
    let listed_name = match &state {
        Some(state) if Fleet::is_name_of(&state.host, name) => &state.host,
        _ => name,
    };
    let report = Report {
        site: state.as_ref().map_or(&head.site, |state| &state.anchor.site).clone(),
        host: listed_name.clone(),
        arch: current.map(|current| current.arch),
        serial: state
            .as_ref()
            .map(|state| state.anchor.serial)
            .unwrap_or_default()
            .max(head.serial),
        offered: running,
        running,
        since: root.since(),
        outcome: Outcome::Error(format!("{error:#}")),
        notes: Vec::new(),
        evidence: State::evidence(root, head),
        certificate: None,
        trees: Default::default(),
        time: machine::now(),
    };
    report.shortened()
}
