//! Builds Lmod's spider cache for a stage's modulefiles, before users get them.
//!
//! Without it, Lmod evaluates every modulefile for `module avail`, and then saves a cache of its own
//! in the user's home, which hides the next release for a day. A cache depends on the host and on
//! the version of Lmod, so each host builds its own.

use std::{
    path::Path,
    sync::{Mutex, PoisonError},
    time::{Duration, SystemTime},
};

use anyhow::{Context, Result};
use softprov_core::{
    formats::database::DatabaseFile,
    model::{Digest, Manifest, Span, StageName},
};
use softprov_modulefiles::{Move, Placed, Tree, generated};
use softprov_system::disk::{self, Readers};

use super::{
    Modulefiles, Removals,
    tool::{ModuleTool, ScratchCopy},
};
use crate::{
    host::configuration::configuration,
    login::ModuleView,
    root::{CURRENT, STAGES, view_folder},
};

const TIME_LIMIT: Span = Span::minutes(15);
/// The file in a cache's folder that says what it was built from.
const KEY: &str = "key";
/// Lmod takes the cache with the newest mtime, and a user's stale one must never be that. This
/// is in 2037, which every file system can store.
const FAR_FUTURE: Duration = Duration::from_secs(2_140_000_000);

/// The last cache that spider printed, with a placeholder for each tree. A push builds the same
/// one for many stages and directory hosts.
static LAST_BUILT: Mutex<Option<(Digest, String)>> = Mutex::new(None);

/// One cache, and the trees that it covers.
struct Cache {
    /// The name of its folder.
    name: &'static str,
    /// Each tree, with the path that it names in its own lines.
    trees: Vec<(String, Tree)>,
    /// The entries of a login's MODULEPATH, under those paths.
    roots: Vec<String>,
    /// A Lua expression that holds if users' paths lead to these trees.
    is_in_use: String,
}

/// Whether to build a cache that is missing or out of date.
#[derive(Clone, Copy, PartialEq)]
pub enum Building {
    Now,
    /// Such a cache is only removed, since a rollback must not wait for spider.
    Later,
}

impl Modulefiles<'_> {
    /// Brings a stage's spider caches up to date, as far as the host has Lmod and allows it.
    pub fn update_spider_cache(
        &self,
        stage: &StageName,
        is_own_stage: bool,
        building: Building,
    ) -> Result<()> {
        let rc_path = self.folder.join(view_folder(stage)).join(ModuleView::LMOD_RC);
        let folder = disk::parent(&rc_path);
        let configuration = configuration(self.root)?;
        let allows_checks = configuration.allow_checks == Some(true);
        let Some(tool) = ModuleTool::find(&configuration)?.filter(ModuleTool::is_lmod) else {
            return disk::remove(folder);
        };
        let version = tool.lmod_version()?;
        let root = disk::absolute(&self.root.0)?.display().to_string();
        let moves = if is_own_stage { Vec::new() } else { self.view(stage)?.moves };
        let stable_folder = Path::new(&root)
            .join(STAGES)
            .join(&**stage)
            .join(view_folder(stage))
            .join(ModuleView::LMOD_RC);

        let mut rc = format!(
            "-- Written by softprov. Another version of Lmod could not read these caches.\nscDescriptT = {{}}\nif require(\"Version\").tag() ~= {version:?} then return end\n"
        );
        let mut result = Ok(());
        let caches = self.caches(&root, stage, is_own_stage, allows_checks)?;
        for cache in &caches {
            let place = folder.join(cache.name);
            // A cache that cannot be built must not keep the other from being used.
            result = result.and(cache.update(&tool, &version, &moves, &place, building));
            let stable = stable_folder.with_file_name(cache.name).display().to_string();
            let entry =
                format!("{{ dir = {stable:?}, timestamp = {:?} }}", format!("{stable}/{KEY}"));
            rc += &format!("if {} then table.insert(scDescriptT, {entry}) end\n", cache.is_in_use);
        }
        if caches.is_empty() {
            return disk::remove(folder);
        }
        disk::create_public_dir(folder)?;
        disk::update(&rc_path, rc.as_bytes(), Readers::Everyone)?;
        disk::make_public(folder)?;
        for found in disk::walk(folder)? {
            disk::make_public(&folder.join(found.path))?;
        }
        result
    }

    /// Returns the caches that the host may build. Building one runs the modulefiles in it.
    fn caches(
        &self,
        root: &str,
        stage: &StageName,
        is_own_stage: bool,
        allows_checks: bool,
    ) -> Result<Vec<Cache>> {
        let mut caches = Vec::new();
        if allows_checks && !self.trees.is_empty() {
            let removals = Removals::read(self, stage)?;
            let forest = self.forest();
            // Until `at` is a link, it is still the tree that the site edits by hand.
            let is_linked = |(name, placed): (_, &Placed)| {
                let target = format!("{root}/{CURRENT}/{}/{name}", Manifest::TREES);
                let inode = |path: &str| format!("require(\"lfs\").attributes({path:?}, \"ino\")");
                format!("{} == {}", inode(&placed.settings.at), inode(&target))
            };
            let links: Vec<_> = self.trees.iter().map(is_linked).collect();
            let tree = |(name, placed): (_, &Placed)| {
                (placed.settings.at.clone(), self.with_stand_ins(name, &removals))
            };
            caches.push(Cache {
                name: "trees",
                trees: self.trees.iter().map(tree).collect(),
                roots: forest.roots.iter().map(|root| forest.location_of(root)).collect(),
                is_in_use: if is_own_stage { links.join(" and ") } else { "true".into() },
            });
        }
        if self.has_generated() && (allows_checks || !self.has_commands()?) {
            let at = format!("{root}/{CURRENT}/{}", generated::FOLDER);
            let trees = vec![(at.clone(), Tree::read(&self.generated_folder())?)];
            caches.push(Cache {
                name: "generated",
                trees,
                roots: vec![at],
                is_in_use: "true".into(),
            });
        }
        Ok(caches)
    }

    fn has_commands(&self) -> Result<bool> {
        let bytes =
            disk::read(&self.root.file(&self.unpacked, Manifest::DATABASE), u32::MAX.into())?;
        Ok(DatabaseFile::open(bytes)?.read_all()?.commands().next().is_some())
    }
}

impl Cache {
    /// `moves` lead from the trees' own paths to those that the stage's users have.
    fn update(
        &self,
        tool: &ModuleTool,
        version: &str,
        moves: &[Move],
        folder: &Path,
        building: Building,
    ) -> Result<()> {
        let packed: Vec<_> = self.trees.iter().map(|(_, tree)| Digest::of(tree.pack())).collect();
        let inner_roots: Vec<_> =
            self.roots.iter().map(|root| self.with_placeholders(root)).collect();
        let contents = Digest::of(format!("{version} {packed:?} {inner_roots:?}"));
        let places: Vec<_> =
            self.trees.iter().map(|(at, _)| Move::apply(moves, at).unwrap_or(at.clone())).collect();
        let key = format!("{contents} {places:?}");
        if disk::holds(&folder.join(KEY), key.as_bytes()) {
            return Ok(());
        }
        let file = folder.join("spiderT.lua");
        if building == Building::Later {
            return disk::remove(folder);
        }
        disk::create_public_dir(folder)?;
        let built = self.build(tool, contents).map(|mut cache| {
            for (number, place) in places.iter().enumerate() {
                cache = cache.replace(&placeholder(number), place);
            }
            cache
        });
        match &built {
            Ok(cache) => disk::replace_dated(
                &file,
                cache.as_bytes(),
                Readers::Everyone,
                SystemTime::UNIX_EPOCH + FAR_FUTURE,
            )?,
            Err(_) => disk::remove(&file)?,
        }
        // This is written after a failure too, or every round would wait for the same failure.
        disk::replace(&folder.join(KEY), key.as_bytes(), Readers::Everyone)?;
        built.map(drop).context("cannot build Lmod's spider cache")
    }

    fn with_placeholders(&self, path: &str) -> String {
        let moves: Vec<_> = self
            .trees
            .iter()
            .enumerate()
            .map(|(number, (at, _))| Move { from: at.clone(), to: placeholder(number) })
            .collect();
        Move::apply(&moves, path).unwrap_or_else(|| path.to_owned())
    }

    fn build(&self, tool: &ModuleTool, contents: Digest) -> Result<String> {
        let mut last = LAST_BUILT.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some((_, cache)) = last.as_ref().filter(|(built_from, _)| *built_from == contents) {
            return Ok(cache.clone());
        }
        let copy =
            ScratchCopy::of(&Vec::from_iter(self.trees.iter().map(|(at, tree)| (&**at, tree))))?;
        let mut cache = tool.spider(&copy, &self.roots, TIME_LIMIT)?;
        for (number, Move { to, .. }) in copy.moves.iter().enumerate() {
            cache = cache.replace(to, &placeholder(number));
        }
        *last = Some((contents, cache.clone()));
        Ok(cache)
    }
}

fn placeholder(number: usize) -> String {
    format!("/softprov-placeholder-{number}.tree")
}
