//! From keys to variables to a shell's script. This is the one resolver.

mod combine;
mod script;
mod select;

pub use combine::Environment;
pub use script::Shell;
pub use select::{Statement, select, select_or_default};
