//! Products on disk: the one engine that installs, verifies and removes them, the catalog that
//! records them, and the distributions that carry them.
//!
//! Rollouts and the XDSA commands both work through an [`InstallTarget`]. To see how it changes a
//! host safely, read `transaction.rs` and then `journal.rs`.

mod bookkeeping;
mod claims;
mod depot;
mod examine;
mod incoming;
mod install;
mod install_target;
mod installed;
mod journal;
mod layout;
mod medium;
mod modify;
mod owners;
mod packager;
mod patches;
mod place;
mod remove;
mod requisites;
mod scripts;
mod select;
mod sums;
mod target_root;
#[cfg(test)]
mod tests;
mod transaction;
mod verify;

use std::io::Read;

use anyhow::Result;
use softprov_core::diagnostic::listed;

use crate::packages::File;
pub use bookkeeping::{AddedBy, FilesetState, SiteDigest};
pub use depot::{Depot, write_tar};
pub use incoming::{Incoming, for_install};
pub use install::Installation;
pub use install_target::InstallTarget;
pub use installed::CALLERS_CATALOG;
use installed::Catalog;
pub use layout::{LARGEST_CONTROL, detach, export};
pub use medium::Medium;
pub use modify::Modification;
pub use packager::{Links, package, read_psf};
pub use patches::add_applied_patches;
pub use scripts::{RESPONSE, ScriptOutcome, Scripts, set_response};
pub use select::{choose_for_copy, reachable, select, select_filesets, select_present};
pub use sums::Summer;
pub use target_root::TargetRoot;
pub use transaction::Switch;
pub use verify::{Drift, verify_distribution};

/// A function that opens the contents of a regular file, wherever they are kept.
pub type OpenContents<'a> = &'a dyn Fn(&File) -> Result<Box<dyn Read + 'a>>;

/// How serious a message is.
#[derive(Debug, Clone, Copy, PartialEq, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Level {
    Note,
    Warning,
    Error,
}

/// A function that receives each message for the user as soon as it arises.
pub type Tell<'a> = &'a dyn Fn(Level, String);

/// The reasons why the software cannot be installed on the target, or removed from it.
///
/// A rollout counts this error against the release. Any other error, such as a full disk, says
/// nothing about the software.
#[derive(Debug, thiserror::Error)]
#[error("{}", listed(.0))]
pub struct Refused(pub Vec<String>);

impl Refused {
    pub fn because(reason: impl Into<String>) -> Self {
        Self(vec![reason.into()])
    }

    /// Fails with these reasons, if there are any.
    pub fn if_any(reasons: Vec<String>) -> Result<()> {
        if reasons.is_empty() { Ok(()) } else { Err(Self(reasons).into()) }
    }
}
