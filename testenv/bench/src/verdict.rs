//! The gate's verdict on 100,000 signed reports, from a new process, on a directory and on a bucket.

use std::{
    fs,
    path::Path,
    process::Command,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};

use crate::{
    bucket::Bucket,
    measure::{medians, output, report_figure, softprov},
    running::Running,
    site,
};

const HOSTS: usize = 100_000;
const DELAY: Duration = Duration::from_millis(20);
const PACKS: usize = 16;
/// This share of the hosts sends a heartbeat between two rounds of packing.
const ONE_IN: usize = 20;

pub fn run() -> Result<()> {
    let scratch = tempfile::tempdir()?;
    let dir = scratch.path();
    let store = dir.join(".softprov/store");
    site::write_site(dir, 100, "stages: [{ name: wide, hosts: ['*'] }, { name: all }]")?;
    site::write_agents(dir, HOSTS - 1)?;
    output(&mut softprov(dir, "apply")?)?;
    let mut report = real_report(dir)?;
    let names: Vec<_> = (0..HOSTS - 1).map(|n| format!("n{n}")).collect();
    for name in &names {
        fs::write(store.join("reports").join(name), signed_by(name, &mut report)?)?;
    }
    judge("on a directory", &mut softprov(dir, "status")?)?;

    let bucket = Bucket::start(DELAY)?;
    bucket.copy_from(&store)?;
    let elsewhere = dir.join("elsewhere");
    let signer = fs::read_to_string(dir.join("trust"))?;
    let signer = signer.lines().next().context("the trust file is empty")?;
    site::write_site(&elsewhere, 1, &format!("store: s3://bucket\nsigners: [{signer}]"))?;
    let mut serve =
        Running::start(bucket.give_to(&mut softprov(&elsewhere, "serve --listen 127.0.0.1:0")?))?;
    let said = serve.first_line()?;
    ensure!(said.contains("http://"), "serve did not start: {said}");
    let start = Instant::now();
    // One more object with this prefix has the time of the packing.
    while bucket.count("reports/,pack") <= PACKS {
        ensure!(start.elapsed() < Duration::from_secs(300), "serve did not pack the reports");
        std::thread::sleep(Duration::from_millis(200));
    }
    println!(
        "| `serve` packs {HOSTS} reports for the first time | {:.1?} | | | |",
        start.elapsed()
    );
    drop(serve);
    report["notes"] = json!(["a later report"]);
    for name in names.iter().step_by(ONE_IN) {
        bucket.put(&format!("reports/{name}"), signed_by(name, &mut report)?.into());
    }
    let place =
        format!("on a bucket with a delay of {DELAY:?}, one in {ONE_IN} newer than its pack");
    judge(&place, bucket.give_to(&mut softprov(&elsewhere, "status")?))
}

/// Returns the report of a real agent, from which those of the other hosts are made.
fn real_report(dir: &Path) -> Result<Value> {
    site::write(&dir.join("trust"), output(&mut softprov(dir, "trust")?)?)?;
    let arguments = format!("agent --once --source .softprov/store {}", site::REAL_AGENT);
    output(&mut softprov(dir, &arguments)?)?;
    let signed = fs::read_to_string(dir.join(".softprov/store/reports/real"))?;
    Ok(serde_json::from_str(signed.split_once("-----BEGIN").context("no signature")?.0)?)
}

fn signed_by(host: &str, report: &mut Value) -> Result<String> {
    report["host"] = host.into();
    site::sign_report(&site::host_key(host), report)
}

fn judge(place: &str, status: &mut Command) -> Result<()> {
    let [taken] = medians(3, || {
        let start = Instant::now();
        let printed = output(status)?;
        ensure!(
            printed.contains(&format!("{HOSTS} of {HOSTS} hosts healthy")),
            "not all are healthy"
        );
        Ok([start.elapsed()])
    })?;
    let what = format!("`status` with the verdict on {HOSTS} reports, {place}");
    report_figure(&what, &format!("{taken:.2?}"), taken <= Duration::from_secs(10), "10 s");
    Ok(())
}
