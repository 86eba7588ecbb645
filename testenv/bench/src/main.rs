//! Runs the benchmarks named, or all, and prints a Markdown table of ratios. `testenv/benchmark` starts it.

mod agents;
mod bucket;
mod build;
mod catalog;
mod changes;
mod login;
mod measure;
mod modulefiles;
mod peers;
mod push;
mod review;
mod running;
mod scaling;
mod shells;
mod simulated;
mod site;
mod udb;
mod verdict;

use anyhow::{Result, ensure};

type Benchmark = fn() -> Result<()>;

const BENCHMARKS: [(&str, Benchmark); 12] = [
    ("build", build::run),
    ("changes", changes::run),
    ("scaling", scaling::run),
    ("login", login::run),
    ("shells", shells::run),
    ("review", review::run),
    ("modulefiles", modulefiles::run),
    ("push", push::run),
    ("agents", agents::run),
    ("verdict", verdict::run),
    ("udb", udb::run),
    ("catalog", catalog::run),
];

fn main() -> Result<()> {
    let named: Vec<String> = std::env::args().skip(1).collect();
    let known = BENCHMARKS.map(|(name, _)| name);
    ensure!(
        named.iter().all(|name| known.contains(&&**name)),
        "the benchmarks are {}",
        known.join(", ")
    );
    println!("| what | measured | against | ratio | target |\n| --- | --- | --- | --- | --- |");
    for (name, run) in BENCHMARKS {
        if named.is_empty() || named.iter().any(|wanted| wanted == name) {
            run()?;
        }
    }
    Ok(())
}
