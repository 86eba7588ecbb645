//! Errors and warnings about input files: what is wrong, where, and what to do about it.

mod invisible;
mod nearest;
mod render;
mod source;

use std::fmt;

use serde::Serialize;

pub use invisible::invisible_name;
pub use nearest::{Suggester, did_you_mean};
pub use source::{Place, Source};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Severity {
    Warning,
    Error,
}

#[derive(Debug, Clone, Serialize)]
pub struct Finding {
    pub severity: Severity,
    pub message: String,
    #[serde(flatten)]
    pub place: Option<Place>,
    /// The earlier of two places that clash.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub first: Option<Place>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub help: Option<String>,
    #[serde(skip)]
    pub kind: FindingKind,
}

/// Marks the findings that other code has to recognise.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum FindingKind {
    RepeatedDestination,
    Other,
}

impl Finding {
    pub fn at(&mut self, place: impl Into<Option<Place>>) -> &mut Self {
        self.place = place.into();
        self
    }

    pub fn first(&mut self, place: impl Into<Option<Place>>) -> &mut Self {
        self.first = place.into();
        self
    }

    pub fn kind(&mut self, kind: FindingKind) -> &mut Self {
        self.kind = kind;
        self
    }

    pub fn help(&mut self, help: impl Into<String>) -> &mut Self {
        self.help = Some(help.into());
        self
    }

    /// Replaces the help with a suggestion, if there is one.
    pub fn suggest(&mut self, suggestion: Option<String>) -> &mut Self {
        self.help = suggestion.or(self.help.take());
        self
    }
}

/// Everything that one run found. As an error, it stands for input that was refused.
#[derive(Debug, Default, Serialize)]
#[serde(transparent)]
pub struct Findings {
    all: Vec<Finding>,
    #[serde(skip)]
    denies_warnings: bool,
}

impl Findings {
    pub fn denying_warnings(denies_warnings: bool) -> Self {
        Self { all: Vec::new(), denies_warnings }
    }

    pub fn error(&mut self, message: impl Into<String>) -> &mut Finding {
        self.add(Severity::Error, message.into())
    }

    pub fn warning(&mut self, message: impl Into<String>) -> &mut Finding {
        self.add(Severity::Warning, message.into())
    }

    pub fn add(&mut self, severity: Severity, message: String) -> &mut Finding {
        let index = self.all.len();
        self.all.push(Finding {
            severity,
            message,
            place: None,
            first: None,
            help: None,
            kind: FindingKind::Other,
        });
        &mut self.all[index]
    }

    pub fn extend(&mut self, more: Findings) {
        self.all.extend(more.all);
    }

    pub fn without(mut self, is_unwanted: impl Fn(&Finding) -> bool) -> Self {
        self.all.retain(|finding| !is_unwanted(finding));
        self
    }

    /// Removes the source lines from the findings about a file that may hold secrets.
    pub fn hide_lines_of(&mut self, file: &str) {
        for finding in &mut self.all {
            for place in finding.place.iter_mut().filter(|place| place.file == file) {
                place.source.clear();
                place.is_hidden = true;
            }
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = &Finding> {
        self.all.iter()
    }

    pub fn count(&self, severity: Severity) -> usize {
        self.iter().filter(|finding| finding.severity == severity).count()
    }

    pub fn has_errors(&self) -> bool {
        self.count(Severity::Error) > 0
    }

    pub fn set_severity(&mut self, severity: Severity) {
        for finding in &mut self.all {
            finding.severity = severity;
        }
    }

    /// Sorts the findings by place and drops duplicates, which a YAML alias causes at each use.
    fn sort(&mut self) {
        fn order(finding: &Finding) -> impl Ord + '_ {
            let place = finding.place.as_ref().map(|at| (&at.file, at.line, at.column));
            let used_at = finding
                .place
                .as_ref()
                .and_then(|at| at.used_at.as_ref())
                .map(|at| (&at.file, at.line));
            (place.is_none(), place, &finding.message, used_at)
        }
        self.all.sort_by(|a, b| order(a).cmp(&order(b)));
        self.all.dedup_by(|a, b| order(a) == order(b));
    }

    /// Sorts the findings. If there is an error or a denied warning, moves them all into `Err`.
    pub fn refuse_errors(&mut self) -> Result<(), Findings> {
        self.sort();
        if self.denies_warnings {
            self.set_severity(Severity::Error);
        }
        if self.has_errors() { Err(std::mem::take(self)) } else { Ok(()) }
    }
}

impl fmt::Display for Findings {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let errors = self.count(Severity::Error);
        let warnings = self.count(Severity::Warning);
        write!(f, "{}, {}", counted(errors, "error"), counted(warnings, "warning"))
    }
}

impl std::error::Error for Findings {}

/// Returns a count with its noun: `1 host`, `2 hosts`.
pub fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// Joins items as `a, b, c`. A long list ends in `and 5 more`.
pub fn listed(items: impl IntoIterator<Item = impl fmt::Display>) -> String {
    listed_up_to(12, items)
}

/// Like [`listed`], but names only the first `most` items.
pub fn listed_up_to(most: usize, items: impl IntoIterator<Item = impl fmt::Display>) -> String {
    let mut items = items.into_iter();
    let shown: Vec<_> = items.by_ref().take(most).map(|item| item.to_string()).collect();
    match items.count() {
        0 => shown.join(", "),
        more => format!("{} and {more} more", shown.join(", ")),
    }
}

/// Escapes control characters, so that text which someone else wrote cannot control the terminal.
pub fn printable(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for c in text.chars() {
        if c.is_control() { shown.extend(c.escape_default()) } else { shown.push(c) }
    }
    shown
}
