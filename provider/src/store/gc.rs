//! Removing what no stage and no recent history needs.
//!
//! A writer may count on a blob just as it is removed. So the head is read again after each
//! removal, and a writer looks for its blobs again after it has published: one of the two sees it.

use std::collections::HashSet;

use anyhow::{Result, ensure};
use serde::Serialize;
use softprov_core::model::{Digest, Head, Span, Stage, Time};

use super::{
    BLOBS, HEAD, History, LARGEST_BLOB, LARGEST_HEAD, REPORTS, Signed, Store, blob_name,
    blob_named, history::as_head, reports::host_of, unless_lost,
};

/// A blob that no head has named may be a writer's that has not published yet.
const GRACE: Span = Span::minutes(60);
/// However many other changes came since, this many rollbacks in a row stay possible.
pub(super) const ROLLBACKS: usize = 2;

#[derive(Debug, Default, Serialize)]
pub struct Collected {
    pub blobs: usize,
    pub bytes: u64,
    /// The reports of hosts that the site no longer has.
    pub reports: usize,
    /// What is wrong with the history, if it has a gap.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub gap: Option<String>,
}

#[derive(Default)]
struct Uses {
    /// The blobs to keep.
    needed: HashSet<Digest>,
    /// The blobs that older heads name.
    named: HashSet<Digest>,
    gap: Option<String>,
}

impl Store {
    /// Keeps what the last `recent` heads name, and every head, since those are the history.
    pub fn collect(&self, head: &Signed<Head>, recent: usize, now: Time) -> Result<Collected> {
        let blobs = self.objects.list(BLOBS)?;
        let Uses { needed, named, gap } = self.uses_of_blobs(head, recent)?;
        let mut collected = Collected { gap, ..Collected::default() };
        for listed in blobs {
            let Some(digest) = blob_named(&format!("{BLOBS}/{}", listed.name)) else { continue };
            let may_be_published_soon =
                !named.contains(&digest) && now.since(listed.modified) <= GRACE;
            if needed.contains(&digest) || may_be_published_soon {
                continue;
            }
            // Nothing names the heads before a gap, and they are still the history.
            if collected.gap.is_some()
                && unless_lost(self.reader().piece(digest, LARGEST_BLOB))?
                    .and_then(as_head)
                    .is_some()
            {
                continue;
            }
            let name = blob_name(digest);
            let Some(bytes) = self.objects.fetch(&name, LARGEST_BLOB)? else { continue };
            self.objects.delete(&name)?;
            let is_unchanged = self
                .objects
                .fetch(HEAD, LARGEST_HEAD)
                .is_ok_and(|now| now.as_ref() == Some(&head.bytes));
            if !is_unchanged {
                self.objects.put(&name, &bytes)?;
            }
            ensure!(
                is_unchanged,
                "the head changed meanwhile, so gc stopped with nothing lost: run it again"
            );
            collected.blobs += 1;
            collected.bytes += bytes.len() as u64;
        }
        let fleet = self.reader().fleet(head)?;
        for report in self.list_reports()? {
            if !fleet.hosts.contains_key(host_of(&report.name))
                && now.since(report.modified) > GRACE
            {
                self.objects.delete(&format!("{REPORTS}/{}", report.name))?;
                collected.reports += 1;
            }
        }
        Ok(collected)
    }

    fn uses_of_blobs(&self, newest: &Signed<Head>, recent: usize) -> Result<Uses> {
        let mut uses = Uses::default();
        let mut seen_releases = HashSet::new();
        let mut seen_patch_lists = HashSet::new();
        let history = History::new(self, newest);
        for (age, head) in history.from(0).enumerate() {
            let head = head?;
            uses.needed.extend(head.parent);
            let mut releases: Vec<_> = head.stages.iter().filter_map(Stage::release).collect();
            if age == 0 {
                releases.extend(head.earlier.iter().rev().take(ROLLBACKS + 1));
                releases.extend(head.annex.levers.pinned().map(|(_, release)| release));
                for rollback in head.annex.guarded_rollbacks() {
                    releases.extend(rollback.restored.into_iter().chain([rollback.release]));
                }
            }
            let mut blobs = vec![head.fleet];
            blobs.extend(head.annex.tree_facts.values());
            if let Some(list) = head.annex.patches.filter(|list| seen_patch_lists.insert(*list)) {
                blobs.push(list);
                let read = unless_lost(self.reader().patch_list(list))?;
                blobs.extend(read.unwrap_or_default().blobs());
            }
            for release in releases {
                if !seen_releases.insert(release) {
                    continue;
                }
                // An earlier gc may have removed a release that only the history names. One that a
                // stage has now must be there.
                let is_current = age == 0 && head.has_in_a_stage(release);
                if is_current || self.has_blob(release)? {
                    blobs.push(release);
                    // If a release that is kept cannot be read, nobody knows which blobs it needs.
                    let own = self.blobs_of(release);
                    blobs.extend(if age == 0 {
                        own?
                    } else {
                        unless_lost(own)?.unwrap_or_default()
                    });
                }
            }
            if age < recent.max(1) {
                uses.needed.extend(blobs);
            } else {
                uses.named.extend(blobs);
            }
        }
        uses.gap = history.gap().map(|gap| gap.to_string());
        Ok(uses)
    }
}
