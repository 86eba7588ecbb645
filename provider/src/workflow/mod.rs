//! What the commands do: gather facts, ask the pure parts, carry out.

mod author;
mod checkout;
mod git;
pub mod history;
pub mod homes;
pub mod import;
pub mod init;
pub mod legacy_tools;
mod operation;
pub mod plan;
pub mod preview;
pub mod review;

pub use author::Terms;
pub use checkout::Checkout;
pub use operation::{Operation, Progress, Step};
