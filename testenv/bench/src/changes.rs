//! What a real agent downloads and writes for one small change to a large site.

use std::{
    collections::BTreeSet,
    fs,
    path::Path,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::Result;
use tempfile::TempDir;

use crate::{
    bucket::{Bucket, Traffic},
    measure::{command, output, report_figure, softprov},
    site,
};

const LARGE: usize = 25_000;
const ONE_STAGE: &str = "stages: [{ name: all }]\n";

/// A site with one real agent, which pulls from a bucket.
struct Pulling {
    scratch: TempDir,
    bucket: Arc<Bucket>,
}

struct Cost {
    traffic: Traffic,
    /// The files of the new release that are not links to those of the one before.
    files_written: usize,
    apply: Duration,
    pull: Duration,
}

impl Pulling {
    fn new(keys: usize, hosts: usize, rest: &str) -> Result<Self> {
        let scratch = tempfile::tempdir()?;
        site::write_site(scratch.path(), keys, &format!("{ONE_STAGE}{rest}"))?;
        site::write_agents(scratch.path(), hosts)?;
        Ok(Self { scratch, bucket: Bucket::start(Duration::ZERO)? })
    }

    fn dir(&self) -> &Path {
        self.scratch.path()
    }

    fn inodes(&self) -> Result<BTreeSet<String>> {
        let script = "[ ! -d real/current ] || find real/current/ -type f -printf '%i\\n'";
        let listed = output(command("/bin/sh", self.dir()).args(["-c", script]))?;
        Ok(listed.lines().map(Into::into).collect())
    }

    /// Applies the site, and has the agent take it and report.
    fn roll_out(&self) -> Result<Cost> {
        let dir = self.dir();
        let start = Instant::now();
        output(&mut softprov(dir, "apply")?)?;
        let apply = start.elapsed();
        site::write(&dir.join("trust"), output(&mut softprov(dir, "trust")?)?)?;
        self.bucket.copy_from(&dir.join(".softprov/store"))?;
        let before = self.inodes()?;
        let start = Instant::now();
        let arguments = format!("agent --once --source s3://bucket {}", site::REAL_AGENT);
        output(self.bucket.give_to(&mut softprov(dir, &arguments)?))?;
        let pull = start.elapsed();
        let files_written = self.inodes()?.difference(&before).count();
        Ok(Cost { traffic: self.bucket.take_traffic(), files_written, apply, pull })
    }

    /// Reports the cost of a change, beside that of the first install.
    fn measure(&self, what: &str, change: impl Fn(&Path) -> Result<()>) -> Result<()> {
        let first = self.roll_out()?;
        change(self.dir())?;
        let next = self.roll_out()?;
        report_figure(what, &next.describe(), next.traffic.bytes < 40_000, "40 kB");
        let is_few = first.traffic.requests <= 16;
        report_figure("the first install of that site", &first.describe(), is_few, "16 requests");
        Ok(())
    }
}

impl Cost {
    fn describe(&self) -> String {
        let Self { traffic: Traffic { requests, bytes }, files_written, apply, pull } = self;
        format!(
            "{} kB in {requests} requests, {files_written} files written; apply {apply:.1?}, agent {pull:.1?}",
            bytes.div_ceil(1000)
        )
    }
}

/// Makes the middle key's PATH longer, which moves all that follows it in every file.
fn change_a_key(dir: &Path) -> Result<()> {
    let name = site::name(LARGE / 2);
    edit(&dir.join("keys/all.yaml"), &format!("/soft/{name}/bin"), &format!("/soft/{name}/new/bin"))
}

fn edit(file: &Path, old: &str, new: &str) -> Result<()> {
    site::write(file, fs::read_to_string(file)?.replace(old, new))
}

pub fn run() -> Result<()> {
    Pulling::new(LARGE, 0, "")?.measure(&format!("one key among {LARGE}"), change_a_key)?;
    Pulling::new(10, 100_000, "")?.measure("one host among 100000", |dir| {
        edit(&dir.join("hosts/agents.yaml"), " n50000: { arch: arch0", " n50000: { arch: arch1")
    })?;
    Pulling::new(LARGE, 0, "targets: [modulefiles]")?
        .measure(&format!("one generated modulefile among {LARGE}"), change_a_key)?;
    let with_tree = Pulling::new(1, 0, "modulefiles: { apps: { from: lua, at: /apps } }")?;
    site::write_modulefiles(with_tree.dir(), LARGE)?;
    with_tree.measure(&format!("one modulefile in a tree of {LARGE}"), |dir| {
        edit(&dir.join(format!("lua/{}.lua", site::module(LARGE / 2))), "/bin", "/new/bin")
    })
}
