//! Times commands and prints the rows of the table. Commands that are compared take turns, so that
//! other load on the machine affects them all alike.

use std::{
    path::{Path, PathBuf},
    process::{Command, Stdio},
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};

/// Returns the folder that this program and softprov were built into.
pub fn binary_dir() -> Result<PathBuf> {
    Ok(std::env::current_exe()?.parent().context("the benchmark has no folder")?.to_owned())
}

/// Returns a command with a small environment that is the same on every machine.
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
    let mut command = command(binary_dir()?.join("softprov"), dir);
    command.args(arguments.split(' '));
    Ok(command)
}

/// Runs a command that must succeed, and returns its stdout followed by its stderr.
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

/// Returns softprov's peak resident memory for these arguments, in MB.
pub fn peak_memory(dir: &Path, arguments: &str) -> Result<u64> {
    let mut time = command("/usr/bin/time", dir);
    let printed = output(
        time.arg("--format=%M").arg(binary_dir()?.join("softprov")).args(arguments.split(' ')),
    )?;
    Ok(printed.lines().next_back().unwrap_or_default().parse::<u64>()? * 1024 / 1_000_000)
}

/// Runs `round` repeatedly, and returns the median of each of its measurements.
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
    /// No target is set.
    Unset,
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
        Target::Unset => (format!("{ratio:.2} times"), String::new()),
    };
    println!("| {what} | {ours:.2?} | {against}, {theirs:.2?} | {ratio} | {target} |");
}

/// Prints a row for a figure that is tested against a fixed limit instead of another tool.
pub fn report_figure(what: &str, figure: &str, met: bool, target: &str) {
    println!("| {what} | {figure} | | | {} |", verdict(met, target));
}

fn verdict(met: bool, target: &str) -> String {
    format!("{target}: {}", if met { "met" } else { "MISSED" })
}
