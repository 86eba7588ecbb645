//! `apply`, `promote`, `rollout`, `rollback`, `push` and `renew`, which all tell their steps alike.

use anyhow::Result;
use serde_json::json;

use super::{
    Context, Format, history,
    output::{self, BAD, STRONG, styled},
    status,
};
use crate::{
    diagnostic::counted,
    store::HostState,
    workflow::{Checkout, Operation, Step, Terms},
};

#[derive(clap::Args)]
pub struct Force {
    /// Take a rejected release, or change gates and early hosts with a release on its way
    #[arg(long)]
    force: bool,
    /// Why, for the history
    #[arg(long, value_name = "TEXT", value_parser = reason)]
    reason: Option<String>,
}

#[derive(clap::Args)]
pub struct Apply {
    /// The last stage to publish to; going past a gate needs --force and --reason [default: the first with a gate]
    #[arg(long)]
    stage: Option<String>,
    #[command(flatten)]
    force: Force,
}

#[derive(clap::Args)]
pub struct Promote {
    /// The release to move, if several are on their way [default: the newest]
    release: Option<String>,
    /// Wait for the gate, up to its timeout
    #[arg(long)]
    wait: bool,
    /// Move the release whatever the gate says
    #[arg(long, requires = "reason")]
    force: bool,
    /// Why, for the history
    #[arg(long, value_name = "TEXT", value_parser = reason)]
    reason: Option<String>,
}

#[derive(clap::Args)]
pub struct Rollback {
    /// The release to take off [default: the one that all stages have]
    release: Option<String>,
    /// The release to go back to [default: the one before]
    #[arg(long, value_name = "RELEASE")]
    to: Option<String>,
    /// Why, for the history
    #[arg(long, value_name = "TEXT", value_parser = reason)]
    reason: Option<String>,
}

/// Every host fetches the head that holds it.
fn reason(text: &str) -> Result<String, &'static str> {
    let is_fit = !text.trim().is_empty() && text.len() <= 4000;
    is_fit.then(|| text.to_owned()).ok_or("give a reason of 1 to 4000 characters")
}

impl From<Force> for Terms {
    fn from(Force { force, reason }: Force) -> Self {
        Self { force, reason }
    }
}

impl Apply {
    pub fn run(self, context: &Context) -> Result<bool> {
        let (checkout, site, release) = context.compiled()?;
        operate(context, &checkout, self.force.into(), |it| {
            it.apply(&site, &release, self.stage.as_deref())
        })
    }
}

impl Promote {
    pub fn run(self, context: &Context) -> Result<bool> {
        let terms = Terms { force: self.force, reason: self.reason };
        operate(context, &context.checkout()?, terms, |it| {
            it.promote(self.release.as_deref(), self.wait)
        })
    }
}

impl Rollback {
    pub fn run(self, context: &Context) -> Result<bool> {
        let terms = Terms { force: false, reason: self.reason };
        operate(context, &context.checkout()?, terms, |it| {
            it.rollback(self.release.as_deref(), self.to.as_deref())
        })
    }
}

pub fn rollout(context: &Context, force: Force) -> Result<bool> {
    let (checkout, site, release) = context.compiled()?;
    operate(context, &checkout, force.into(), |it| it.rollout(&site, &release))
}

pub fn push(context: &Context) -> Result<bool> {
    operate(context, &context.checkout()?, Terms::default(), |it| it.push())
}

pub fn renew(context: &Context) -> Result<bool> {
    operate(context, &context.checkout()?, Terms::default(), |it| it.renew())
}

fn operate(
    context: &Context,
    checkout: &Checkout,
    terms: Terms,
    command: impl FnOnce(&mut Operation) -> Result<bool>,
) -> Result<bool> {
    let mut steps = Vec::new();
    let mut tell = |step| match context.format {
        // A rollout must not stop halfway because nobody can see it.
        Format::Text => _ = output::show(&text(&step)),
        Format::Json => steps.push(step),
    };
    let result = command(&mut Operation::new(checkout, terms, &mut tell));
    context
        .format
        .show(&json!({ "done": matches!(result, Ok(true)), "steps": steps }), String::new)?;
    result
}

const MARGIN: &str = "           ";

fn text(step: &Step) -> String {
    let line = |style, label: &str, text: String| {
        format!("{}{}{text}\n", styled(style, label), &MARGIN[label.len()..])
    };
    match step {
        Step::Compiled { release, contents } => {
            line(STRONG, "release", format!("{}: {contents}", release.short()))
        }
        Step::Published { serial, change } => line(
            STRONG,
            &change.action.to_string(),
            format!("serial {serial}: {}", history::what(change)),
        ),
        Step::Unchanged { why } => line(STRONG, "no change", why.clone()),
        Step::Hosts { hosts } => hosts_text(hosts),
        Step::Gate(verdict) => {
            line(STRONG, "gate", format!("{}: {}", verdict.stage, status::verdict(verdict)))
        }
        Step::Stopped { why } => line(BAD.bold(), "stopped", why.clone()),
    }
}

/// Every host that has something to say, and a few of those that have not.
fn hosts_text(hosts: &[HostState]) -> String {
    const QUIET_SHOWN: usize = 12;
    let (mut rows, mut quiet) = (Vec::new(), 0_usize);
    for host in hosts {
        let is_quiet = host.state.is_converged() && host.messages.is_empty();
        quiet += usize::from(is_quiet);
        if !is_quiet || quiet <= QUIET_SHOWN {
            rows.extend(status::host_rows(host));
        }
    }
    if quiet > QUIET_SHOWN {
        rows.push(vec![format!(
            "and {} where they should be",
            counted(quiet - QUIET_SHOWN, "more host")
        )]);
    }
    output::table(MARGIN, &rows)
}
