//! Reads users' files for a review. Nothing in them is run.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::Path,
};

use anyhow::{Context, Result, ensure};
use serde::Serialize;
use softprov_core::{
    diagnostic::Findings,
    formats::{
        text,
        user_file::{self, Dialect},
    },
    model::{Database, Name, Target, UserFiles},
    resolve::{Decisions, Facts, Notice, Request, Resolver, Statement},
};
use softprov_modulefiles::{Sandbox, generated, user_files};
use softprov_system::{disk, parallel};

use crate::{
    diff::{
        Side, User,
        modulefiles::users::{ModuleUser, loaded_by},
    },
    release::{self, Contents},
    site::Site,
};

#[derive(Default)]
pub struct Homes {
    /// Those who have a file for softprov.
    pub users: Vec<User>,
    /// Those who load modules.
    pub module_users: Vec<ModuleUser>,
    /// How many users have a file that cannot be read.
    pub unreadable: usize,
    /// How many homes have neither of the two files, and how many have both.
    without_file: usize,
    with_both_files: usize,
}

impl Homes {
    /// Reads the file of each user who has one. As at a login, a file that is not text means
    /// `@default`. If one of the `sides` has modulefiles, it also finds the modules that users load.
    pub fn read(dir: &Path, files: &UserFiles, sides: &[&Side]) -> Result<Self> {
        fs::read_dir(dir).with_context(|| format!("cannot read the homes in {}", dir.display()))?;
        let has_modulefiles = sides.iter().any(|side| {
            let mut architectures = side.database.rules.architectures.iter();
            !side.trees.is_empty()
                || architectures.any(|arch| generated::is_in(side.manifest, arch))
        });
        let mut homes = Self::default();
        for name in disk::list(dir)? {
            let home = dir.join(&name);
            let modules = if has_modulefiles { read_modules(&home, &name) } else { Ok(None) };
            let file = read_user_file(&home, files);
            homes.unreadable += usize::from(modules.is_err() || file.is_err());
            homes.module_users.extend(modules.ok().flatten());
            let has = |name: &str| disk::exists(&home.join(name)).unwrap_or(false);
            if file.is_ok() && home.is_dir() && !has(user_file::OPT_OUT) {
                homes.without_file += usize::from(!files.in_order().into_iter().any(has));
                homes.with_both_files += usize::from(files.in_order().into_iter().all(has));
            }
            let Ok(Some((bytes, dialect))) = file else { continue };
            let ignored = &mut Findings::default();
            let statements = text::decode(&name, bytes, ignored)
                .map(|source| user_file::read(&source, dialect, ignored).statements);
            homes.users.push(User { name, statements: statements.unwrap_or_default() });
        }
        Ok(homes)
    }

    /// How many users have a file or load modules.
    pub fn count(&self) -> usize {
        let with_file = self.users.iter().map(|user| &user.name);
        BTreeSet::from_iter(with_file.chain(self.module_users.iter().map(|user| &user.name))).len()
    }

    /// Counts the users of each name, on any architecture and for any outcome of their conditions.
    fn usage(&self, site: &Side) -> Result<Usage> {
        let database = site.database;
        let of_files =
            parallel::map(&self.users, parallel::cores(), |user| names_of(user, database));
        let mut per_user = BTreeMap::new();
        for (user, names) in self.users.iter().zip(of_files) {
            per_user.insert(&user.name, names?);
        }
        let mut usage = Usage {
            users: self.count(),
            unreadable: self.unreadable,
            without_file: self.without_file,
            with_both_files: self.with_both_files,
            ..Usage::default()
        };
        for (user, loaded) in
            self.module_users.iter().zip(loaded_by(&self.module_users, site, &Sandbox::default()))
        {
            for path in loaded.modulefiles {
                *usage.modulefiles.entry(path).or_default() += 1;
            }
            let statements = loaded.names.into_iter().map(Statement::Use).collect::<Vec<_>>();
            if !statements.is_empty() {
                let used = names_of(&User { name: user.name.clone(), statements }, database)?.used;
                per_user.entry(&user.name).or_default().used.extend(used);
            }
        }
        for UserNames { used, unknown } in per_user.into_values() {
            for name in used {
                *usage.used.entry(name).or_default() += 1;
            }
            for name in unknown {
                *usage.unknown.entry(name).or_default() += 1;
            }
        }
        usage.unused = database
            .entries
            .keys()
            .filter(|name| !usage.used.contains_key(name))
            .cloned()
            .collect();
        Ok(usage)
    }
}

/// Counts the users of each key, macro and modulefile of the site in `dir`.
pub fn usage(dir: &Path, homes: &Path) -> Result<Usage> {
    let ignored = &mut Findings::default();
    let site = Site::load(dir, ignored)?;
    let contents = Contents { trees: super::trees::read(&site)?, ..Contents::default() };
    let mut targets = site.targets.clone();
    targets.retain(|target| *target == Target::Modulefiles);
    let release = release::compile(&site, contents, &targets, ignored);
    let side = Side::of(&site, &release);
    Homes::read(homes, &site.fleet.user_files, &[&side])?.usage(&side)
}

/// Returns `None` if a login would leave the user's environment alone.
fn read_user_file(home: &Path, files: &UserFiles) -> Result<Option<(Vec<u8>, Dialect)>> {
    if disk::exists(&home.join(user_file::OPT_OUT))? {
        return Ok(None);
    }
    // A file that cannot be examined is chosen, so that its error is returned below.
    let (name, dialect) =
        user_file::choose(files, |name| disk::exists(&home.join(name)).unwrap_or(true));
    let path = home.join(name);
    let Some(metadata) = disk::metadata_if_present(&path)? else {
        // An empty file gives `@default` too.
        let gets_default = files.default_without_file && home.is_dir();
        return Ok(if gets_default { Some((Vec::new(), dialect)) } else { None });
    };
    ensure!(metadata.is_file(), "{} is not a plain file", path.display());
    Ok(Some((disk::read(&path, user_file::LARGEST)?, dialect)))
}

/// Returns `None` if the user loads no module at login, and has no collection.
fn read_modules(home: &Path, name: &str) -> Result<Option<ModuleUser>> {
    // Only a plain file is opened, since a pipe would never end.
    let text_of = |path: &Path| -> Result<String> {
        let bytes =
            if disk::is_file(path)? { disk::read(path, 16 * disk::MIB)? } else { Vec::new() };
        let source = text::decode(name, bytes, &mut Findings::default());
        Ok(source.map(|source| source.text).unwrap_or_default())
    };
    let mut user =
        ModuleUser { name: name.into(), at_login: Vec::new(), collections: BTreeMap::new() };
    for file in user_files::STARTUP_FILES {
        user.at_login.extend(user_files::loaded_in_script(&text_of(&home.join(file))?));
    }
    for folder in user_files::COLLECTION_FOLDERS.map(|folder| home.join(folder)) {
        if !disk::is_dir(&folder)? {
            continue;
        }
        // Lmod keeps backups and disabled collections there too.
        for file in disk::list(&folder)?
            .into_iter()
            .filter(|file| !file.starts_with('.') && !file.ends_with('~'))
        {
            let modules = user_files::in_collection(&text_of(&folder.join(&file))?);
            if !modules.is_empty() {
                user.collections.insert(file, modules);
            }
        }
    }
    Ok(if user.at_login.is_empty() && user.collections.is_empty() { None } else { Some(user) })
}

/// The keys and macros of one user.
#[derive(Default)]
struct UserNames {
    used: BTreeSet<Name>,
    /// Those that the user's file names and the site does not define.
    unknown: BTreeSet<Name>,
}

fn names_of(user: &User, database: &Database) -> Result<UserNames> {
    let mut names = UserNames::default();
    for arch in &database.rules.architectures {
        let resolver = Resolver::new(database, Facts::on(arch));
        let request = Request::UserFile(&user.statements);
        let decisions = Decisions::explore(&|answer| resolver.select(request, answer), &|test| {
            resolver.facts.holds(test)
        })?;
        for selection in decisions.leaves().into_iter().flatten() {
            names.used.extend(selection.via.keys().cloned());
            for (_, notice) in &selection.notices {
                if let Notice::Unknown(name) = notice {
                    names.unknown.insert(name.clone());
                }
            }
        }
    }
    names.unknown.retain(|name| user.statements.contains(&Statement::Use(name.clone())));
    Ok(names)
}

/// How many users have each key and macro.
#[derive(Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Usage {
    pub users: usize,
    pub unreadable: usize,
    pub without_file: usize,
    pub with_both_files: usize,
    pub used: BTreeMap<Name, usize>,
    pub unused: Vec<Name>,
    /// Names that users' files have and the site does not define.
    pub unknown: BTreeMap<Name, usize>,
    /// The modulefiles of the site's own trees that anyone loads.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub modulefiles: BTreeMap<String, usize>,
}
