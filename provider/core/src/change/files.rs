//! Changes that belong to no key: the site's checks, and the files that hosts get.

use std::collections::{BTreeMap, BTreeSet};

use super::{Version, differing};
use crate::model::{Arch, Check, Manifest};

pub fn checks_differ(before: Version, after: Version, arch: &Arch) -> bool {
    let checks = |version: Version| -> Vec<_> {
        let applying = version.manifest.checks.values().filter(|check| check.is_for(arch));
        applying
            .map(|Check { run, keys, timeout: _, architectures: _ }| (run.clone(), keys.clone()))
            .collect()
    };
    checks(before) != checks(after)
}

/// Whether hosts get other files, for a reason that the keys do not show.
///
/// Most files are written from the database, and hold descriptions and other architectures too. So
/// their contents count only when the database is the same, as after an upgrade of softprov.
pub fn files_differ(before: Version, after: Version, arch: &Arch) -> bool {
    if before.manifest.trees.get(arch) != after.manifest.trees.get(arch) {
        return true;
    }
    let before = before.manifest.files_on(arch);
    let after = after.manifest.files_on(arch);
    // A folder of modulefiles counts as one file.
    let top_level = |files: &BTreeMap<&str, _>| -> BTreeSet<String> {
        let top: BTreeSet<_> = files.keys().filter_map(|path| path.split('/').next()).collect();
        top.into_iter().map(str::to_owned).collect()
    };
    let has_same_database = before.get(Manifest::DATABASE) == after.get(Manifest::DATABASE);
    // A UDB file describes a product on every architecture, and no login reads it.
    let counts = |path: &str| {
        path == Manifest::PRODUCTS
            || Manifest::tree_in(path).is_some()
            || (has_same_database && !path.ends_with(".udb"))
    };
    top_level(&before) != top_level(&after)
        || differing(&before, &after).any(|(path, ..)| counts(path))
}

/// The names of the products that hosts get in another state.
pub fn changed_products<'a>(
    before: Version<'a>,
    after: Version<'a>,
    arch: &Arch,
) -> BTreeSet<&'a str> {
    let before = before.products.get(arch);
    let after = after.products.get(arch).into_iter().flatten();
    let changed =
        after.filter(|(name, digest)| before.and_then(|all| all.get(*name)) != Some(digest));
    changed.map(|(name, _)| name.as_str()).collect()
}
