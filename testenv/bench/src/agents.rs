//! Simulated agents on loopback, with one `serve` and with several, and one real agent among them.

use std::{
    path::Path,
    sync::{Arc, atomic::Ordering},
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail, ensure};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::task::JoinSet;

use crate::{
    measure::{output, report_figure, softprov},
    running::Running,
    simulated::{Agent, Fleet},
    site,
};

/// Each agent takes one of this process's open files. It is also about what 8 GB of memory allow.
const MOST_AGENTS: u64 = 60_000;
const SPARE_FILES: u64 = 1_000;
const KEYS: usize = 100;

pub fn run() -> Result<()> {
    let files = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files })?;
    #[allow(deprecated, reason = "reqwest wants a provider even for plain HTTP")]
    let _ = rustls::crypto::ring::default_provider().install_default();
    promote_to(10_000, 1)?;
    let allowed = files.maximum.unwrap_or(u64::MAX).saturating_sub(SPARE_FILES);
    promote_to(allowed.min(MOST_AGENTS) as usize, 3)
}

fn promote_to(count: usize, servers: usize) -> Result<()> {
    let scratch = tempfile::tempdir()?;
    let dir = scratch.path();
    let stages = "stages: [{ name: admins }, { name: wide, hosts: ['n*'] }, { name: all }]";
    site::write_site(dir, KEYS, stages)?;
    site::write_agents(dir, count)?;
    output(&mut softprov(dir, "apply")?)?;
    let trust = output(&mut softprov(dir, "trust")?)?;
    site::write(&dir.join("trust"), &trust)?;
    let mut serving = Vec::new();
    let mut urls = Vec::new();
    for _ in 0..servers {
        let mut serve = Running::start(&mut softprov(dir, "serve --listen 127.0.0.1:0")?)?;
        let line = serve.first_line()?;
        urls.push(line.split_whitespace().last().context("serve did not start")?.to_owned());
        serving.push(serve);
    }

    let runtime = tokio::runtime::Runtime::new()?;
    let client = reqwest::Client::builder()
        .no_proxy()
        .tls_certs_only([])
        .pool_idle_timeout(Duration::from_secs(4))
        .build()?;
    let fleet = Arc::new(Fleet {
        client,
        signer: trust.trim().parse()?,
        stage: 1,
        reported: Default::default(),
        bytes_fetched: Default::default(),
        failures: Default::default(),
    });
    let mut agents = JoinSet::new();
    for (index, name) in (0..count).map(|n| format!("n{n}")).enumerate() {
        agents.spawn_on(
            Agent {
                key: site::host_key(&name),
                name,
                url: urls[index % servers].clone(),
                fleet: fleet.clone(),
            }
            .run(),
            runtime.handle(),
        );
        // Machines do not all boot in one instant, and the start is not what is measured.
        wait_for(&mut agents, || fleet.reported.load(Ordering::Relaxed) + 500 > index)?;
    }
    wait_for(&mut agents, || fleet.reported.load(Ordering::Relaxed) == count)?;
    output(&mut softprov(dir, "promote")?)?;
    site::change_one_key(dir, 1)?;
    output(&mut softprov(dir, "apply --stage admins")?)?;
    std::thread::sleep(Duration::from_secs(5));

    let start = Instant::now();
    let bytes_before = fleet.bytes_fetched.load(Ordering::Relaxed);
    output(&mut softprov(dir, "promote")?)?;
    wait_for(&mut agents, || fleet.reported.load(Ordering::Relaxed) == 2 * count)?;
    let taken = start.elapsed();
    let each = (fleet.bytes_fetched.load(Ordering::Relaxed) - bytes_before) / count as u64;
    let per_10_000 = taken.mul_f64(10_000.0 / count as f64);
    let failures = fleet.failures.load(Ordering::Relaxed);
    report_figure(
        &format!("{count} agents take and report a release through {servers} `serve`"),
        &format!(
            "{taken:.2?}, which is {per_10_000:.2?} per 10,000; {each} bytes each; {failures} requests repeated"
        ),
        per_10_000 <= Duration::from_secs(15),
        "15 s per 10,000",
    );
    let status = softprov(dir, "status")?.output()?.stdout;
    let passed = format!("passed: {count} of {count}");
    ensure!(String::from_utf8(status)?.contains(&passed), "the gate has not passed");
    if servers > 1 {
        return Ok(());
    }
    let peak = serving[0].megabytes("VmHWM")?;
    report_figure(
        "`serve` meanwhile, at its peak",
        &format!("{peak:.0} MB"),
        peak < 500.0,
        "500 MB",
    );
    idle(dir, &urls[0], &fleet, &runtime)
}

/// Reports what a real agent costs while nothing changes: its memory, and the size of a poll.
fn idle(dir: &Path, url: &str, fleet: &Fleet, runtime: &tokio::runtime::Runtime) -> Result<()> {
    let arguments = format!("agent --source {url} {} --interval 1s", site::REAL_AGENT);
    let mut agent = Running::start(&mut softprov(dir, &arguments)?)?;
    ensure!(agent.first_line()?.contains("real runs release"), "the real agent did not install");
    std::thread::sleep(Duration::from_secs(4));
    let resident = agent.megabytes("VmRSS")?;
    report_figure(
        "an idle agent of that site",
        &format!("{resident:.1} MB"),
        resident < 15.0,
        "15 MB",
    );
    let body = runtime.block_on(async {
        let head = || fleet.client.get(format!("{url}/head"));
        let etag = head().send().await?.headers()["etag"].clone();
        head().header("if-none-match", etag).send().await?.bytes().await
    })?;
    report_figure(
        "the body of an idle poll",
        &format!("{} bytes", body.len()),
        body.is_empty(),
        "none",
    );
    Ok(())
}

fn wait_for(agents: &mut JoinSet<Result<()>>, is_done: impl Fn() -> bool) -> Result<()> {
    let start = Instant::now();
    while !is_done() {
        if let Some(ended) = agents.try_join_next() {
            bail!("an agent stopped: {:?}", ended?);
        }
        ensure!(start.elapsed() < Duration::from_secs(180), "the agents did not finish");
        std::thread::sleep(Duration::from_millis(10));
    }
    Ok(())
}
