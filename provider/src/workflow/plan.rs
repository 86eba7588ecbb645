//! Saves and opens plans. A plan holds everything that `apply` needs, exactly as it was reviewed, and
//! can be applied only while the head has what it was reviewed against.

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail, ensure};
use base64::{Engine, engine::general_purpose::STANDARD};
use serde::{Deserialize, Serialize};
use softprov_core::{
    formats::database,
    model::{
        Action, Blob, Database, Digest, Fleet, Head, Host, Manifest, Notify, PublicKey,
        ReleasePath, Revision, Serial, SignerComments, SiteName, Span, Stage, Stored,
    },
};
use softprov_products::xdsa::definitions;
use softprov_system::disk::{self, Readers};

use super::undoing::Undoing;
use crate::{
    diff::Side,
    release::{Contents, Release, trees_in},
    store::{History, Signed},
};

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Plan {
    pub site: SiteName,
    /// The head that the plan was made against, or `None` if the store was empty.
    head: Option<(Serial, Digest)>,
    signers: Vec<PublicKey>,
    head_lifetime: Span,
    stages: Vec<Stage>,
    fleet: Fleet,
    manifest: Manifest,
    /// The release's files, in base64.
    files: BTreeMap<ReleasePath, String>,
    /// The source of each product file, relative to the site's folder.
    #[serde(default)]
    sources: BTreeMap<Digest, PathBuf>,
    #[serde(default)]
    signer_comments: SignerComments,
    #[serde(default)]
    notify: Option<Notify>,
    /// Where the site came from, whichever checkout applies the plan.
    #[serde(default)]
    pub revision: Revision,
    /// What the review found that the plan undoes. Version 0.1 did not look.
    #[serde(default)]
    pub undoing: Option<Undoing>,
}

/// A site's state that is ready to be published.
pub struct Proposal<'a> {
    pub name: &'a SiteName,
    pub site: Side<'a>,
    pub release: &'a Release,
    pub revision: &'a Revision,
}

impl Stored for Plan {
    const WHAT: &'static str = "plan";
}

impl Plan {
    pub fn save(
        path: &Path,
        proposal: &Proposal,
        head: Option<&Signed<Head>>,
        undoing: Undoing,
    ) -> Result<()> {
        let Proposal { name, site, release, revision } = *proposal;
        super::contents::refuse_lacking(&release.contents, site.fleet)?;
        let plan = Self {
            site: name.clone(),
            head: head.map(|head| (head.serial, head.digest())),
            signers: site.signers.to_vec(),
            signer_comments: site.signer_comments.clone(),
            head_lifetime: site.head_lifetime,
            notify: site.notify.cloned(),
            stages: site.stages.iter().map(Stage::declared).collect(),
            fleet: site.fleet.clone(),
            revision: revision.clone(),
            undoing: Some(undoing),
            sources: release.contents.sources.clone(),
            manifest: release.manifest.clone(),
            files: release
                .files
                .iter()
                .map(|(path, bytes)| (path.clone(), STANDARD.encode(bytes)))
                .collect(),
        };
        disk::replace(path, &plan.to_bytes(), Readers::Usual)
    }

    /// Reads a plan, and returns it with the release and the database that it contains.
    pub fn open(path: &Path) -> Result<(Self, Release, Database)> {
        Self::read(path).with_context(|| format!("cannot use the plan {}", path.display()))
    }

    fn read(path: &Path) -> Result<(Self, Release, Database)> {
        let plan = Self::from_bytes(&disk::read(path, u32::MAX.into())?)?;
        let files = plan.verified_files()?;
        let database = files.get(Manifest::DATABASE).context("it has no database")?;
        let database = database::DatabaseFile::open(&database[..])?.read_all()?;
        let has_stage = |host: &Host| plan.stages.iter().any(|stage| stage.name == host.stage);
        ensure!(
            !plan.stages.is_empty() && plan.fleet.hosts.values().all(has_stage),
            "its stages are damaged"
        );
        let trees = trees_in(&plan.manifest, &files)?;
        let mut contents = Contents { trees, sources: plan.sources.clone(), ..Contents::default() };
        for (arch, _) in plan.manifest.products() {
            let index = &files[&*format!("{arch}/{}", Manifest::PRODUCTS)];
            contents
                .deliveries
                .insert(arch.clone(), definitions::parse(Manifest::PRODUCTS, index)?);
        }
        let release = Release::new(plan.manifest.clone(), files, contents);
        Ok((plan, release, database))
    }

    /// Decodes each file that the manifest lists, and checks it against its digest there.
    fn verified_files(&self) -> Result<BTreeMap<ReleasePath, Vec<u8>>> {
        let mut files = BTreeMap::new();
        for (path, blob) in &self.manifest.files {
            let decoded = self.files.get(path).and_then(|text| STANDARD.decode(text).ok());
            match decoded {
                Some(bytes) if Blob::of(&bytes) == *blob => files.insert(path.clone(), bytes),
                _ => bail!("its {path} is damaged"),
            };
        }
        Ok(files)
    }

    /// Returns the plan as one side of a diff.
    pub fn side<'a>(&'a self, database: &'a Database, release: &'a Release) -> Side<'a> {
        let Self {
            manifest, fleet, stages, signers, signer_comments, head_lifetime, notify, ..
        } = self;
        Side {
            database,
            manifest,
            products: &release.contents.deliveries,
            trees: &release.contents.trees,
            product_digests: &release.product_digests,
            fleet,
            stages,
            signers,
            signer_comments,
            head_lifetime: *head_lifetime,
            notify: notify.as_ref(),
        }
    }

    /// Tells whether the head still has what the plan was made against.
    ///
    /// A `renew` does not count, nor does a lever: they change no release, host or stage.
    pub fn standing(&self, history: Option<&History>) -> Result<PlanStanding> {
        let planned_at = self.head.map(|(serial, _)| serial).unwrap_or_default();
        let outdated = |what_happened: &str| {
            format!(
                "the plan was made at serial {planned_at}, and the head {what_happened}: run `softprov diff --out` again"
            )
        };
        let Some(history) = history else {
            ensure!(self.head.is_none(), outdated("is gone"));
            return Ok(PlanStanding::Current);
        };
        for head in history.from(0) {
            let head = head?;
            if self.head == Some((head.serial, head.digest())) {
                return Ok(PlanStanding::Current);
            }
            let change = &head.change;
            if change.action == Action::Renew && head.serial > planned_at {
                continue;
            }
            let why = outdated(&format!(
                "has moved to serial {} ({} by {}: {})",
                head.serial,
                change.command(),
                change.who,
                change.summary
            ));
            let is_own_apply = change.action == Action::Apply
                && head.stages[0].release() == Some(Digest::of(self.manifest.to_bytes()))
                && head.fleet == Digest::of(self.fleet.to_bytes());
            ensure!(is_own_apply, why);
            return Ok(PlanStanding::Applied { why });
        }
        bail!(outdated("cannot be traced back to it"))
    }
}

pub enum PlanStanding {
    Current,
    /// The last change published this plan. `why` is the refusal to do so again.
    Applied {
        why: String,
    },
}
