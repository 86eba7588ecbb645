//! What happens on a host: install, check, switch. Push and pull share this one installer.

mod check;
mod install;
pub mod login;
mod root;
mod unpack;
mod whatami;

pub use install::{Offer, install};
pub use root::{DEFAULT_ROOT, Root};
pub use whatami::Machine;
