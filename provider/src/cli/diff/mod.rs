//! `diff` and `usage`

mod details;
mod markdown;
mod summary;

use std::path::PathBuf;

use anyhow::Result;
use softprov_core::diagnostic::{counted, printable};

use super::{Context, Exit, Format, output};
use crate::{
    diff::Resource,
    library::DiffOptions,
    workflow::{homes, review::Review},
};

#[derive(clap::Args)]
pub struct Arguments {
    /// The stage to compare with [default: the last]
    #[arg(long)]
    stage: Option<String>,
    /// A git revision to compare with; this needs no store and no key
    #[arg(long, value_name = "REV", conflicts_with_all = ["stage", "out", "from", "to"])]
    against: Option<String>,
    /// A release or stage to compare with [default: the last stage]
    #[arg(long, value_name = "RELEASE|STAGE", conflicts_with = "stage")]
    from: Option<String>,
    /// A release or stage to compare, in place of the site
    #[arg(long, value_name = "RELEASE|STAGE")]
    to: Option<String>,
    /// A folder of home folders: tell whose environment changes
    #[arg(long, value_name = "DIR")]
    users: Option<PathBuf>,
    /// Tell which commands change, looking under ROOT in place of /
    #[arg(long, value_name = "ROOT", num_args = 0..=1, default_missing_value = "/")]
    commands: Option<PathBuf>,
    /// Save what was reviewed, for `apply PLAN`
    #[arg(long, value_name = "PLAN")]
    out: Option<PathBuf>,
    /// Exit 0 even if there are differences
    #[arg(long)]
    exit_zero: bool,
}

#[derive(clap::Args)]
pub struct Usage {
    /// A folder of home folders
    #[arg(long, value_name = "DIR")]
    users: PathBuf,
}

impl Arguments {
    pub fn run(self, context: &Context) -> Result<Exit> {
        let diff = context.provider().diff(&DiffOptions {
            stage: self.stage,
            against: self.against,
            from: self.from,
            to: self.to,
            users: self.users,
            commands: self.commands,
            save_plan: self.out,
        })?;
        let review = &diff.review;
        let has_nothing_to_show = diff.changes.is_empty() && review.risks.is_empty();
        context.format.show(&diff, || match context.format {
            Format::Markdown if !has_nothing_to_show => {
                markdown::text(review, &details::text(&review.diff, review.architecture_count))
            }
            _ => text(review),
        })?;
        if !review.replaces.is_empty() {
            output::remark(&format!(
                "Another rollout is in progress in {}, and `apply` would replace its release.",
                softprov_core::diagnostic::listed(&review.replaces)
            ));
        }
        Ok(Exit::success_if(self.exit_zero || diff.changes.is_empty()))
    }
}

pub fn text(review: &Review) -> String {
    let risks = output::risks(&review.risks);
    if review.diff.resources.is_empty() {
        return risks
            + &format!(
                "No change: {} has release {}.\n",
                printable(&review.against),
                review.after.short()
            );
    }
    let parts = [
        risks,
        summary::audience(review),
        details::text(&review.diff, review.architecture_count),
        summary::totals(review) + "\n",
    ];
    parts.into_iter().filter(|part| !part.is_empty()).collect::<Vec<_>>().join("\n")
}

/// Some resources on their own, with every architecture named.
pub fn resources_text(resources: &[Resource]) -> String {
    resources.iter().map(|resource| details::resource(resource, usize::MAX)).collect()
}

impl Usage {
    pub fn run(self, context: &Context) -> Result<()> {
        let usage = homes::usage(&context.dir, &self.users)?;
        context.format.show(&usage, || {
            let mut used: Vec<_> =
                usage.used.iter().map(|(name, count)| (*count, name.to_string())).collect();
            used.extend(usage.unknown.iter().map(|(name, count)| {
                (*count, format!("{name}  (the site has no such {})", name.kind()))
            }));
            used.extend(usage.modulefiles.iter().map(|(path, count)| (*count, printable(path))));
            used.sort_by_key(|(count, _)| std::cmp::Reverse(*count));
            let rows =
                used.into_iter().chain(usage.unused.iter().map(|name| (0, name.to_string())));
            let rows = [output::heading(&["USERS", "KEY"])]
                .into_iter()
                .chain(rows.map(|(count, name)| vec![count.to_string(), name]));
            let users = counted(usage.users, "user");
            let unreadable = counted(usage.unreadable, "unreadable home");
            let mut homes = String::new();
            for (count, kind) in
                [(usage.without_file, "no file"), (usage.with_both_files, "both files")]
            {
                if count > 0 {
                    homes += &format!("{} with {kind}\n", counted(count, "home"));
                }
            }
            format!(
                "{}\n{homes}{users}, {unreadable}; nobody has {}\n",
                output::table("", &rows.collect::<Vec<_>>()),
                counted(usage.unused.len(), "name")
            )
        })
    }
}
