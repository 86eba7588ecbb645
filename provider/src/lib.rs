//! Software environments for fleets of Unix hosts.
//!
//! [`Provider`] does for a program what the `softprov` command does for an operator: it validates a
//! site, shows what a change will do, and rolls it out. To generate a site, serialize the types of
//! the `softprov-schema` crate.
//!
//! The library does not log users in, serve a store or run an agent. Those are jobs of the
//! `softprov` command, which hosts still need.

#![warn(missing_docs)]

// Each module imports only from those below it. A test holds this order.
mod cli;

mod library;

mod workflow;

mod transport;

mod status;

mod host;

mod login;

mod programs;

mod root;

mod store;

mod diff;

mod release;

mod site;

mod network;

mod log;

#[cfg(any(test, fuzzing))]
#[path = "../../testenv/fuzz/parsers.rs"]
#[doc(hidden)]
pub mod fuzz;
#[cfg(test)]
mod sample;

pub use cli::main;
pub use library::{
    ApplyOptions, Change, ChangeKind, ChangeOptions, Diff, DiffOptions, Error, ErrorKind, Finding,
    GateAnswer, HostState, HostStatus, Outcome, PromoteOptions, Provider, RollbackOptions,
    Severity, StageStatus, Status, Validation, Verdict,
};
