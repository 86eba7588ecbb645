//! What happens on a host: install, check, switch. Push and pull share this one installer.

mod check;
mod install;
mod root;
mod unpack;
mod whatami;

pub use install::{Offer, install};
pub use whatami::Machine;
