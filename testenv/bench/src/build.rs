//! Compiling, reviewing and publishing a large site, and one ten times as large.

use std::{path::Path, time::Duration};

use anyhow::{Result, ensure};

use crate::{
    login,
    measure::{Target, medians, output, peak_memory, report, report_figure, softprov, time},
    peers, site,
};

const KEYS: usize = 25_000;
const COMMANDS: [&str; 3] = ["build --out built", "diff --exit-zero", "apply"];

/// Changes one key, and returns the time of each of the [`COMMANDS`].
fn round(dir: &Path, version: &mut usize) -> Result<[Duration; 3]> {
    *version += 1;
    site::change_one_key(dir, *version)?;
    let [build, diff, apply] = COMMANDS.map(|command| time(&mut softprov(dir, command)?));
    Ok([build?, diff?, apply?])
}

pub fn run() -> Result<()> {
    let scratch = tempfile::tempdir()?;
    let small = scratch.path().join("small");
    let large = scratch.path().join("large");
    let mut version = 0;
    for (dir, keys) in [(&small, KEYS), (&large, 10 * KEYS)] {
        site::write_site(dir, keys, "stages: [{ name: all }]")?;
        round(dir, &mut version)?;
    }
    site::write_modulefiles(&small, KEYS)?;
    let [build, diff, apply, large_build, large_diff, large_apply, spider] = medians(5, || {
        let [build, diff, apply] = round(&small, &mut version)?;
        let [large_build, large_diff, large_apply] = round(&large, &mut version)?;
        let spider = time(&mut peers::spider(&small)?)?;
        Ok([build, diff, apply, large_build, large_diff, large_apply, spider])
    })?;
    report(
        &format!("`build`, {KEYS} keys"),
        build,
        ("Lmod's spider cache", spider),
        Target::Faster(10.0),
    );
    report("`diff` of one key", diff, ("`build`", build), Target::Within(1.5));
    report("`apply` of one key", apply, ("`build`", build), Target::Within(1.5));
    for (command, (few, many)) in
        COMMANDS.into_iter().zip([(build, large_build), (diff, large_diff), (apply, large_apply)])
    {
        let name = command.split(' ').next().unwrap_or(command);
        report(
            &format!("`{name}`, {} keys", 10 * KEYS),
            many,
            ("a tenth of them", few),
            Target::Within(12.0),
        );
        version += 1;
        site::change_one_key(&small, version)?;
        let few = peak_memory(&small, command)?;
        site::change_one_key(&large, version)?;
        let many = peak_memory(&large, command)?;
        let is_met = many <= 12 * few && (name != "build" || few < 200);
        let target = if name == "build" { "200 MB, and 12 times" } else { "12 times" };
        report_figure(
            &format!("the memory of `{name}` at the two sizes"),
            &format!("{few} MB, {many} MB"),
            is_met,
            target,
        );
    }
    rebuild([(&small, KEYS), (&large, 10 * KEYS)])
}

/// Checks that a login without a cache is no slower on the larger site. Each site comes with its
/// number of keys.
fn rebuild(sites: [(&Path, usize); 2]) -> Result<()> {
    for (dir, keys) in sites {
        site::write(&dir.join("hosts/one.yaml"), "hosts: { one: { arch: arch0, dir: root } }")?;
        output(&mut softprov(dir, "apply")?)?;
        login::choose_keys(dir, keys)?;
        ensure!(
            output(&mut login::bash(dir, ". root/software-env.sh; echo $PATH"))?
                .contains("/soft/pkg0-0/bin"),
            "the login gave no key"
        );
    }
    let [(small, _), (large, large_keys)] = sites;
    let [few, many] = medians(500, || Ok([login::rebuild(small)?, login::rebuild(large)?]))?;
    // The margin is what two runs of one site differ by.
    report(
        &format!("login that rebuilds, {large_keys} keys"),
        many,
        ("a tenth of them", few),
        Target::Within(1.05),
    );
    Ok(())
}
