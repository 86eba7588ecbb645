//! Where a rollout stands, and how it got there: the head with its hosts' reports, the verdicts of
//! the gates, and the record of earlier changes.

pub mod certificate;
mod changes;
mod hosts;
mod key_history;
mod releases;
mod reports;
mod survey;
mod trees;

pub use changes::{ChangeRecord, changes};
pub use hosts::{HostDetails, HostState};
pub use key_history::{KeyChange, changes_to_key, is_in_a_stage};
pub use releases::{Definition, ReleaseRecord, release_named};
pub use reports::{ClockAhead, Filing};
pub use survey::{Status, Survey};
