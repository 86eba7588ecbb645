//! Taking a release off the stages that have it.

use anyhow::{Result, ensure};
use serde::Serialize;
use softprov_core::{
    change::signed_names,
    diagnostic::listed,
    model::{Digest, Head, Stage},
    rollout::{self, Decision, RollbackRequest},
};

use super::{Ending, Operation};
use crate::{
    diff::Side,
    status::HostState,
    store::Signed,
    workflow::{
        history,
        review::{Review, Reviewer},
    },
};

/// What `rollback --dry-run` shows.
#[derive(Default, Serialize)]
pub struct RollbackPreview {
    /// The release that would be taken off. It is `None` if nothing would change.
    pub release: Option<Digest>,
    pub summary: String,
    pub notes: Vec<Note>,
    /// What would change in the furthest stage that has the release. It is `None` if that stage
    /// would be left with no release.
    pub diff: Option<Review>,
}

#[derive(Serialize)]
pub struct Note {
    pub about: &'static str,
    pub text: String,
}

impl Operation<'_> {
    pub fn rollback(&self, named: Option<&str>, to: Option<&str>) -> Result<Ending> {
        let head = self.published_head()?;
        let request = self.request(&head, named, to)?;
        self.take_off(head, request)
    }

    /// It publishes nothing, and needs no signing key.
    pub fn preview_rollback(
        &self,
        named: Option<&str>,
        to: Option<&str>,
    ) -> Result<RollbackPreview> {
        let head = self.published_head()?;
        let next = match self.decide_rollback(&head, self.request(&head, named, to)?)? {
            Decision::Publish(next) => next,
            Decision::Nothing(summary) => {
                return Ok(RollbackPreview { summary, ..Default::default() });
            }
        };
        let release = next.release_rolled_back();
        let mut diff = None;
        if let Some(stage) = furthest_restored(&head, &next)
            && let Some(restored) = stage.release()
        {
            let mut fleet = self.checkout.store.reader().fleet(&head)?;
            fleet.hosts.retain(|name, _| head.annex.levers.pin_of(name).is_none());
            let rest = Side::of_head(&head, &fleet);
            diff = Some(Reviewer::default().between(
                self.checkout,
                rest,
                &stage.name,
                release,
                restored,
            )?);
        }
        let mut notes = self.notes(&head, &next)?;
        notes.extend(
            self.dangling_links(&head, &next, None)?.map(|text| Note { about: "link", text }),
        );
        Ok(RollbackPreview { release, summary: next.change.summary, notes, diff })
    }

    fn request(
        &self,
        head: &Signed<Head>,
        named: Option<&str>,
        to: Option<&str>,
    ) -> Result<RollbackRequest> {
        let history = self.history(head);
        let release = |name: Option<&str>| {
            name.map(|name| history::release_named(&history, name)).transpose()
        };
        Ok(RollbackRequest {
            named: release(named)?,
            to: release(to)?,
            just_rolled_back: history::last_move_was_a_rollback(&history)?,
            is_automatic: false,
        })
    }

    fn decide_rollback(&self, head: &Head, request: RollbackRequest) -> Result<Decision> {
        let decision = rollout::rollback(head, request, &self.author())?;
        if let Decision::Publish(next) = &decision {
            let restored = next
                .stages
                .iter()
                .filter_map(|stage| stage.deployment.as_ref())
                .filter(|deployment| deployment.serial == next.serial);
            for release in restored.map(|deployment| deployment.release) {
                let short = release.short();
                ensure!(
                    self.checkout.store.has_release(release)?,
                    "gc has removed release {short}, or the store has lost it: run `softprov fsck --repair`; \
                     failing that, check out its commit, which `softprov show {short}` names, and roll that out with --force"
                );
            }
        }
        Ok(decision)
    }

    pub(super) fn take_off(&self, head: Signed<Head>, request: RollbackRequest) -> Result<Ending> {
        let mut decision = self.decide_rollback(&head, request)?;
        if let Decision::Publish(next) = &decision {
            self.refuse_dangling_links(&head, next, None)?;
        }
        if let Decision::Publish(next) = &mut decision
            && let Some(release) = next.release_rolled_back()
        {
            if let Some(gate) = self.failed_gate(&head, release) {
                rollout::record_failed_gate(next, gate);
            }
            // Nothing that is only for the record may stand in the way back.
            match self.history(&head).provenance_of(release) {
                Ok(apply) => {
                    next.change.revision = apply.map(|apply| apply.revision).unwrap_or_default()
                }
                Err(error) => {
                    self.warn(format!("cannot tell where the release came from: {error:#}"))
                }
            }
        }
        let key = self.checkout.signing_key(Some(&head))?;
        let settled = self.carry_out(Some(head.clone()), decision, &key)?;
        // A rollback that is run again publishes nothing, and still answers for the hosts.
        let was_restored = |host: &HostState| {
            let stage = settled.head.stage(&host.stage).ok();
            let deployment = stage.and_then(|stage| stage.deployment.as_ref());
            request.just_rolled_back && deployment.is_none_or(|deployment| deployment.restored)
        };
        let is_repeat = settled.moved.is_empty();
        let ending = self.spread(&settled, &key, |host| is_repeat && was_restored(host))?;
        if !is_repeat {
            match self.notes(&head, &settled.head) {
                Ok(notes) => {
                    notes.into_iter().for_each(|Note { about, text }| self.note(about, text))
                }
                Err(error) => self.warn(format!("cannot tell what to revert: {error:#}")),
            }
        }
        Ok(ending)
    }

    /// What a rollback leaves for the operator to do.
    fn notes(&self, head: &Signed<Head>, next: &Head) -> Result<Vec<Note>> {
        let Some(release) = next.release_rolled_back() else { return Ok(Vec::new()) };
        let mut notes = Vec::new();
        let pinned = listed(next.annex.levers.pinned().map(|(host, own)| {
            let rejected = if own == release { ", the release that is taken off" } else { "" };
            format!("{host} (on {}{rejected})", own.short())
        }));
        if !pinned.is_empty() {
            notes.push(Note {
                about: "pinned",
                text: format!("left alone until `softprov pin --lift`: {pinned}"),
            });
        }
        if let Some(restored) = furthest_restored(head, next).and_then(Stage::release) {
            notes.push(Note {
                about: "revert",
                text: self.what_to_revert(head, release, restored)?,
            });
        }
        Ok(notes)
    }

    /// It gives no command that reverts the whole range of commits, because some of those may have
    /// changed hosts or signers, and those changes were not rolled back.
    fn what_to_revert(
        &self,
        head: &Signed<Head>,
        release: Digest,
        restored: Digest,
    ) -> Result<String> {
        let entries = |release| {
            anyhow::Ok(self.checkout.store.reader().database(release)?.read_all()?.entries)
        };
        let names = listed(signed_names(&entries(restored)?, &entries(release)?));
        let names = if names.is_empty() { names } else { format!(" ({names})") };
        let history = self.history(head);
        let revision = |release| {
            anyhow::Ok(
                history.provenance_of(release)?.map(|apply| apply.revision).unwrap_or_default(),
            )
        };
        let bad = revision(release)?;
        let good = revision(restored)?;
        let diff = format!("`softprov diff --from {} --to {}`", restored.short(), release.short());
        let place = match (good.short(), bad.short()) {
            (_, None) => format!("{diff} shows it"),
            (_, Some(commit)) if bad.is_dirty() => format!(
                "it may be in edits that were not committed ({commit}), and {diff} shows it"
            ),
            (Some(start), Some(commit)) if !good.is_dirty() => {
                format!("`git log {start}..{commit} -- .` lists the commits to choose from")
            }
            (_, Some(commit)) => format!("commit {commit} has it, and {diff} shows it"),
        };
        Ok(format!("the change{names} stays in the site until you fix or revert it; {place}"))
    }
}

/// The last of the stages that a rollback gives another release, as it is afterwards.
fn furthest_restored<'a>(head: &Head, next: &'a Head) -> Option<&'a Stage> {
    let mut stages = head.stages.iter().zip(&next.stages);
    stages.rfind(|(before, after)| before.release() != after.release()).map(|(_, after)| after)
}
