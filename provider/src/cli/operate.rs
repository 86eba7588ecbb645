//! `apply`, `promote`, `rollout`, `rollback`, `push` and `renew`, which all print their steps in the same way.

use std::{num::NonZeroUsize, sync::Arc};

use anyhow::Result;
use softprov_core::model::{Serial, Span};

use super::{
    Context, Exit, diff,
    steps::{self, StepPrinter},
};
use crate::{
    library::{
        ApplyOptions, ChangeOptions, Error, Outcome, PromoteOptions, Provider, RollbackOptions,
        check_reason,
    },
    workflow::{Ending, RollbackPreview},
};

#[derive(Clone, Copy, clap::Args)]
pub struct Pushing {
    /// How many hosts to push to at once
    #[arg(long, value_name = "COUNT", default_value = "16", env = "SOFTPROV_PARALLEL")]
    parallel: NonZeroUsize,
    /// How long one SSH host may take, or a directory host may be waited for
    #[arg(long, value_name = "TIME", default_value = "10m", env = "SOFTPROV_HOST_TIMEOUT")]
    host_timeout: Span,
}

// What every command that moves a release takes.
#[derive(clap::Args)]
pub struct ReasonAndPushing {
    /// The reason for the change, which the history records
    #[arg(long, value_name = "TEXT", value_parser = check_reason)]
    reason: Option<String>,
    #[command(flatten)]
    pushing: Pushing,
}

#[derive(clap::Args)]
pub struct Renew {
    /// Use a serial above this one, which hosts saw before the store was restored
    #[arg(long, value_name = "SERIAL", default_value_t = 0, hide_default_value = true, value_parser = clap::value_parser!(u64).range(..1 << 48))]
    above: u64,
    /// Renew only if a quarter of the head's lifetime has passed; for a schedule
    #[arg(long, conflicts_with = "above")]
    if_due: bool,
    #[command(flatten)]
    pushing: Pushing,
}

#[derive(clap::Args)]
struct Force {
    /// Apply from a checkout that is behind, bring back what was rolled back, or weaken a gate during a rollout
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    common: ReasonAndPushing,
}

#[derive(clap::Args)]
pub struct Apply {
    /// A plan from `diff --out`, to publish in place of the site as it now is
    plan: Option<std::path::PathBuf>,
    /// The last stage to publish to; going past a gate needs --force and --reason [default: the first with a gate]
    #[arg(long)]
    stage: Option<String>,
    /// Start a new store, although this checkout has published to one whose head is gone
    #[arg(long)]
    new_store: bool,
    #[command(flatten)]
    force: Force,
}

#[derive(clap::Args)]
pub struct Rollout {
    /// Do what can be done now and exit, with 0 while a soak or a hold lasts; for CI
    #[arg(long)]
    no_wait: bool,
    #[command(flatten)]
    force: Force,
}

#[derive(clap::Args)]
pub struct Push {
    /// The hosts to push to, by name or glob [default: all]
    #[arg(value_name = "HOST")]
    hosts: Vec<String>,
    #[command(flatten)]
    pushing: Pushing,
}

#[derive(clap::Args)]
pub struct Promote {
    /// The release to move, if several are in progress [default: the newest]
    release: Option<String>,
    /// Wait for the gate, up to its timeout
    #[arg(long)]
    wait: bool,
    /// Move the release whatever the gate says
    #[arg(long, requires = "reason")]
    force: bool,
    #[command(flatten)]
    common: ReasonAndPushing,
}

#[derive(clap::Args)]
pub struct Rollback {
    /// The release to take off [default: the one that all stages have]
    release: Option<String>,
    /// The release to go back to [default: the one before]
    #[arg(long, value_name = "RELEASE")]
    to: Option<String>,
    /// Show what the rollback would change, and publish nothing
    #[arg(long)]
    dry_run: bool,
    /// Roll back even if that leaves the link to a modulefile tree dangling
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    common: ReasonAndPushing,
}

impl Pushing {
    fn options(self) -> ChangeOptions {
        ChangeOptions {
            parallel: self.parallel,
            host_timeout: self.host_timeout.duration(),
            ..ChangeOptions::default()
        }
    }
}

impl ReasonAndPushing {
    pub fn options(self, force: bool) -> ChangeOptions {
        ChangeOptions { force, reason: self.reason, ..self.pushing.options() }
    }
}

impl Force {
    fn options(self) -> ChangeOptions {
        self.common.options(self.force)
    }
}

impl Apply {
    pub fn run(self, context: &Context) -> Result<Exit> {
        let options = ApplyOptions {
            plan: self.plan,
            stage: self.stage,
            new_store: self.new_store,
            change: self.force.options(),
        };
        print_steps(context, |provider| provider.apply(&options))
    }
}

impl Promote {
    pub fn run(self, context: &Context) -> Result<Exit> {
        let change = self.common.options(self.force);
        let options = PromoteOptions { release: self.release, wait: self.wait, change };
        print_steps(context, |provider| provider.promote(&options))
    }
}

impl Rollback {
    pub fn run(self, context: &Context) -> Result<Exit> {
        let change = self.common.options(self.force);
        let options = RollbackOptions { release: self.release, to: self.to, change };
        if !self.dry_run {
            return print_steps(context, |provider| provider.rollback(&options));
        }
        let mut preview = RollbackPreview::default();
        context.provider().operate_on_head(&options.change, |operation| {
            preview =
                operation.preview_rollback(options.release.as_deref(), options.to.as_deref())?;
            Ok(Ending::Done)
        })?;
        context.format.show(&preview, || preview_text(&preview))?;
        Ok(Exit::Success)
    }
}

fn preview_text(preview: &RollbackPreview) -> String {
    if preview.release.is_none() {
        return steps::line("no change", &preview.summary);
    }
    let mut text = steps::line("dry run", &format!("would take {}", preview.summary));
    for note in &preview.notes {
        text += &steps::line(note.about, &note.text);
    }
    if let Some(review) = &preview.diff {
        text += &format!("\n{}", diff::text(review));
    }
    text
}

impl Rollout {
    pub fn run(self, context: &Context) -> Result<Exit> {
        print_steps(context, |provider| {
            provider.operate_on_site(&self.force.options(), |operation, site, release| {
                if self.no_wait {
                    operation.rollout_without_waiting(site, release)
                } else {
                    operation.rollout(site, release)
                }
            })
        })
    }
}

impl Push {
    pub fn run(self, context: &Context) -> Result<Exit> {
        print_steps(context, |provider| {
            provider
                .operate_on_head(&self.pushing.options(), |operation| operation.push(&self.hosts))
        })
    }
}

impl Renew {
    pub fn run(self, context: &Context) -> Result<Exit> {
        print_steps(context, |provider| {
            provider.operate_on_head(&self.pushing.options(), |operation| {
                if self.if_due {
                    operation.renew_if_due()
                } else {
                    operation.renew(Serial(self.above))
                }
            })
        })
    }
}

pub fn print_steps(
    context: &Context,
    command: impl FnOnce(&Provider) -> Result<Outcome, Error>,
) -> Result<Exit> {
    let printer = Arc::new(StepPrinter::new(context.format));
    let outcome = command(&context.provider_with(printer.clone()));
    printer.finish(outcome.as_ref().is_ok_and(|outcome| outcome.is_done))?;
    Ok(Exit::success_if(outcome?.is_done))
}
