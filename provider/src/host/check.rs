//! A host's check of a release: the keys that changed find the commands that they provide.

use std::{os::unix::fs::PermissionsExt, path::Path};

use anyhow::Result;

use crate::{
    environment::{Environment, Statement, select},
    formats::database::Reader,
    model::{Arch, Key, Lookup, Name, VarName},
};

type Database<'a> = Reader<&'a [u8]>;

/// What is wrong with `next` on this host. `present` is what it runs, if that is for the same architecture.
pub fn failures(present: Option<&Database>, next: &Database, arch: &Arch) -> Result<Vec<String>> {
    let mut failures = Vec::new();
    next.each_record(|record| {
        if present.is_some_and(|present| present.holds(&record).unwrap_or(false)) {
            return Ok(());
        }
        let (name, entry) = record.parse()?;
        let Some(key) =
            entry.key().filter(|key| !key.provides.is_empty() && !key.on(arch).is_empty())
        else {
            return Ok(());
        };
        let was = present.and_then(|present| present.find(&name).ok()?);
        let is_same_here = |was: &Key| was.provides == key.provides && was.on(arch) == key.on(arch);
        if !was.is_some_and(|(_, was)| was.key().is_some_and(is_same_here)) {
            let path = search_path(next, arch, &name)?;
            let missing = key.provides.iter().filter(|command| !is_found(command, &path));
            failures.extend(
                missing
                    .map(|command| format!("{name} provides `{command}`, which is not in {path}")),
            );
        }
        Ok(())
    })?;
    failures.sort();
    Ok(failures)
}

/// The key's own directories, so that another key's `gcc` cannot stand in for a missing one. A key
/// that has none is looked for in those of `@default`, whose variables serve for references too.
fn search_path(database: &Database, arch: &Arch, key: &Name) -> Result<String> {
    let statements = [Statement::Use(key.clone()), Statement::Use(Name::default_macro())];
    let mut given = select(database, arch, &statements)?.contributions;
    let path = VarName::path();
    if given.iter().any(|by| by.variable == path && by.key.as_ref() == Some(key)) {
        given.retain(|by| by.variable != path || by.key.as_ref() == Some(key));
    }
    let inherited = |name: &VarName| std::env::var(&**name).ok().filter(|_| *name != path);
    let mut variables = Environment::new(database.rules(), &given).on(arch).evaluate(inherited);
    Ok(variables.remove(&path).unwrap_or_else(|| "any directory".into()))
}

fn is_found(command: &str, search_path: &str) -> bool {
    let candidates = search_path.split(':').map(|directory| Path::new(directory).join(command));
    let mut files =
        candidates.filter(|path| path.is_absolute()).filter_map(|path| path.metadata().ok());
    files.any(|file| file.is_file() && file.permissions().mode() & 0o111 != 0)
}
