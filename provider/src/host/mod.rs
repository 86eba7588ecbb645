//! What happens on a host: install, check, switch. Push and pull share this one installer.

pub mod check;
mod configuration;
mod deliver;
mod install;
pub mod login;
mod root;
mod site_checks;
mod take;
mod unpack;
mod whatami;

pub use install::{Offer, install};
pub use root::{CURRENT, Root, State};
pub use take::take;
pub use unpack::TRIGGERS;
pub use whatami::Machine;
