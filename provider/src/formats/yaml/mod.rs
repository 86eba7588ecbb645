//! YAML, behind one module: read with every fault and its place, and written for people to keep.

mod shape;
mod tree;
mod write;

use serde::de::DeserializeOwned;

use crate::diagnostic::{Findings, Source};
pub use write::{Writer, scalar};

/// Reads all that has the right shape and reports the rest. Nothing comes back if the text is not YAML.
pub fn read<T: DeserializeOwned>(source: &Source, findings: &mut Findings) -> Option<T> {
    let mended;
    let tree = match tree::parse(source, &source.text, findings) {
        Err(tree::Stop::UnquotedMacro) => {
            mended = tree::mend_unquoted_macros(&source.text);
            tree::parse(source, &mended, findings)
        }
        other => other,
    };
    shape::deserialize(&tree.ok()?, source, findings)
}
