//! Compiles a site into the files of its release, which are the same bytes on every machine.

#[cfg(test)]
mod change_tests;
pub mod search;
pub mod support_page;

use std::{
    collections::{BTreeMap, BTreeSet},
    path::PathBuf,
};

use softprov_core::{
    change::ProductDigests,
    diagnostic::{Findings, counted},
    formats::{
        database,
        legacy::{Expressible, Omission, Omissions, softenv, software_env, sw},
    },
    model::{
        Arch, Blob, Body, Database, Digest, Manifest, Origin, ReleasePath, Stored, Target, TreeName,
    },
};
use softprov_modulefiles::Trees;
use softprov_products::{
    declared::{self, Deliveries},
    lfs, udb,
    xdsa::definitions::{self, Depth},
};
use softprov_system::parallel;

use crate::site::Site;

pub struct Release {
    pub digest: Digest,
    pub manifest: Manifest,
    pub files: BTreeMap<ReleasePath, Vec<u8>>,
    pub contents: Contents,
    pub product_digests: ProductDigests,
}

impl Release {
    pub fn new(
        manifest: Manifest,
        files: BTreeMap<ReleasePath, Vec<u8>>,
        contents: Contents,
    ) -> Self {
        let digest = Digest::of(manifest.to_bytes());
        let product_digests = declared::digests(&contents.deliveries);
        Self { digest, manifest, files, contents, product_digests }
    }

    /// The digest and the contents of each file.
    pub fn blobs(&self) -> impl Iterator<Item = (Digest, &[u8])> {
        self.files.iter().map(|(path, bytes)| (self.manifest.files[path].digest, &bytes[..]))
    }
}

/// How many keys, macros and modulefile trees there are, in words. A tree's name may be repeated.
pub fn describe_counts<'a>(
    database: &Database,
    trees: impl Iterator<Item = &'a TreeName>,
) -> String {
    let trees = BTreeSet::from_iter(trees).len();
    let mut counts = Vec::new();
    if !database.entries.is_empty() || trees == 0 {
        counts.push(database.describe_counts());
    }
    if trees > 0 {
        counts.push(counted(trees, "modulefile tree"));
    }
    counts.join(", ")
}

/// Reads the modulefile trees among a release's files.
pub fn trees_in(
    manifest: &Manifest,
    files: &BTreeMap<ReleasePath, Vec<u8>>,
) -> anyhow::Result<Trees> {
    softprov_modulefiles::unpack_trees(manifest, None, |arch, name, _| {
        Ok(files[&*Manifest::tree_path(arch, name)].clone().into())
    })
}

/// A site's products and modulefile trees, once their sources have been read.
#[derive(Default)]
pub struct Contents {
    pub trees: Trees,
    pub deliveries: Deliveries,
    /// Where the contents with each digest were read.
    pub sources: BTreeMap<Digest, PathBuf>,
    /// For each architecture, why files cannot be delivered to it.
    pub lacking: BTreeMap<Arch, Vec<String>>,
    /// The sources that are Git LFS pointers, in order. A release that has one can be reviewed,
    /// but not published.
    pub lfs_pointers: Vec<PathBuf>,
}

/// Compiles the release. What a target cannot express is left out of its files, with a warning.
pub fn compile(
    site: &Site,
    contents: Contents,
    targets: &BTreeSet<Target>,
    findings: &mut Findings,
) -> Release {
    if !contents.lfs_pointers.is_empty() {
        let help = format!("{}; until then this release cannot be applied", lfs::REMEDY);
        findings.warning(lfs::describe(&contents.lfs_pointers)).help(help);
    }
    let ((database, mut architectures), written) = parallel::both(
        || (database::write(&site.database), digests_by_architecture(site)),
        || Vec::from_iter(targets.iter().map(|target| write_target(site, *target))),
    );
    let mut files = vec![(Manifest::DATABASE.to_owned(), database)];
    for (arch, products) in &contents.deliveries {
        let index = definitions::write(products, "distribution", Depth::Whole).into_bytes();
        architectures.entry(arch.clone()).and_modify(|digest| {
            *digest = Digest::of([*digest.bytes(), *Digest::of(&index).bytes()].concat())
        });
        files.push((format!("{arch}/{}", Manifest::PRODUCTS), index));
    }
    let mut trees: BTreeMap<_, BTreeMap<_, _>> = BTreeMap::new();
    for (arch, own) in &contents.trees {
        for (name, placed) in own {
            files.push((Manifest::tree_path(arch, name), placed.tree.pack()));
            trees.entry(arch.clone()).or_default().insert(name.clone(), placed.settings.clone());
        }
    }
    let mut omissions: BTreeMap<Omission, Vec<String>> = BTreeMap::new();
    for (target, output) in targets.iter().zip(written) {
        let mut unnamable = Omissions::default();
        for (path, text) in output.files {
            // A suffix can make a name that is within the limit too long.
            if path.parse::<ReleasePath>().is_ok() {
                files.push((path, text.into_bytes()));
            } else {
                unnamable.of_site(&path, "that name is too long for a file of a release");
            }
        }
        for omission in output.omissions.into_iter().chain(unnamable.finish()) {
            omissions.entry(omission).or_default().push(target.to_string());
        }
    }
    for (Omission { name, field, why }, targets) in omissions {
        let of = name
            .as_ref()
            .map(|name| format!(" of the {} `{name}`", name.kind()))
            .unwrap_or_default();
        let plural = if targets.len() > 1 { "s" } else { "" };
        let problem = format!(
            "the target{plural} {} cannot express `{field}`{of}: {why}",
            targets.join(" and ")
        );
        let finding = findings.warning(problem).at(name.and_then(|name| site.place_of(&name)));
        finding.help("only that target is affected; softprov's own files keep it");
    }

    let path = |path: String| path.parse().expect("names and architectures are safe in a path");
    let files: BTreeMap<ReleasePath, _> =
        files.into_iter().map(|(at, bytes)| (path(at), bytes)).collect();
    let manifest = Manifest {
        files: files.iter().map(|(path, bytes)| (path.clone(), Blob::of(bytes))).collect(),
        architectures,
        checks: site.checks.clone(),
        trees,
    };
    Release::new(manifest, files, contents)
}

/// What is written for one target.
struct TargetOutput {
    /// Each file's path in the release, and its text.
    files: Vec<(String, String)>,
    omissions: Vec<Omission>,
}

fn write_target(Site { database, products, access, .. }: &Site, target: Target) -> TargetOutput {
    let architectures = database.rules.architectures.iter();
    match target {
        Target::Sw => {
            let mut expressible = Expressible::new(database);
            let files = Origin::ALL
                .map(|origin| (origin.file().into(), sw::write(&mut expressible, origin)));
            TargetOutput { files: files.into(), omissions: expressible.finish() }
        }
        Target::SoftwareEnv => {
            let mut expressible = Expressible::new(database);
            let file = |arch| {
                (format!("{arch}/software-env.db"), software_env::write(&mut expressible, arch))
            };
            let files = architectures.map(file).collect();
            TargetOutput { files, omissions: expressible.finish() }
        }
        Target::Udb => {
            let filesets = || {
                products.iter().flat_map(|product| {
                    product.filesets.iter().map(move |fileset| (product, fileset))
                })
            };
            let mut files = Vec::new();
            let mut omitted = Omissions::default();
            for (product, fileset) in filesets() {
                let is_unique =
                    filesets().filter(|(_, other)| other.name == fileset.name).count() == 1;
                let name = if is_unique {
                    fileset.name.clone()
                } else {
                    format!("{}.{}", product.name, fileset.name)
                };
                files.push((
                    name + ".udb",
                    udb::write(product, fileset, &database.rules.architectures, &mut omitted),
                ));
            }
            TargetOutput { files, omissions: omitted.finish() }
        }
        Target::SoftEnv => {
            let (text, omissions) = softenv::write(database);
            TargetOutput { files: vec![(softenv::FILE.into(), text)], omissions }
        }
        Target::Html => {
            let page = support_page::write(&access.name, database);
            TargetOutput { files: vec![(support_page::FILE.into(), page)], omissions: Vec::new() }
        }
        Target::Modulefiles => {
            let mut files = Vec::new();
            let mut omitted = Omissions::default();
            for arch in architectures {
                let tree = softprov_modulefiles::generated::write(database, arch, &mut omitted)
                    .into_iter();
                files.extend(tree.map(|(path, text)| {
                    (format!("{arch}/{}/{path}", softprov_modulefiles::generated::FOLDER), text)
                }));
            }
            TargetOutput { files, omissions: omitted.finish() }
        }
    }
}

/// For each architecture, a digest of what logins and checks there use.
///
/// The first release of softprov compares these for `everyArch`; later ones compare the releases
/// themselves. The digests are part of a release's name, so the way that they are made must stay.
fn digests_by_architecture(Site { database, checks, .. }: &Site) -> BTreeMap<Arch, Digest> {
    fn digest(of: impl serde::Serialize) -> [u8; 32] {
        *Digest::of(serde_json::to_vec(&of).expect("the model has text keys")).bytes()
    }
    let rules = &database.rules;
    let start = |arch| {
        let checks = checks
            .iter()
            .filter(|(_, check)| check.is_for(arch))
            .map(|(_, check)| (&check.run, &check.keys));
        digest((
            &rules.accumulate,
            rules.keep_inherited,
            rules.initialize.on(arch),
            checks.collect::<Vec<_>>(),
        ))
        .to_vec()
    };
    // For each architecture, the digests of its settings and of each entry available there, joined.
    let mut seen: Vec<_> = rules.architectures.iter().map(|arch| (arch, start(arch))).collect();
    for (name, entry) in &database.entries {
        let key = match &entry.body {
            Body::Key(key) => key,
            Body::Macro(members) => {
                let of_macro = digest((name, members));
                for (arch, seen) in &mut seen {
                    if entry.is_available(arch) {
                        seen.extend(of_macro);
                    }
                }
                continue;
            }
        };
        let relations = (&key.provides, &key.requires, &key.conflicts, &key.family);
        let of = |arch| {
            let when: Vec<_> =
                key.when_on(arch).map(|when| (&when.condition, &when.section)).collect();
            key.is_available(arch).then(|| digest((name, key.variant(arch), when, relations)))
        };
        // Architectures without a section of their own share one digest, which is made once.
        let mut of_default = None;
        for (arch, seen) in &mut seen {
            let is_special = key.sections.contains_key(*arch) || !key.when.is_empty();
            let own =
                if is_special { of(arch) } else { *of_default.get_or_insert_with(|| of(arch)) };
            seen.extend(own.into_iter().flatten());
        }
    }
    seen.into_iter().map(|(arch, seen)| (arch.clone(), Digest::of(seen))).collect()
}
