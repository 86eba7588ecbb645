//! Runs the tools that softprov is compared with: Debian's Lmod and Environment Modules, as
//! `testenv/benchmark` unpacks them.

use std::{
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context, Result};

use crate::{measure, site};

fn unpacked() -> Result<PathBuf> {
    Ok(Path::new(env!("CARGO_MANIFEST_DIR")).join("../../target/peers").canonicalize()?)
}

pub fn lmod_program(name: &str) -> Result<PathBuf> {
    Ok(unpacked()?.join("usr/share/lmod/lmod/libexec").join(name))
}

/// Returns a command that writes Lmod's spider cache for the modulefiles in `dir`, and tells Lmod of it.
pub fn spider(dir: &Path) -> Result<Command> {
    let cache = dir.join("spider");
    let stamp = dir.join("spider.stamp");
    std::fs::create_dir_all(&cache)?;
    site::write(&stamp, "")?;
    site::write(
        &dir.join("lmodrc.lua"),
        format!("scDescriptT = {{ {{ dir = {cache:?}, timestamp = {stamp:?} }} }}"),
    )?;
    let mut command = measure::command("/bin/sh", dir);
    let script = "\"$0\" -o spiderT \"$PWD/lua\" > spider/spiderT.lua && luac5.3 -o spider/spiderT.luac_5.3 spider/spiderT.lua";
    command.args(["-c", script]).arg(lmod_program("spider")?);
    Ok(command)
}

/// Returns a bash command that runs Lmod's `module ARGUMENTS`, followed by the script `after`.
pub fn lmod(dir: &Path, arguments: &str, after: &str) -> Result<Command> {
    let mut command = module(dir, &lmod_program("lmod")?, arguments, after);
    command.env("MODULEPATH", dir.join("lua")).env("LMOD_RC", dir.join("lmodrc.lua"));
    command.env("LMOD_CACHED_LOADS", "yes").env("LMOD_PAGER", "none");
    Ok(command)
}

/// Like [`lmod`], for Environment Modules.
pub fn modules(dir: &Path, arguments: &str, after: &str) -> Result<Command> {
    let mut libraries =
        std::fs::read_dir(unpacked()?.join("usr/lib"))?.flatten().map(|entry| entry.path());
    let library = libraries
        .find(|path| path.join("modulecmd.tcl").exists())
        .context("there is no modulecmd.tcl")?;
    // It looks for its C extension where the package would have put it, and is slower without.
    let program = dir.join("modulecmd.tcl");
    let installed = Path::new("/").join(library.strip_prefix(unpacked()?)?);
    std::fs::copy(library.join("modulecmd.tcl"), &program)?;
    let text = std::fs::read_to_string(&program)?;
    site::write(&program, text.replace(&*installed.to_string_lossy(), &library.to_string_lossy()))?;
    let mut command = module(dir, &program, arguments, after);
    command.env("MODULEPATH", dir.join("tcl"));
    Ok(command)
}

fn module(dir: &Path, program: &Path, arguments: &str, after: &str) -> Command {
    let mut command = measure::command("/bin/bash", dir);
    command.args(["-c", &format!("eval \"$(\"$0\" bash {arguments})\"{after}")]).arg(program);
    command
}
