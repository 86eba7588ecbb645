//! Printing: results go to stdout and all else to stderr, in colour only on a terminal.

use std::{
    fmt::Display,
    io::{ErrorKind, Write},
};

use anstyle::{AnsiColor, Style};
use anyhow::{Context, Result};
use serde::Serialize;
use softprov_core::diagnostic::{Findings, printable};

#[derive(Debug, Clone, Copy, Default, PartialEq, clap::ValueEnum)]
pub enum Format {
    #[default]
    Text,
    Json,
    Yaml,
    /// For `diff`: a pull-request comment
    Markdown,
    /// For `validate`: annotations for GitHub Actions
    Github,
}

pub const GOOD: Style = AnsiColor::Green.on_default();
pub const BAD: Style = AnsiColor::Red.on_default();
pub const NOTABLE: Style = AnsiColor::Yellow.on_default();
pub const STRONG: Style = Style::new().bold();
pub const FAINT: Style = Style::new().dimmed();

pub fn styled(style: Style, text: impl Display) -> String {
    let text = text.to_string();
    // An empty cell at the end of a row must leave no spaces behind.
    if text.is_empty() { text } else { format!("{style}{text}{style:#}") }
}

/// A closed pipe is no error: a reader such as `head` has had all that it wants.
fn write(mut stream: impl Write, text: impl AsRef<[u8]>) -> Result<()> {
    match stream.write_all(text.as_ref()).and_then(|()| stream.flush()) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        other => other.context("cannot write the result"),
    }
}

/// Prints exactly `text`.
pub fn print(text: impl AsRef<[u8]>) -> Result<()> {
    write(std::io::stdout().lock(), text)
}

/// The text, without its styles if the stream does not show them. It can then be written at once.
fn adapted(text: &str, choice: anstream::ColorChoice) -> Vec<u8> {
    let mut adapted = anstream::AutoStream::new(Vec::new(), choice);
    let _ = adapted.write_all(text.as_bytes());
    adapted.into_inner()
}

/// Prints text that may be styled.
pub fn show(text: &str) -> Result<()> {
    print(adapted(text, anstream::AutoStream::choice(&std::io::stdout())))
}

/// Prints a line on stderr.
pub fn remark(text: &str) {
    let _ = write(
        std::io::stderr().lock(),
        adapted(&format!("{text}\n"), anstream::AutoStream::choice(&std::io::stderr())),
    );
}

impl Format {
    /// Whether the result is printed as data, for a program.
    pub fn is_data(self) -> bool {
        matches!(self, Self::Json | Self::Yaml)
    }

    /// Prints a result as JSON or YAML, or else prints what `text` returns.
    pub fn show(self, result: &impl Serialize, text: impl FnOnce() -> String) -> Result<()> {
        match self {
            Self::Json => print(serde_json::to_string_pretty(result)? + "\n"),
            Self::Yaml => print(yaml(result)?),
            Self::Text | Self::Markdown | Self::Github => show(&text()),
        }
    }

    pub fn warn_that_it_is_ignored(self) {
        let name = format!("{self:?}").to_lowercase();
        show_warning(&format!("this command has no `--format {name}`, so it prints as usual"));
    }

    pub fn warn_unless_every_command_has_it(self) {
        if matches!(self, Self::Markdown | Self::Github) {
            self.warn_that_it_is_ignored();
        }
    }
}

/// The same data as the JSON. Written directly, an enum would become a YAML tag in place of a map.
pub fn yaml(result: &impl Serialize) -> Result<String> {
    Ok(serde_yaml::to_string(&serde_json::to_value(result)?)?)
}

pub fn show_findings(findings: &Findings) {
    for finding in findings.iter() {
        remark(&(finding.render() + "\n"));
    }
}

pub fn show_warning(text: &str) {
    remark(&format!("{}: {text}", styled(NOTABLE.bold(), "warning")));
}

pub fn show_error(error: &anyhow::Error) {
    if let Some(findings) = error.downcast_ref() {
        show_findings(findings);
    }
    let lines: Vec<_> = format!("{error:#}").lines().map(printable).collect();
    remark(&format!("{}: {}", styled(BAD.bold(), "error"), lines.join("\n")));
    if crate::store::is_lost(error) {
        remark("`softprov fsck --repair` says what that blocks, and restores what it can");
    }
}

/// Rows in columns. Cells may be styled.
pub fn table(indent: &str, rows: &[Vec<String>]) -> String {
    let width = |cell: &String| {
        anstream::adapter::strip_str(cell).map(|part| part.chars().count()).sum::<usize>()
    };
    let columns = rows.iter().map(Vec::len).max().unwrap_or(0);
    // A row's last cell may run on without pushing the others apart.
    let widest = |column| {
        rows.iter().filter(|row| column + 1 < row.len()).map(|row| width(&row[column])).max()
    };
    let widths: Vec<_> = (0..columns).map(|column| widest(column).unwrap_or(0)).collect();
    let line = |row: &Vec<String>| {
        let cells = row.iter().zip(&widths).map(|(cell, wide)| {
            format!("{cell}{}", " ".repeat(wide.saturating_sub(width(cell)) + 2))
        });
        format!("{indent}{}\n", cells.collect::<String>().trim_end())
    };
    rows.iter().map(line).collect()
}

pub fn heading(names: &[&str]) -> Vec<String> {
    names.iter().map(|name| styled(FAINT, name)).collect()
}

pub fn risks(risks: &[String]) -> String {
    let line = |risk: &String| format!("{} {}\n", styled(BAD.bold(), "RISK"), printable(risk));
    risks.iter().map(line).collect()
}
