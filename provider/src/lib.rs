//! Software environments for fleets of Unix hosts.
//!
//! The interface is the command line, the site's YAML and the JSON that commands print. This crate
//! offers no other: its one function runs the `softprov` command.

// Each row imports only from the rows below it.
mod cli;

mod workflow;

mod agent;
mod push;
mod serve;

mod host;

mod store;

mod diff;

mod rollout;

mod release;

mod catalog;
mod site;

mod formats;

mod environment;

mod diagnostic;
mod disk;
mod limited;
mod model;
mod parallel;

#[cfg(test)]
mod arbitrary;

pub use cli::main;
