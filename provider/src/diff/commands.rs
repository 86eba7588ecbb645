//! Which commands appear, vanish or become another file when a PATH changes.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use schemars::JsonSchema;
use serde::Serialize;
use softprov_core::model::{Arch, Value};

use super::{Edit, variables};

/// The programs of a directory by name. Each has its device and inode numbers, so that two links
/// to one file count as the same program.
pub type Listing = Arc<BTreeMap<String, (u64, u64)>>;

/// Lists the programs in a host's directories.
pub trait Programs: Sync {
    fn in_directory(&self, directory: &str) -> Listing;
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, JsonSchema)]
pub struct CommandChange {
    /// The directories in which they are found; None where they are not.
    pub before: Option<String>,
    pub after: Option<String>,
    pub names: Vec<String>,
}

impl CommandChange {
    /// What happens to the commands, as the end of a sentence that starts with their names.
    pub fn predicate(&self) -> String {
        let (come, are) = if self.names.len() == 1 { ("comes", "is") } else { ("come", "are") };
        match (&self.before, &self.after) {
            (Some(before), Some(after)) => format!("now {come} from {after} (was {before})"),
            (Some(before), None) => format!("{are} no longer found (was {before})"),
            (None, after) => format!("{are} new, from {}", after.as_deref().unwrap_or_default()),
        }
    }
}

/// Returns the commands that two values of PATH find differently, grouped by their directories.
/// Directories that are relative, or that depend on the login, are skipped.
pub fn compare(
    programs: &dyn Programs,
    arch: &Arch,
    before: Option<&Value>,
    after: Option<&Value>,
) -> Vec<CommandChange> {
    let before = absolute_directories(before, arch);
    let after = absolute_directories(after, arch);
    let listing =
        |directory: &Value| programs.in_directory(directory.literal().unwrap_or_default());
    let edited = variables::edits(&before, &after).into_iter().map(|edit| match edit {
        Edit::Removed { element } | Edit::Added { element, .. } | Edit::Moved { element, .. } => {
            listing(&element)
        }
    });
    let edited: Vec<_> = edited.collect();
    let paths = [&before, &after].map(|path| {
        path.iter().map(|directory| (directory, listing(directory))).collect::<Vec<_>>()
    });
    // Only a command in a directory that was added, removed or moved can be found differently.
    let candidates: BTreeSet<_> = edited.iter().flat_map(|listing| listing.keys()).collect();
    let mut by_directories: BTreeMap<_, Vec<String>> = BTreeMap::new();
    for name in candidates {
        let [was, is] = paths.each_ref().map(|path| {
            path.iter().find_map(|(directory, listing)| Some((*directory, listing.get(name)?)))
        });
        if was.map(|(_, file)| file) != is.map(|(_, file)| file) {
            let [was, is] =
                [was, is].map(|found| found.and_then(|(directory, _)| directory.literal()));
            by_directories.entry((was, is)).or_default().push(name.clone());
        }
    }
    let mut changes: Vec<_> = by_directories
        .into_iter()
        .map(|((was, is), names)| CommandChange {
            before: was.map(Into::into),
            after: is.map(Into::into),
            names,
        })
        .collect();
    // Commands that become another file come before those that appear or vanish.
    changes.sort_by_key(|change| change.before.is_none() || change.after.is_none());
    changes
}

fn absolute_directories(path: Option<&Value>, arch: &Arch) -> Vec<Value> {
    let Some(path) = path else { return Vec::new() };
    path.with_known(|name| (&**name == "ARCH").then(|| Value::text(arch)))
        .elements(':')
        .filter(|directory| directory.literal().is_some_and(|text| text.starts_with('/')))
        .collect()
}
