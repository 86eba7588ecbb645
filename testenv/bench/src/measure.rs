//! Timing commands in turn, so that whatever else the machine does hits all of them alike.

use std::{
    path::{Path, PathBuf},
    process::{Command, Stdio},
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};

/// The folder that this program and softprov were built into.
pub fn built() -> Result<PathBuf> {
    Ok(std::env::current_exe()?.parent().context("the benchmark has no folder")?.to_owned())
}

/// A program with a small environment that is the same on every machine.
pub fn command(program: impl AsRef<Path>, dir: &Path) -> Command {
    let mut command = Command::new(program.as_ref());
    command
        .env_clear()
        .env("PATH", "/usr/bin:/bin")
        .env("HOME", dir.join("home"))
        .env("USER", "bench");
    command.current_dir(dir).stdin(Stdio::null());
    command
}

pub fn softprov(dir: &Path, arguments: &str) -> Result<Command> {
    let mut command = command(built()?.join("softprov"), dir);
    command.args(arguments.split(' '));
    Ok(command)
}

/// What a command that must succeed prints, on both streams.
pub fn output(command: &mut Command) -> Result<String> {
    let output = command.stdout(Stdio::piped()).stderr(Stdio::piped()).output()?;
    let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    ensure!(output.status.success(), "{command:?} failed:\n{text}");
    Ok(text)
}

pub fn time(command: &mut Command) -> Result<Duration> {
    let start = Instant::now();
    let status = command.stdout(Stdio::null()).stderr(Stdio::null()).status()?;
    let taken = start.elapsed();
    ensure!(status.success(), "{command:?} failed");
    Ok(taken)
}

/// The most memory that softprov holds while it does this, in MB.
pub fn peak_memory(dir: &Path, arguments: &str) -> Result<u64> {
    let mut time = command("/usr/bin/time", dir);
    let said =
        output(time.arg("--format=%M").arg(built()?.join("softprov")).args(arguments.split(' ')))?;
    Ok(said.lines().next_back().unwrap_or_default().parse::<u64>()? * 1024 / 1_000_000)
}

/// The median of each measurement over so many rounds.
pub fn medians<const N: usize>(
    rounds: usize,
    mut round: impl FnMut() -> Result<[Duration; N]>,
) -> Result<[Duration; N]> {
    let rounds = (0..rounds).map(|_| round()).collect::<Result<Vec<_>>>()?;
    Ok(std::array::from_fn(|index| {
        let mut times: Vec<_> = rounds.iter().map(|round| round[index]).collect();
        times.sort();
        times[times.len() / 2]
    }))
}

pub enum Target {
    /// At most so many times the other's time.
    Within(f64),
    /// At least so many times faster.
    Faster(f64),
    /// Faster, with no figure set.
    Ahead,
}

pub fn report(what: &str, ours: Duration, (against, theirs): (&str, Duration), target: Target) {
    let ratio = ours.as_secs_f64() / theirs.as_secs_f64();
    let faster = format!("{:.0} times faster", 1.0 / ratio);
    let (ratio, target) = match target {
        Target::Within(most) => {
            (format!("{ratio:.2} times"), verdict(ratio <= most, &format!("within {most}")))
        }
        Target::Faster(least) => {
            (faster, verdict(1.0 / ratio >= least, &format!("{least} times faster")))
        }
        Target::Ahead => (faster, String::new()),
    };
    println!("| {what} | {ours:.2?} | {against}, {theirs:.2?} | {ratio} | {target} |");
}

/// A figure that is held against a limit, and has no peer.
pub fn report_figure(what: &str, figure: &str, met: bool, target: &str) {
    println!("| {what} | {figure} | | | {} |", verdict(met, target));
}

fn verdict(met: bool, target: &str) -> String {
    format!("{target}: {}", if met { "met" } else { "MISSED" })
}
