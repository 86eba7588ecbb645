//! Writes modulefiles for a site's keys.
//!
//! This crate is internal to softprov, and its interface may change in any release.

mod generated;

pub use generated::{FOLDER, is_ours, write};
