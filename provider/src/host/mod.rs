//! What happens on a host: install, try, switch. Push and pull share this one installer.

mod access;
mod check_user;
mod configuration;
mod deliver;
mod install;
mod modulefiles;
mod offer;
mod reserve;
mod state;
mod take;
pub mod trial;
mod unpack;
mod whatami;

pub use install::install;
pub use offer::Offer;
pub use state::State;
pub use take::{Claim, saved_hosts, take};
pub use unpack::TRIGGERS;
pub use whatami::Machine;
