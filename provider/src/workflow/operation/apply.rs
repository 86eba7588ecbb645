//! Publishing a site, or a plan, to the early stages.

use std::{collections::BTreeMap, path::Path};

use anyhow::{Result, bail, ensure};
use softprov_core::{
    change::signed_names,
    diagnostic::listed,
    model::{Digest, Fleet, Head, Stored},
    rollout::{self, Decision, Desired, No},
};
use softprov_modulefiles::Sandbox;
use softprov_system::parallel;

use super::{Ending, Event, Operation, patches, push::hosts_left_behind};
use crate::{
    diff::Side,
    release::{self, Release},
    site::Site,
    status::{HostState, Survey},
    store::{Signed, blob_name, is_lost, unless_lost},
    workflow::{
        contents, git,
        plan::{Plan, PlanStanding, Proposal},
        published::{Baseline, Published},
        undoing::Undoing,
    },
};

/// How many of the keys and macros that an apply changes its head lists. Every host fetches the head.
const NAMES_RECORDED: usize = 200;

impl Operation<'_> {
    pub fn apply(&self, site: &Site, release: &Release, through: Option<&str>) -> Result<Ending> {
        let revision = git::revision(&self.checkout.dir)?;
        let proposal = Proposal {
            name: &site.access.name,
            site: Side::of(site, release),
            release,
            revision: &revision,
        };
        self.apply_on(self.head_to_apply_on()?, &proposal, None, through)
    }

    /// Publishes what was reviewed, whatever the working tree says by now.
    pub fn apply_plan(&self, path: &Path, through: Option<&str>) -> Result<Ending> {
        let (mut plan, release, database) = Plan::open(path)?;
        let present = self.head_to_apply_on()?;
        let own = &self.checkout.access.name;
        ensure!(plan.site == *own, "the plan is for the site `{}`, and this is `{own}`", plan.site);
        let history = present.as_ref().map(|head| self.history(head));
        if let PlanStanding::Applied { why } = plan.standing(history.as_ref())? {
            let mut survey = self.survey()?;
            let behind = hosts_left_behind(&survey);
            ensure!(!behind.is_empty(), why);
            (self.tell)(Event::Unchanged { why: "the plan is published already".into() });
            return self.push_some(&mut survey, &behind);
        }
        let undoing = plan.undoing.take();
        let proposal = Proposal {
            name: &plan.site,
            site: plan.side(&database, &release),
            release: &release,
            revision: &plan.revision,
        };
        self.apply_on(present, &proposal, undoing, through)
    }

    /// Has the next apply start a new store, even if this checkout has published to an earlier one.
    pub fn start_new_store(&mut self) {
        self.starts_new_store = true;
    }

    fn head_to_apply_on(&self) -> Result<Option<Signed<Head>>> {
        if self.starts_new_store { self.checkout.head_of_new_store() } else { self.head() }
    }

    /// `reviewed` is what a plan's review found that it undoes.
    pub(super) fn apply_on(
        &self,
        present: Option<Signed<Head>>,
        proposal: &Proposal,
        reviewed: Option<Undoing>,
        through: Option<&str>,
    ) -> Result<Ending> {
        let Proposal { name, site, release, revision } = *proposal;
        if let Some(head) = &present {
            head.belongs_to(name)?;
            self.finish_rollback_of(head, release)?;
            rollout::refuse_if_held(head)?;
        }
        contents::refuse_lacking(&release.contents, site.fleet)?;
        let key = self.checkout.signing_key(present.as_deref())?;
        let mut risks = Vec::new();
        if let Some(head) = &present {
            self.heal(head, release, &site)?;
        }
        let published = match Published::read(self.checkout, present.as_ref(), site) {
            Err(error) if is_lost(&error) => {
                if !self.author.force {
                    return Err(error.context("the site's hosts cannot be compared with the head's, so to replace those needs --force"));
                }
                risks.push(format!("the hosts cannot be compared with the head's: {error:#}"));
                Published::with_fleet(self.checkout, present.as_ref(), site, Fleet::default())
            }
            read => read?,
        };
        // A damaged release must not stop the apply that replaces it, so this may stay an error.
        let sitewide = published.baseline(published.stage(None)?.1);
        let undoing = match reviewed {
            Some(undoing) => undoing,
            None => published.undoing(release.digest, revision, sitewide.as_ref().ok())?,
        };
        if let Some(refusal) = undoing.refusal().filter(|_| !self.author.force) {
            bail!(No(refusal));
        }

        let sandbox = Sandbox::default();
        risks.extend(self.review_trees(&published, sitewide.as_ref().ok(), &sandbox)?);

        let own_key = [key.public()];
        let desired = Desired {
            site: name,
            signers: if published.site.signers.is_empty() {
                &own_key
            } else {
                published.site.signers
            },
            signer_comments: site.signer_comments,
            lifetime: site.head_lifetime,
            notify: site.notify,
            fleet: site.fleet,
            stages: site.stages,
            release: release.digest,
            revision,
            guards: &undoing.guards,
            through,
        };
        let old = present.as_deref().map(|head| (head, &published.fleet));
        let mut decision = rollout::apply(old, &desired, &self.author())?;
        if let (Decision::Publish(next), Some(present)) = (&decision, &present) {
            self.refuse_dangling_links(present, next, Some(&release.manifest))?;
        }
        let contents = release::describe_counts(
            site.database,
            release.manifest.trees.values().flat_map(|own| own.keys()),
        );
        (self.tell)(Event::Compiled { release: release.digest, contents });
        risks.extend(undoing.risks());
        match &sitewide {
            Ok(sitewide) => risks.extend(published.risks(sitewide)),
            Err(error) => {
                risks.push(format!("the site cannot be compared with the last stage: {error:#}"))
            }
        }
        if !risks.is_empty() {
            (self.tell)(Event::Risks { risks });
        }
        match (&mut decision, &present) {
            (Decision::Publish(next), Some(present)) => {
                self.complete_record(present, next, sitewide.as_ref().ok(), &site)
            }
            (_, None) => self.note("new store", self.checkout.describe_store()),
            (Decision::Nothing(_), Some(_)) => {}
        }

        let fleet = site.fleet.to_bytes();
        let settled = self.with_blobs_in_store(present.as_deref(), release, &fleet, || {
            if let Decision::Publish(next) = &mut decision {
                self.publish_tree_facts(present.as_deref(), next, release, &sandbox)?;
                patches::publish(&self.checkout.store, present.as_deref(), next, release, &fleet)?;
            }
            self.carry_out(present.clone(), decision, &key)
        })?;
        let head = &settled.head;
        // If the same apply is run again after a failure, it publishes nothing. Its result must still
        // depend on the hosts that are trying the release.
        let is_trying = |host: &HostState| {
            let own = head.stage(&host.stage).ok().and_then(|stage| stage.release());
            own == Some(release.digest) && own != head.last_stage().release()
        };
        let is_new = |host: &HostState| {
            published.fleet.hosts.get(&host.name) != site.fleet.hosts.get(&host.name)
                && head.stage(&host.stage).is_ok_and(|stage| stage.deployment.is_some())
        };
        self.spread(&settled, &key, |host| is_trying(host) || is_new(host))
    }

    /// A `rollout` that was interrupted while it rolled back is refused when it is run again. It must
    /// still take the rejected release off the hosts that it did not get to.
    fn finish_rollback_of(&self, head: &Signed<Head>, release: &Release) -> Result<()> {
        if head.rejected.contains(&release.digest) && !self.author.force {
            let mut survey = Survey::read(&self.checkout.store, head)?;
            let behind = hosts_left_behind(&survey);
            self.push_some(&mut survey, &behind)?;
        }
        Ok(())
    }

    /// Restores the blobs that the head names and that the site builds too, before anything reads them.
    fn heal(&self, head: &Head, release: &Release, site: &Side) -> Result<()> {
        let store = &self.checkout.store;
        let mut blobs = Vec::new();
        let fleet = site.fleet.to_bytes();
        if Digest::of(&fleet) == head.fleet {
            blobs.push(&fleet[..]);
        }
        let manifest = release.manifest.to_bytes();
        if head.has_in_a_stage(release.digest) {
            blobs.extend(BTreeMap::from_iter(release.blobs()).into_values());
            blobs.push(&manifest);
            // Products may be large, and a schedule must not download them from a bucket every hour.
            if store.folder.is_some() || self.author.force {
                contents::upload(&release.contents, &self.checkout.dir, store, |piece| {
                    store.has_whole_blob(piece)
                })?;
            }
        }
        let restored = parallel::map(&blobs, store.blobs_at_once(), |bytes| {
            let is_whole = store.has_whole_blob(Digest::of(bytes))?;
            anyhow::Ok(if is_whole { None } else { Some(store.put_blob(bytes)?) })
        });
        let restored: Vec<_> =
            restored.into_iter().filter_map(Result::transpose).collect::<Result<_>>()?;
        if !restored.is_empty() {
            self.note("restored", listed(restored.into_iter().map(blob_name)));
        }
        Ok(())
    }

    /// Adds to the next head the keys and macros that differ from those of the last stage, and the
    /// verdict on a failed release that it replaces.
    fn complete_record(
        &self,
        present: &Signed<Head>,
        next: &mut Head,
        sitewide: Option<&Baseline>,
        site: &Side,
    ) {
        if let Some(sitewide) = sitewide.filter(|sitewide| sitewide.release.is_some())
            && next.stages[0].release() != present.stages[0].release()
        {
            let names: Vec<_> =
                signed_names(&sitewide.loaded.database.entries, &site.database.entries).collect();
            if !names.is_empty() {
                next.change.summary += &format!("; {}", listed(&names));
            }
            next.change.names = names.into_iter().take(NAMES_RECORDED).collect();
        }
        let failed = present
            .releases_in_progress()
            .filter(|(_, release)| !next.has_in_a_stage(*release))
            .find_map(|(_, release)| self.failed_gate(present, release));
        if let Some(gate) = failed {
            rollout::record_failed_gate(next, gate);
        }
    }

    /// Runs `publish` once the store has everything that the new head names.
    fn with_blobs_in_store<T>(
        &self,
        present: Option<&Head>,
        release: &Release,
        fleet: &[u8],
        publish: impl FnOnce() -> Result<T>,
    ) -> Result<T> {
        let store = &self.checkout.store;
        contents::upload(&release.contents, &self.checkout.dir, store, |piece| {
            store.has_blob(piece)
        })?;
        let manifest = release.manifest.to_bytes();
        let mut blobs = BTreeMap::from_iter(release.blobs());
        blobs.extend([(release.digest, &manifest[..]), (Digest::of(fleet), fleet)]);
        // Looking for thousands of small files would cost a request each. Those of a release that
        // is in a stage are there, since gc keeps them.
        let batched = patches::batched_files(release);
        if !batched.is_empty() {
            let newest = present.and_then(|head| head.stages[0].release());
            let published = unless_lost(store.reader().manifest(newest))?.unwrap_or_default();
            for blob in published.files.values().filter(|blob| batched.contains_key(&blob.digest)) {
                blobs.remove(&blob.digest);
            }
        }
        let blobs = Vec::from_iter(blobs);
        store.put_blobs(&blobs)?;
        let published = publish()?;
        // A blob that was in the store already was not written again, and a gc may have removed it since.
        contents::upload(&release.contents, &self.checkout.dir, store, |piece| {
            store.has_blob(piece)
        })?;
        let restore = |(digest, bytes): &(Digest, &[u8])| {
            if !store.has_blob(*digest)? {
                store.put_blob(bytes)?;
            }
            anyhow::Ok(())
        };
        parallel::map(&blobs, store.requests_at_once(), restore)
            .into_iter()
            .collect::<Result<()>>()?;
        Ok(published)
    }
}
