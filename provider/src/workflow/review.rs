//! What applying the site would change.

use anyhow::Result;
use serde::Serialize;

use super::Checkout;
use crate::{
    diff::{self, Diff, Side},
    model::{Digest, Fleet, Stage, StageName},
    release::Release,
    site::Site,
};

#[derive(Serialize)]
pub struct Review {
    pub stage: StageName,
    pub before: Option<Digest>,
    pub after: Digest,
    #[serde(flatten)]
    pub diff: Diff,
}

/// Compares the site with what a stage has; by default, the last.
pub fn against_stage(
    checkout: &Checkout,
    site: &Site,
    release: &Release,
    stage: Option<&str>,
) -> Result<Review> {
    let (head, store) = (checkout.head()?, checkout.store.reader());
    head.iter().try_for_each(|head| head.belongs_to(&site.access.name))?;
    let stages = head.as_ref().map_or(&site.stages, |head| &head.stages);
    let stage =
        &stages[stage.map_or(Ok(stages.len() - 1), |name| Stage::position(stages, name))?];
    let manifest = store.manifest(stage.release())?;
    let after = Side::of(site, &release.manifest);
    let signers = head.as_ref().map_or(after.signers, |head| &head.signers);
    let before = Side {
        database: &store.database(&manifest)?,
        manifest: &manifest,
        fleet: &head.as_ref().map_or_else(|| Ok(Fleet::default()), |head| store.fleet(head))?,
        stages,
        signers,
        head_lifetime: head.as_ref().map_or(after.head_lifetime, |head| head.lifetime),
    };
    // A site that lists no signers keeps those that the head has.
    let after =
        Side { signers: if after.signers.is_empty() { signers } else { after.signers }, ..after };
    Ok(Review {
        stage: stage.name.clone(),
        before: stage.release(),
        after: release.digest,
        diff: diff::compare(&before, &after),
    })
}
