//! What the commands do: gather facts, ask the pure parts, carry out.

mod author;
mod built;
mod checkout;
pub mod contents;
mod git;
pub mod history;
pub mod homes;
pub mod import;
pub mod init;
pub mod legacy_tools;
mod notify;
mod operation;
pub mod pipeline;
pub mod plan;
pub mod preview;
mod published;
pub mod repair;
pub mod review;
pub mod trees;
mod undoing;
pub mod xdsa;

pub use author::Terms;
pub use checkout::Checkout;
pub use operation::{Ending, Event, Operation, Progress, RollbackPreview};
