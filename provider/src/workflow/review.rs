//! What applying the site would change, and for whom.

use std::{collections::BTreeSet, path::Path};

use anyhow::{Context, Result};
use schemars::JsonSchema;
use serde::Serialize;
use softprov_core::model::{Digest, Head, Revision, Stage, StageName};
use softprov_modulefiles::Sandbox;

use super::{
    Checkout,
    built::{AtRevision, Built},
    git, history,
    homes::Homes,
    plan::{Plan, Proposal},
    published::Published,
};
use crate::{
    diff::{
        self, Audience, Diff, Field, Group, Presence, Programs, Resource, Side, User,
        modulefiles::TreeComparison,
    },
    programs::ProgramFolders,
    release::{Contents, Release},
    site::Site,
    store::{History, LoadedRelease, MissingBlob, Signed},
};

/// How many commits before a revision at which the site is invalid are tried in its place.
const EARLIER_COMMITS_TRIED: usize = 5;

/// What `softprov diff --format json` prints.
#[derive(Serialize, JsonSchema)]
pub struct Review {
    /// The stage, release or git revision that the site is compared with.
    pub against: String,
    pub before: Option<Digest>,
    pub after: Digest,
    /// The changes that a reviewer must not miss.
    pub risks: Vec<String>,
    /// With `--users`.
    pub users: Option<Users>,
    /// With `--commands` and without `--users`: what changes for those who have `@default`.
    pub default: Vec<Group>,
    pub hosts: Vec<HostsOfStage>,
    #[serde(flatten)]
    pub diff: Diff,
    /// The earlier stages that have a rollout in progress, which an apply would replace.
    pub replaces: Vec<StageName>,
    #[serde(skip)]
    pub architecture_count: usize,
}

#[derive(Serialize, JsonSchema)]
pub struct Users {
    /// How many users have a `.software` or `.soft` file, or load modules at a site that has modulefiles.
    pub total: usize,
    pub affected: usize,
    pub unreadable: usize,
    pub groups: Vec<Group>,
}

#[derive(Serialize, JsonSchema)]
pub struct HostsOfStage {
    pub stage: StageName,
    /// How many hosts have an architecture on which the release differs, or one that the site does not name.
    pub affected: usize,
    pub total: usize,
}

impl Review {
    pub fn json_schema() -> String {
        let generator =
            schemars::generate::SchemaSettings::draft07().for_serialize().into_generator();
        format!("{:#}\n", generator.into_root_schema_for::<Self>().as_value())
    }
}

#[derive(Default)]
pub struct Reviewer<'a> {
    pub homes: Option<&'a Path>,
    /// The folder that stands for a host's `/`.
    pub commands: Option<&'a Path>,
    /// Where to save a plan.
    pub plan: Option<&'a Path>,
}

/// What a site is compared with in the store.
#[derive(Clone, Copy)]
pub enum Against<'a> {
    /// By default the last.
    Stage(Option<&'a str>),
    StageOrRelease(&'a str),
}

/// One side of a review, with the name of its release.
#[derive(Clone, Copy)]
struct State<'a> {
    side: Side<'a>,
    release: Option<Digest>,
}

fn explain_removed(error: anyhow::Error) -> anyhow::Error {
    if error.is::<MissingBlob>() {
        return error.context("cannot read the release, which gc may have removed");
    }
    error
}

impl Reviewer<'_> {
    /// Compares the site with what a stage has, or with a release.
    pub fn against_store(
        &self,
        checkout: &Checkout,
        site: &Site,
        release: &Release,
        against: Against,
    ) -> Result<Review> {
        let head = checkout.head()?;
        if let Some(head) = &head {
            head.belongs_to(&site.access.name)?;
        }
        let revision = git::revision(&checkout.dir)?;
        let proposal = Proposal {
            name: &site.access.name,
            site: Side::of(site, release),
            release,
            revision: &revision,
        };
        let published = Published::read(checkout, head.as_ref(), proposal.site)?;
        let (label, before) = Self::find_baseline(checkout, head.as_ref(), &published, against)?;
        let baseline = published.baseline(before).map_err(explain_removed)?;
        let mut review = self.review(
            &label,
            State { side: baseline.loaded.side(published.side()), release: before },
            &published.site,
            release.digest,
        )?;
        let undoing = published.undoing(release.digest, &revision, Some(&baseline))?;
        review.risks.splice(..0, undoing.risks());
        let stages = published.side().stages;
        let settled = [before, stages.last().and_then(Stage::release), Some(release.digest), None];
        review.replaces = stages
            .iter()
            .filter(|stage| !settled.contains(&stage.release()))
            .map(|stage| stage.name.clone())
            .collect();
        if let Some(path) = self.plan {
            Plan::save(path, &proposal, head.as_ref(), undoing)?;
        }
        Ok(review)
    }

    /// Returns what to call the thing that is compared with, and its release.
    fn find_baseline(
        checkout: &Checkout,
        head: Option<&Signed<Head>>,
        published: &Published,
        against: Against,
    ) -> Result<(String, Option<Digest>)> {
        let (name, release) = match (against, head) {
            (Against::StageOrRelease(typed), Some(head)) => {
                let history = History::new(&checkout.store, head);
                return Ok((typed.to_owned(), history::stage_or_release(head, &history, typed)?));
            }
            (Against::StageOrRelease(typed), None) => published.stage(Some(typed))?,
            (Against::Stage(name), _) => published.stage(name)?,
        };
        Ok((name.to_string(), release))
    }

    /// Compares two stages or releases of the store. It reads none of the site's keys.
    pub fn within_store(&self, checkout: &Checkout, from: Against, to: &str) -> Result<Review> {
        let head = checkout.published_head()?;
        let history = History::new(&checkout.store, &head);
        let after = history::stage_or_release(&head, &history, to)?;
        let after = after.with_context(|| format!("the stage `{to}` has no release to compare"))?;
        let published = Published::read(checkout, Some(&head), Side::empty())?;
        let (label, before) = Self::find_baseline(checkout, Some(&head), &published, from)?;
        let review = self.between(checkout, published.side(), &label, before, after)?;
        if let Some(path) = self.plan {
            let loaded = checkout.store.reader().release(Some(after))?;
            let release = whole_release(checkout, &loaded)?;
            let revision =
                history.provenance_of(after)?.map(|apply| apply.revision).unwrap_or_default();
            let site = loaded.side(published.side());
            // No checkout is applied, so there is none that could be behind.
            let undoing = Published::read(checkout, Some(&head), site)?.undoing(
                after,
                &Revision::default(),
                None,
            )?;
            let proposal =
                Proposal { name: &head.site, site, release: &release, revision: &revision };
            Plan::save(path, &proposal, Some(&head), undoing)?;
        }
        Ok(review)
    }

    /// Compares two releases of the store, for the hosts and stages of `rest`.
    pub fn between(
        &self,
        checkout: &Checkout,
        rest: Side,
        label: &str,
        before: Option<Digest>,
        after: Digest,
    ) -> Result<Review> {
        let load = |release| checkout.store.reader().release(release).map_err(explain_removed);
        let was = load(before)?;
        let is = load(Some(after))?;
        self.review(label, State { side: was.side(rest), release: before }, &is.side(rest), after)
    }

    /// Compares the site with itself at a git revision. It needs no store and no key.
    ///
    /// The site may be invalid at that revision, and this change may be the one that mends it. It is
    /// then compared with the last commit at which it was valid, or with nothing.
    pub fn against_revision(
        &self,
        dir: &Path,
        site: &Site,
        release: &Release,
        revision: &str,
    ) -> Result<Review> {
        let failure = || format!("cannot compare with {revision}");
        if let Some(review) =
            self.against_commit(dir, site, release, revision).with_context(failure)?
        {
            return Ok(review);
        }
        let invalid = format!("the site is not valid at {revision}, so it is compared with");
        for commit in
            git::earlier_commits(dir, revision, EARLIER_COMMITS_TRIED).with_context(failure)?
        {
            let commit = &commit[..commit.len().min(10)];
            if let Some(mut review) =
                self.against_commit(dir, site, release, commit).with_context(failure)?
            {
                review.risks.insert(0, format!("{invalid} the earlier commit {commit}"));
                return Ok(review);
            }
        }
        let mut review = self.against_nothing(site, release, revision)?;
        review.risks.insert(0, format!("{invalid} an empty site"));
        Ok(review)
    }

    fn against_nothing(&self, site: &Site, release: &Release, label: &str) -> Result<Review> {
        let after = Side::of(site, release);
        self.review(
            label,
            State { side: after.before_first_apply(), release: None },
            &after,
            release.digest,
        )
    }

    /// Returns `None` if the site is not valid at the revision.
    fn against_commit(
        &self,
        dir: &Path,
        site: &Site,
        release: &Release,
        revision: &str,
    ) -> Result<Option<Review>> {
        let old = match Built::at(dir, revision)? {
            AtRevision::Valid(built) => built,
            AtRevision::Invalid => return Ok(None),
            AtRevision::Absent => return self.against_nothing(site, release, revision).map(Some),
        };
        let before = State { side: old.side(), release: Some(old.release.digest) };
        let mut review = self.review(revision, before, &Side::of(site, release), release.digest)?;
        let [was, is] = [&old.site.access, &site.access].map(|access| {
            [("name", access.name.to_string()), ("store", access.store().to_owned())]
        });
        for ((name, before), (_, after)) in was.into_iter().zip(is).filter(|(was, is)| was != is) {
            review.risks.push(format!(
                "the site's {name} changes, and hosts stay with the one that they have"
            ));
            let fields =
                vec![Field { name: "value".into(), before: Some(before), after: Some(after) }];
            review.diff.resources.push(Resource {
                kind: "setting",
                name: name.into(),
                change: Presence::Changed,
                fields,
                effects: Some(Vec::new()),
            });
        }
        Ok(Some(review))
    }

    fn review(
        &self,
        against: &str,
        before: State,
        after: &Side,
        new_release: Digest,
    ) -> Result<Review> {
        let State { side: ref before, release } = before;
        let mut diff = diff::compare(before, after);
        let sandbox = Sandbox::default();
        let trees = TreeComparison::new(before, after, &sandbox);
        let mut tree_risks = trees.risks();
        let tree = self.commands.map(ProgramFolders::at).transpose()?;
        let audience = Audience {
            versions: [before.version(), after.version()],
            programs: tree.as_ref().map(|tree| tree as &dyn Programs),
        };
        let mut users = None;
        if let Some(dir) = self.homes {
            let homes = Homes::read(dir, &after.fleet.user_files, &[before, after])?;
            let mut groups = audience.groups(&homes.users)?;
            let of_modules = trees.audience(&homes.module_users);
            tree_risks.extend(of_modules.risks);
            groups.extend(of_modules.groups);
            groups.sort_by_key(|group| std::cmp::Reverse(group.users.len()));
            let affected: BTreeSet<_> = groups.iter().flat_map(|group| &group.users).collect();
            users = Some(Users {
                total: homes.count(),
                affected: affected.len(),
                unreadable: homes.unreadable,
                groups,
            });
        }
        let anyone = [User { name: "@default".into(), statements: Vec::new() }];
        let changed = &diff.changed_architectures;
        let hosts = after.stages.iter().map(|stage| {
            let own = || after.fleet.of_stage(&stage.name).map(|(_, host)| host);
            let affected = own()
                .filter(|host| {
                    host.arch.as_ref().map_or(!changed.is_empty(), |arch| changed.contains(arch))
                })
                .count();
            HostsOfStage { stage: stage.name.clone(), affected, total: own().count() }
        });
        let hosts = hosts.filter(|of_stage| of_stage.total > 0).collect();
        let mut risks =
            diff::risks(before, after, &diff, users.as_ref().map_or(&[], |users| &users.groups));
        risks.splice(..0, tree_risks);
        diff.resources.extend(trees.resources());
        let mut review = Review {
            against: against.into(),
            before: release,
            after: new_release,
            risks,
            default: if tree.is_some() && users.is_none() {
                audience.groups(&anyone)?
            } else {
                Vec::new()
            },
            users,
            hosts,
            diff,
            replaces: Vec::new(),
            architecture_count: after.database.rules.architectures.len(),
        };
        for failure in tree.iter().flat_map(ProgramFolders::failures) {
            review.risks.push(format!("the comparison of commands is incomplete: {failure}"));
        }
        Ok(review)
    }
}

/// Fetches every file of a release. The files of its products stay in the store.
fn whole_release(checkout: &Checkout, loaded: &LoadedRelease) -> Result<Release> {
    let mut files = std::collections::BTreeMap::new();
    for (path, blob) in &loaded.manifest.files {
        files.insert(path.clone(), checkout.store.reader().piece(blob.digest, blob.size)?);
    }
    let contents = Contents {
        deliveries: loaded.products.clone(),
        trees: loaded.trees.clone(),
        ..Contents::default()
    };
    Ok(Release::new(loaded.manifest.clone(), files, contents))
}
