//! SoftEnv's `softenv.db`: entries with options, and blocks of variables under selectors.

mod blocks;
mod inherited;
mod pointers;
mod read;
mod tokens;
mod variants;
mod word;
mod write;

pub use pointers::settle_pointers;
pub use read::{architectures, databases, read, recognises};
pub use word::decode;
pub use write::write;

pub const FILE: &str = "softenv.db";
/// SoftEnv keeps its architectures elsewhere, so a file that softprov writes has them in a comment.
const ARCHITECTURES: &str = "# Architectures:";

#[cfg(test)]
mod tests;
