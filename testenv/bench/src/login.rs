//! Logging in with 20 keys, and searching the keys, beside the module tools.

use std::{fs, path::Path};

use anyhow::{Result, ensure};

use crate::{
    measure::{self, Target, medians, output, report, time},
    peers, site,
};

const KEYS_AT_LOGIN: usize = 20;
/// How many variables those keys set.
pub const VARIABLES: usize = 2 * KEYS_AT_LOGIN + 2;
/// Prints those variables, after another command in any shell.
pub const LIST_VARIABLES: &str =
    "; /usr/bin/env | /usr/bin/grep -E '^(PKG|PATH=|MANPATH=)' | /usr/bin/sort";

pub fn run() -> Result<()> {
    for keys in [2_500, 25_000] {
        let dir = tempfile::tempdir()?;
        site::write_site(
            dir.path(),
            keys,
            "stages: [{ name: all }]\nhosts: { one: { arch: arch0, dir: root } }",
        )?;
        output(&mut measure::softprov(dir.path(), "apply")?)?;
        site::write_modulefiles(dir.path(), keys)?;
        output(&mut peers::spider(dir.path())?)?;
        log_in(dir.path(), keys)?;
        search(dir.path(), keys)?;
    }
    Ok(())
}

pub fn bash(dir: &Path, script: &str) -> std::process::Command {
    let mut command = measure::command("/bin/bash", dir);
    command.args(["-c", script]);
    command
}

/// Writes the user's file, and returns the modulefile names of the same packages.
pub fn choose_keys(dir: &Path, keys: usize) -> Result<Vec<String>> {
    let chosen = (0..KEYS_AT_LOGIN).map(|n| n * keys / KEYS_AT_LOGIN);
    site::write(
        &dir.join("home/.software"),
        chosen.clone().map(|package| site::name(package) + "\n").collect::<String>(),
    )?;
    Ok(chosen.map(site::module).collect())
}

pub fn delete_caches(dir: &Path) -> Result<()> {
    for cache in fs::read_dir(dir.join("home/.software-cache.d"))? {
        fs::remove_file(cache?.path())?;
    }
    Ok(())
}

/// Deletes the user's cache, and returns the time of the login that rebuilds it.
pub fn rebuild(dir: &Path) -> Result<std::time::Duration> {
    delete_caches(dir)?;
    time(&mut bash(dir, ". root/software-env.sh"))
}

fn log_in(dir: &Path, keys: usize) -> Result<()> {
    let modules = choose_keys(dir, keys)?;
    let hook = ". root/software-env.sh";
    let load = format!("load {}", modules.join(" "));
    let exports = LIST_VARIABLES;
    let variables = output(&mut bash(dir, &format!("{hook}{exports}")))?;
    ensure!(variables.lines().count() == VARIABLES, "the login gave:\n{variables}");
    for mut peer in [peers::lmod(dir, &load, exports)?, peers::modules(dir, &load, exports)?] {
        let theirs = output(&mut peer)?;
        ensure!(variables.lines().skip(2).eq(theirs.lines().skip(2)), "{peer:?} gave:\n{theirs}");
    }

    let [warm] = medians(300, || Ok([time(&mut bash(dir, hook))?]))?;
    let mut lmod = peers::lmod(dir, &load, "")?;
    let mut modules = peers::modules(dir, &load, "")?;
    let [lmod, modules] = medians(3, || Ok([time(&mut lmod)?, time(&mut modules)?]))?;
    let ((faster, faster_time), (slower, slower_time)) = if modules < lmod {
        (("Modules", modules), ("Lmod", lmod))
    } else {
        (("Lmod", lmod), ("Modules", modules))
    };
    let peer = format!("{faster} ({slower}: {slower_time:.2?})");
    report(&format!("warm login, {keys} keys"), warm, (&peer, faster_time), Target::Ahead);
    Ok(())
}

fn search(dir: &Path, keys: usize) -> Result<()> {
    let mut ours = bash(dir, ". root/software-env.sh; software pkg123");
    let mut theirs = peers::lmod(dir, "keyword pkg123", "")?;
    for command in [&mut ours, &mut theirs] {
        ensure!(output(command)?.contains("pkg123"), "{command:?} did not find the key");
    }
    let [ours, theirs] = medians(5, || Ok([time(&mut ours)?, time(&mut theirs)?]))?;
    let target = if keys == 25_000 { Target::Faster(30.0) } else { Target::Ahead };
    report(
        &format!("`software EXPR`, {keys} keys"),
        ours,
        ("Lmod's `module keyword`", theirs),
        target,
    );
    Ok(())
}
