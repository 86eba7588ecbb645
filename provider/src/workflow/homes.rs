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
    model::{Database, Name},
    resolve::{Decisions, Facts, Notice, Request, Resolver, Statement},
};
use softprov_system::{disk, parallel};

use crate::diff::User;

pub struct Homes {
    pub users: Vec<User>,
    /// How many users have a file that cannot be read.
    pub unreadable: usize,
}

impl Homes {
    /// Reads the file of each user who has one. As at a login, a file that is not text means `@default`.
    pub fn read(dir: &Path, soft_file: &str) -> Result<Self> {
        fs::read_dir(dir).with_context(|| format!("cannot read the homes in {}", dir.display()))?;
        let mut homes = Self { users: Vec::new(), unreadable: 0 };
        for name in disk::list(dir)? {
            let (bytes, dialect) = match read_user_file(&dir.join(&name), soft_file) {
                Ok(Some(file)) => file,
                Ok(None) => continue,
                Err(_) => {
                    homes.unreadable += 1;
                    continue;
                }
            };
            let ignored = &mut Findings::default();
            let statements = text::decode(&name, bytes, ignored)
                .map(|source| user_file::read(&source, dialect, ignored).statements);
            homes.users.push(User { name, statements: statements.unwrap_or_default() });
        }
        Ok(homes)
    }

    /// Counts the users of each name, on any architecture and for any outcome of their conditions.
    pub fn usage(&self, database: &Database) -> Result<Usage> {
        let per_user =
            parallel::map(&self.users, parallel::cores(), |user| names_of(user, database));
        let mut usage =
            Usage { users: self.users.len(), unreadable: self.unreadable, ..Usage::default() };
        for names in per_user {
            let UserNames { used, unknown } = names?;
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

/// Returns `None` if the user has no file, or has opted out.
fn read_user_file(home: &Path, soft_file: &str) -> Result<Option<(Vec<u8>, Dialect)>> {
    if disk::exists(&home.join(user_file::OPT_OUT))? {
        return Ok(None);
    }
    // A file that cannot be examined is chosen, so that its error is returned below.
    let (name, dialect) =
        user_file::choose(soft_file, |name| disk::exists(&home.join(name)).unwrap_or(true));
    let path = home.join(name);
    let Some(metadata) = disk::metadata_if_present(&path)? else { return Ok(None) };
    ensure!(metadata.is_file(), "{} is not a plain file", path.display());
    Ok(Some((disk::read(&path, user_file::LARGEST)?, dialect)))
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
pub struct Usage {
    pub users: usize,
    pub unreadable: usize,
    pub used: BTreeMap<Name, usize>,
    pub unused: Vec<Name>,
    /// Names that users' files have and the site does not define.
    pub unknown: BTreeMap<Name, usize>,
}
