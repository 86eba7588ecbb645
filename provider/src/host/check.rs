//! A host's check of a release: the keys that changed find the commands that they provide.

use std::path::Path;

use anyhow::Result;

use crate::{
    disk,
    environment::{Environment, Selector, Statement, Test},
    formats::database::Reader,
    model::{Arch, HostName, Key, Lookup, Name, VarName},
};

type Database<'a> = Reader<&'a [u8]>;

/// What is wrong with `next` on this host. `present` is what it runs, if that is for the same architecture.
pub fn failures(
    present: Option<&Database>,
    next: &Database,
    arch: &Arch,
    host: &HostName,
) -> Result<Vec<String>> {
    let mut failures = Vec::new();
    next.each_record(|record| {
        if present.is_some_and(|present| present.holds(&record).unwrap_or(false)) {
            return Ok(());
        }
        let (name, entry) = record.parse()?;
        let Some(key) =
            entry.key().filter(|key| !key.provides.is_empty() && key.is_available(arch))
        else {
            return Ok(());
        };
        let was = present.and_then(|present| present.find(&name).ok()?);
        let is_same_here = |was: &Key| {
            was.provides == key.provides
                && was.on(arch) == key.on(arch)
                && was.pointer_on(arch) == key.pointer_on(arch)
                && was.when_on(arch).eq(key.when_on(arch))
        };
        if !was.is_some_and(|(_, was)| was.key().is_some_and(is_same_here)) {
            let Some(path) = search_path(next, arch, host, &name)? else { return Ok(()) };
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
/// Nothing comes back for a key that its conditions switch off on this host.
fn search_path(
    database: &Database,
    arch: &Arch,
    host: &HostName,
    key: &Name,
) -> Result<Option<String>> {
    let path = VarName::path();
    let inherited = |name: &VarName| match &**name {
        "ARCH" => Some(arch.to_string()),
        "HOST" => Some(host.to_string()),
        "PATH" => None,
        other => std::env::var(other).ok(),
    };
    let select = |name: &Name| {
        let answer = &mut |test: &Test| test.holds(inherited);
        anyhow::Ok(
            Selector::new(database, arch, answer)
                .select(&[Statement::Use(name.clone())])?
                .contributions,
        )
    };
    let (mut given, mut default) = (select(key)?, select(&Name::default_macro())?);
    if given.is_empty()
        && database
            .find(key)?
            .is_some_and(|(_, entry)| entry.key().is_some_and(|key| !key.when.is_empty()))
    {
        return Ok(None);
    }
    if given.iter().any(|by| by.variable == path) {
        default.retain(|by| by.variable != path);
    }
    given.extend(default);
    let mut variables = Environment::new(database.rules(), &given).evaluate(inherited);
    Ok(Some(variables.remove(&path).unwrap_or_else(|| "any directory".into())))
}

fn is_found(command: &str, search_path: &str) -> bool {
    let candidates = search_path.split(':').map(|directory| Path::new(directory).join(command));
    candidates.filter(|path| path.is_absolute()).any(|path| disk::is_program(&path))
}
