//! From keys to variables to a shell's script. This is the one resolver.

mod combine;
mod decide;
mod directories;
mod script;
mod select;
mod selection;

pub use combine::{Environment, LONGEST_VARIABLE, Variable};
pub use decide::{Decisions, Test};
pub use directories::{is_relative, is_system};
pub use select::Selector;
pub use selection::{Capture, Contribution, Notice, Rank, Selection, Statement};
