//! Reviewing one modulefile in a large tree, and a user's first `module avail`.

use std::{fs, path::Path, time::Duration};

use anyhow::{Result, ensure};

use crate::{
    measure::{self, Target, medians, output, report, softprov, time},
    peers, site,
};

const FILES: usize = 5_000;

pub fn run() -> Result<()> {
    let scratch = tempfile::tempdir()?;
    let dir = scratch.path();
    site::write_modulefiles(dir, FILES)?;
    review(dir)?;
    first_listing(dir)
}

fn review(dir: &Path) -> Result<()> {
    let tree = "modulefiles: { apps: { from: lua, at: /apps } }\nstages: [{ name: all }]";
    site::write(
        &dir.join("softprov.yaml"),
        format!("version: 1\nname: bench\narchitectures: {{ arch0: {{}} }}\n{tree}"),
    )?;
    output(&mut softprov(dir, "apply")?)?;
    let changed = dir.join(format!("lua/{}.lua", site::module(FILES / 2)));
    site::write(&changed, fs::read_to_string(&changed)?.replace("/bin", "/sbin"))?;
    let mut diff = softprov(dir, "diff --exit-zero")?;
    ensure!(output(&mut diff)?.contains("/sbin"), "diff did not show the change");
    let [ours, spider] = medians(5, || Ok([time(&mut diff)?, time(&mut peers::spider(dir)?)?]))?;
    let what = format!("`diff` of one modulefile among {FILES}");
    report(&what, ours, ("Lmod's spider", spider), Target::Within(0.2));
    Ok(())
}

/// Compares generated modulefiles on a host with the same packages in Lua, for a user who has no cache.
fn first_listing(dir: &Path) -> Result<()> {
    let lmod = peers::lmod_program("lmod")?;
    let generated = dir.join("generated");
    let rest = "targets: [modulefiles]\nstages: [{ name: all }]
hosts: { one: { arch: arch0, dir: root } }";
    site::write_site(&generated, FILES, rest)?;
    site::write(&generated.join("root/host.yaml"), format!("moduleCommand: {lmod:?}"))?;
    output(&mut softprov(&generated, "apply")?)?;
    let list = |folder: &str| -> Result<Duration> {
        let home = tempfile::tempdir()?;
        let mut bash = measure::command("/bin/bash", dir);
        let script = ". generated/root/software-env.sh; \"$0\" bash -t avail 2>&1 | grep -c pkg1/";
        bash.args(["-c", script]).arg(&lmod);
        time(bash.env("HOME", home.path()).env("MODULEPATH", dir.join(folder)))
    };
    let [ours, lua] =
        medians(3, || Ok([list("generated/root/current/modulefiles")?, list("lua")?]))?;
    let what = format!("a first `module avail` of {FILES} generated modulefiles");
    report(&what, ours, ("Lua files", lua), Target::Within(1.2));
    Ok(())
}
