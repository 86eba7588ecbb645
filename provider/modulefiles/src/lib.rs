//! Modulefiles: those that softprov writes for a site's keys, and a site's own trees of them.
//!
//! A site's own tree is carried as it is, in one file of the release ([`Tree`]). [`Forest`] knows
//! what the modulefiles of an architecture's trees are called and which are the defaults, without
//! running any. [`Sandbox`] finds out what loading one does, and [`LoadGraph`] which others that
//! brings. [`TreeFacts`] is the part of that which hosts need for their trials.
//!
//! This crate is internal to softprov, and its interface may change in any release.

mod facts;
mod forest;
pub mod generated;
mod loads;
mod rc;
mod relocate;
mod sandbox;
pub mod stand_in;
mod tree;
pub mod user_files;
mod version;

pub use facts::{FileFacts, ForestFacts, TreeFacts};
pub use forest::{
    Forest, Language, Modulefile, Openings, Placed, Trees, trees_on, unpack_trees,
    without_extension,
};
pub use loads::{Load, LoadGraph};
pub use relocate::{Move, is_plain_path};
pub use sandbox::{Condition, Effect, Evaluation, Operation, Sandbox, Verb};
pub use tree::{Node, Tree};
