//! A release's modulefiles on a host: a copy of the site's own trees for each stage, stand-ins for
//! what was removed, and Lmod's spider cache.
//!
//! The host's own stage has the trees in `files/modulefiles.d`, as the site has them, since users
//! reach those through the tree's `at`. Every other stage has a copy in its *view*, `as-STAGE`, in
//! which the paths lead to that copy. A view also has the stage's spider cache.

mod removed;
mod spider;
pub mod tool;

use std::{
    collections::{BTreeMap, BTreeSet},
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use softprov_core::model::{
    Digest, Manifest, StageName, Stored, TreeName, TreeReport, TreeSettings,
};
use softprov_modulefiles::{
    Forest, ForestFacts, Move, Placed, Tree, TreeFacts, generated, is_plain_path, stand_in,
    unpack_trees,
};
use softprov_system::{
    disk::{self, Readers},
    machine,
};

use super::Offer;
use crate::{
    login::ModuleView,
    root::{CURRENT, FILES, Root, STAGES, TREE_FACTS, Unpacked, is_link_to_tree, view_folder},
};
use removed::Removals;
pub use spider::Building;

const LARGEST_FACTS: u64 = 512 * disk::MIB;

/// The modulefiles of one release that the host has unpacked.
pub struct Modulefiles<'a> {
    root: &'a Root,
    folder: PathBuf,
    unpacked: Unpacked,
    manifest: Manifest,
    /// The site's own trees.
    trees: BTreeMap<TreeName, Placed>,
    facts: ForestFacts,
}

/// Returns what the sandbox found in a release's trees: from the store if the head names that, and
/// otherwise from the host. It is empty if neither has it.
pub fn read_facts(root: Option<&Root>, unpacked: &Unpacked, offer: &Offer) -> Result<ForestFacts> {
    let path = root.map(|root| root.folder(unpacked).join(TREE_FACTS));
    let kept = path
        .as_deref()
        .map(|path| disk::read_if_present(path, LARGEST_FACTS))
        .transpose()?
        .flatten();
    let named = offer.head.annex.tree_facts.get(&unpacked.release);
    let mut bytes = kept.clone();
    if named.is_some_and(|named| kept.is_none_or(|kept| Digest::of(kept) != *named)) {
        bytes =
            offer.store.tree_facts(offer.head, unpacked.release)?.map(|fetched| fetched.to_vec());
        // A later head may no longer name them, while this release is still the one to compare with.
        if let (Some(bytes), Some(path)) = (&bytes, &path)
            && disk::is_dir(disk::parent(path))?
        {
            disk::replace(path, bytes, Readers::Everyone)?;
        }
    }
    let facts = bytes.map(|bytes| TreeFacts::from_bytes(&bytes)).transpose()?;
    Ok(facts.unwrap_or_default().of_architecture(&unpacked.arch))
}

/// Returns the trees of the release that a host runs, for its report. `files` stands for the host's `/`.
pub fn report(
    root: &Root,
    current: &Unpacked,
    files: Option<&Path>,
) -> BTreeMap<TreeName, TreeReport> {
    let mut reports = BTreeMap::new();
    let folder =
        disk::absolute(&root.0).unwrap_or(root.0.clone()).join(CURRENT).join(Manifest::TREES);
    // Nearly every host has no tree, and a manifest can be large.
    let manifest = if folder.is_dir() { root.parsed_manifest(current) } else { None };
    let all = manifest.unwrap_or_default().trees;
    for (name, settings) in all.get(&current.arch).into_iter().flatten() {
        let at = Path::new(&settings.at);
        let beneath_files = files.map(|files| files.join(settings.at.trim_start_matches('/')));
        let has_it = |trees: &BTreeMap<_, _>| {
            trees.get(name).is_some_and(|other: &TreeSettings| other.at == settings.at)
        };
        let report = TreeReport {
            at: settings.at.clone(),
            target: folder.join(&**name).display().to_string(),
            is_linked: beneath_files
                .as_deref()
                .into_iter()
                .chain([at])
                .any(|path| is_link_to_tree(path, name)),
            architectures: all
                .iter()
                .filter(|(_, trees)| has_it(trees))
                .map(|(arch, _)| arch.clone())
                .collect(),
        };
        reports.insert(name.clone(), report);
    }
    reports
}

impl<'a> Modulefiles<'a> {
    /// Returns `None` if the release has no modulefiles for the host.
    pub fn open(root: &'a Root, unpacked: &Unpacked, offer: &Offer) -> Result<Option<Self>> {
        let folder = root.folder(unpacked);
        let manifest = root
            .parsed_manifest(unpacked)
            .with_context(|| format!("cannot read the release in {}", folder.display()))?;
        let arch = &unpacked.arch;
        let mut all = unpack_trees(&manifest, Some(arch), |_, name, blob| {
            Ok(disk::read(&root.file(unpacked, &format!("{}/{name}", Manifest::TREES)), blob.size)?
                .into())
        })?;
        let trees = all.remove(arch).unwrap_or_default();
        if trees.is_empty() && !generated::is_in(&manifest, arch) {
            return Ok(None);
        }
        let facts = if trees.is_empty() {
            ForestFacts::default()
        } else {
            read_facts(Some(root), unpacked, offer)?
        };
        Ok(Some(Self { root, folder, unpacked: unpacked.clone(), manifest, trees, facts }))
    }

    fn forest(&self) -> Forest<'_> {
        Forest::new(&self.trees, &self.facts.openings)
    }

    fn has_generated(&self) -> bool {
        generated::is_in(&self.manifest, &self.unpacked.arch)
    }

    fn generated_folder(&self) -> PathBuf {
        self.folder.join(FILES).join(generated::FOLDER)
    }

    /// The paths of the generated files, each with whether it is for this host's architecture.
    fn generated_paths(&self) -> impl Iterator<Item = (String, bool)> {
        self.manifest.files.keys().filter_map(|path| {
            let path = path.to_string();
            let (arch, rest) = path.split_once('/')?;
            let inner = rest.strip_prefix(generated::FOLDER)?.strip_prefix('/')?;
            Some((inner.to_owned(), arch == &*self.unpacked.arch))
        })
    }

    /// Describes where a stage's users find each tree, in place of where the host's own do.
    fn view(&self, stage: &StageName) -> Result<ModuleView> {
        let root = disk::absolute(&self.root.0)?.display().to_string();
        let of_stage = format!("{root}/{STAGES}/{stage}");
        let mut view = ModuleView::default();
        let forest = self.forest();
        for (name, placed) in &self.trees {
            let to = format!("{of_stage}/{}/{name}", view_folder(stage));
            ensure!(
                is_plain_path(&to),
                "a modulefile cannot name {to}: use a ROOT without spaces or special characters"
            );
            view.moves.push(Move { from: placed.settings.at.clone(), to });
        }
        view.roots.extend(forest.roots.iter().map(|root| forest.location_of(root)));
        view.opened
            .extend(forest.openings.values().flatten().map(|branch| forest.location_of(branch)));
        if self.has_generated() {
            let from = format!("{root}/{CURRENT}/{}", generated::FOLDER);
            view.roots.push(from.clone());
            view.moves.push(Move { from, to: format!("{of_stage}/{FILES}/{}", generated::FOLDER) });
        }
        Ok(view)
    }

    /// Writes or repairs what the users of a stage get. `previous` is what they had until now, and
    /// whatever that has and this release lacks gets a stand-in.
    pub fn lay_out(
        &self,
        stage: &StageName,
        is_own_stage: bool,
        previous: Option<&Modulefiles>,
    ) -> Result<()> {
        let view_path = self.folder.join(view_folder(stage));
        disk::create_public_dir(&view_path)?;
        disk::make_public(&view_path)?;
        let removals = Removals::update(self, stage, previous, machine::now())?;
        let mut moves = Vec::new();
        let mut inner = Path::new(FILES).join(Manifest::TREES);
        if !is_own_stage {
            let view = self.view(stage)?;
            disk::update(&view_path.join(ModuleView::FILE), &view.to_bytes(), Readers::Everyone)?;
            disk::make_public(&view_path.join(ModuleView::FILE))?;
            moves = view.moves;
            inner = view_folder(stage).into();
        }
        let top = self.folder.join(&inner);
        for name in self.trees.keys() {
            let earlier = previous.map(|previous| previous.folder.join(&inner).join(&**name));
            self.with_stand_ins(name, &removals).relocated(&moves).write_durably(
                &top.join(&**name),
                earlier.as_deref(),
                |_| false,
            )?;
            disk::make_public(&top)?;
        }
        // Stages that have the same release share its generated tree, and another stage must
        // change nothing that the users of the host's own stage have.
        if is_own_stage || self.root.current()?.as_ref() != Some(&self.unpacked) {
            self.write_generated_stand_ins(&removals)?;
        }
        Ok(())
    }

    fn write_generated_stand_ins(&self, removals: &Removals) -> Result<()> {
        let (own, others): (Vec<_>, Vec<_>) =
            self.generated_paths().partition(|(_, is_own)| *is_own);
        let own = BTreeMap::from_iter(own);
        // A job may have loaded a module on a host of another architecture.
        let elsewhere =
            others.iter().map(|(path, _)| &**path).filter(|path| !path.ends_with(".modulerc"));
        let stand_ins = stand_in::for_generated(
            &own,
            BTreeSet::from_iter(removals.generated().chain(elsewhere)),
        );
        let folder = self.generated_folder();
        if self.has_generated()
            && (!stand_ins.nodes.is_empty() || disk::exists(&folder.join(generated::HIDING_FILE))?)
        {
            stand_ins.write_durably(&folder, None, |path| own.contains_key(path))?;
        }
        Ok(())
    }

    fn with_stand_ins(&self, name: &TreeName, removals: &Removals) -> Tree {
        let mut removed = removals.of_tree(name);
        if !removed.is_empty() {
            let forest = self.forest();
            removed.retain(|file| {
                !forest.is_hindered_by_stand_in(&format!("{name}/{}", file.path), file.name)
            });
        }
        stand_in::added_to(&self.trees[name].tree, &removed)
    }
}
