//! What a change of the head has to see to when releases carry modulefile trees.

use std::collections::BTreeSet;

use anyhow::{Result, bail};
use softprov_core::{
    diagnostic::listed,
    model::{Digest, Head, Manifest, Stage, Stored},
    rollout::No,
};
use softprov_modulefiles::{Sandbox, TreeFacts};

use super::Operation;
use crate::{
    diff::{Side, modulefiles::TreeComparison},
    release::Release,
    root::is_link_to_tree,
    status::Survey,
    store::{Signed, unless_lost},
    workflow::published::{Baseline, Published},
};

/// For how many of the releases that went sitewide before the head keeps what the sandbox found.
const EARLIER_FACTS_KEPT: usize = 4;

impl Operation<'_> {
    /// Fails if the site brings a fault into a tree, unless the change is forced. Returns the risks.
    ///
    /// A fault is brought only if no stage has it yet: not the last, and not the first, where a
    /// tree that is being adopted or a fault that was forced through already is.
    pub(super) fn review_trees(
        &self,
        published: &Published,
        sitewide: Option<&Baseline>,
        sandbox: &Sandbox,
    ) -> Result<Vec<String>> {
        let site = &published.site;
        let mut risks = Vec::new();
        let mut refusals: Option<Vec<String>> = None;
        if let Some(sitewide) = sitewide {
            let comparison =
                TreeComparison::new(&sitewide.loaded.side(published.side()), site, sandbox);
            risks = comparison.risks();
            if has_every_tree_of(&sitewide.loaded.manifest, site) {
                refusals = Some(comparison.refusals());
            } else if !comparison.refusals().is_empty() {
                return self.refuse_unless_forced(&comparison.refusals()).map(|()| risks);
            }
        }
        let first = published.side().stages[0].release();
        let is_another = sitewide.is_none_or(|sitewide| sitewide.release != first);
        if is_another
            && !site.trees.is_empty()
            && refusals.as_ref().is_none_or(|refusals| !refusals.is_empty())
            && let Some(first) = unless_lost(published.baseline(first))?
            && !first.loaded.trees.is_empty()
        {
            let since_first =
                TreeComparison::new(&first.loaded.side(published.side()), site, sandbox).refusals();
            refusals
                .get_or_insert_with(|| since_first.clone())
                .retain(|fault| since_first.contains(fault));
        }
        self.refuse_unless_forced(&refusals.unwrap_or_default())?;
        Ok(risks)
    }

    fn refuse_unless_forced(&self, faults: &[String]) -> Result<()> {
        if !faults.is_empty() && !self.author.force {
            bail!(No(format!(
                "this would break modulefiles:\n  {}\ncorrect that, or pass --force",
                faults.join("\n  ")
            )));
        }
        Ok(())
    }

    /// Puts what the sandbox finds in a release's trees into the store, and names it in the next head.
    pub(super) fn publish_tree_facts(
        &self,
        present: Option<&Head>,
        next: &mut Head,
        release: &Release,
        sandbox: &Sandbox,
    ) -> Result<()> {
        let store = &self.checkout.store;
        if !release.contents.trees.is_empty() {
            let mut earlier = TreeFacts::default();
            if let Some(present) = present
                && let Some(newest) = present.stages.iter().find_map(Stage::release)
                && let Some(bytes) = store.reader().tree_facts(present, newest)?
            {
                earlier = TreeFacts::from_bytes(&bytes)?;
            }
            let facts = TreeFacts::gather(&release.contents.trees, &earlier, sandbox);
            next.annex.tree_facts.insert(release.digest, store.put_blob(&facts.to_bytes())?);
        }
        let stages = next.stages.iter().chain(present.iter().flat_map(|present| &present.stages));
        let mut needed: BTreeSet<Digest> = stages.filter_map(Stage::release).collect();
        needed.extend(next.earlier.iter().rev().take(EARLIER_FACTS_KEPT));
        needed.extend(next.annex.levers.pinned().map(|(_, release)| release));
        next.annex.tree_facts.retain(|release, _| needed.contains(release));
        Ok(())
    }

    /// Returns what to do first if the next head takes a tree from hosts while its `at` is a link to it.
    /// `new_manifest` is that of a release which is not in the store yet.
    pub(super) fn dangling_links(
        &self,
        head: &Signed<Head>,
        next: &Head,
        new_manifest: Option<&Manifest>,
    ) -> Result<Option<String>> {
        let reader = self.checkout.store.reader();
        let mut lost = BTreeSet::new();
        for (old, new) in
            head.stages.iter().zip(&next.stages).filter(|(old, new)| old.release() != new.release())
        {
            // A release that the store has lost must not stand in the way of replacing it.
            let had = unless_lost(reader.manifest(old.release()))?.unwrap_or_default().trees;
            if had.is_empty() {
                continue;
            }
            let has = match new_manifest {
                Some(manifest) => manifest.trees.clone(),
                None => reader.manifest(new.release())?.trees,
            };
            for (arch, trees) in had {
                let is_kept = |name: &_| has.get(&arch).is_some_and(|own| own.contains_key(name));
                lost.extend(
                    trees
                        .into_iter()
                        .filter(|(name, _)| !is_kept(name))
                        .map(|(name, tree)| (name, tree.at)),
                );
            }
        }
        if lost.is_empty() {
            return Ok(None);
        }
        // A host reports a link only at its next push or pull, so this machine is looked at too.
        let reports = Survey::read(&self.checkout.store, head)?.reports.valid;
        lost.retain(|(name, at)| {
            let mut reported = reports.values().filter_map(|report| report.trees.get(name));
            is_link_to_tree(at.as_ref(), name)
                || reported.any(|tree| tree.is_linked && tree.at == *at)
        });
        if lost.is_empty() {
            return Ok(None);
        }
        let steps: String =
            lost.iter().map(|(_, at)| format!("\n  rm {at} && mv {at}.old {at}")).collect();
        Ok(Some(format!(
            "this would leave {} as a link to nothing, and users without their modules. First put back the folder that was there:{steps}\nThen run `softprov push`, so that hosts report it",
            listed(lost.iter().map(|(_, at)| at))
        )))
    }

    /// Fails if the next head leaves a link dangling, unless the change is forced.
    pub(super) fn refuse_dangling_links(
        &self,
        head: &Signed<Head>,
        next: &Head,
        new_manifest: Option<&Manifest>,
    ) -> Result<()> {
        match self.dangling_links(head, next, new_manifest)? {
            Some(advice) if self.author.force => self.warn(advice),
            Some(advice) => bail!(No(format!("{advice}, and try again; or pass --force"))),
            None => {}
        }
        Ok(())
    }
}

fn has_every_tree_of(manifest: &Manifest, site: &Side) -> bool {
    site.trees.iter().all(|(arch, trees)| {
        trees.keys().all(|name| manifest.trees.get(arch).is_some_and(|own| own.contains_key(name)))
    })
}
