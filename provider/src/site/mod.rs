//! Loads a site: reads its YAML files and validates them into the model, with every finding in one run.

mod access;
mod checks;
mod entries;
mod file;
mod files;
mod hosts;
pub mod import;
mod key;
pub mod known_hosts;
mod links;
mod lint;
mod matching;
pub mod modules;
pub mod products;
pub mod scan;
mod settings;
mod stages;
pub mod starter;
mod trees;
mod validator;

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    path::Path,
};

pub use access::Access;
use anyhow::Result;
pub use files::{AUTO_FILE, NewFile, ROOT_FILE, SCHEMA_FILE};
pub use hosts::MOST_HOSTS;
use softprov_core::{
    diagnostic::{Findings, Place, Source},
    model::{Arch, Check, Database, Fleet, Name, Notify, Span, Stage, Target},
};
use softprov_products::declared::{Deliveries, Product};
pub use trees::TreeSource;
use trees::TreeSources;
use validator::{Position, Validator};

pub struct Site {
    pub access: Access,
    pub head_lifetime: Span,
    pub notify: Option<Notify>,
    pub targets: BTreeSet<Target>,
    pub database: Database,
    pub checks: BTreeMap<String, Check>,
    pub products: Vec<Product>,
    /// Each file and script has its `source`, but no checksum yet.
    pub deliveries: Deliveries,
    pub trees: TreeSources,
    pub fleet: Fleet,
    /// The stages as planned: none of them has a release.
    pub stages: Vec<Stage>,
    sources: Vec<Source>,
    /// Where each key and macro is defined.
    definitions: HashMap<Name, Position>,
    /// Where each architecture is declared.
    architectures: HashMap<String, Position>,
}

impl Site {
    /// Warnings go to `findings`. If there is any error, all findings are returned as the error.
    pub fn load(dir: &Path, findings: &mut Findings) -> Result<Self> {
        Self::load_with(dir, &[], findings)
    }

    /// Loads the site as it would be once the `new` files were written.
    pub fn load_with(dir: &Path, new: &[NewFile], findings: &mut Findings) -> Result<Self> {
        Self::read(&[dir], new, findings)
    }

    /// Loads a copy of a site. Product sources that the copy lacks are taken from the `original`.
    pub fn load_copy(dir: &Path, original: &Path, findings: &mut Findings) -> Result<Self> {
        Self::read(&[dir, original], &[], findings)
    }

    fn read(folders: &[&Path], new: &[NewFile], findings: &mut Findings) -> Result<Self> {
        let dir = folders[0];
        let files = files::read(dir, new, findings)?;
        let mut validator = Validator::new(&files, findings);
        let access = access::validate(&mut validator);
        let settings = settings::validate(&mut validator);
        let products = products::validate(&mut validator, &settings.rules.architectures, folders);
        let (database, definitions) = entries::validate(&mut validator, settings.rules, &products);
        let trees = trees::validate(&mut validator, &database.rules.architectures, folders);
        let plan = stages::validate(&mut validator);
        let checks = checks::validate(&mut validator, &database);
        let known = known_hosts::KnownHosts::read(&mut validator, dir);
        let hosts = hosts::validate(
            &mut validator,
            &plan,
            &known,
            &database.rules,
            &settings.matches,
            &products.deliveries,
        );
        let takes_certificates = hosts.values().any(|host| !host.authorities.is_empty());
        let fleet = Fleet {
            revoked: if takes_certificates { known.revoked } else { Vec::new() },
            matches: settings.matches,
            legacy_hook: settings.legacy_hook,
            user_files: settings.user_files,
            hosts,
        };
        plan.warn_of_gates_that_cannot_pass(&mut validator, &fleet);
        plan.warn_of_unused_exclusions(&mut validator, &fleet);
        let stages = plan.into_stages();
        let declared = validator.all_entries(|file| &file.architectures);
        let architectures = declared
            .filter_map(|(word, _)| Some((word.text().to_owned(), word.position()?)))
            .collect();
        findings.refuse_errors()?;
        Ok(Self {
            access: access.expect("a missing name is an error"),
            head_lifetime: settings.head_lifetime,
            notify: settings.notify,
            targets: settings.targets,
            database,
            checks,
            products: products.declared,
            deliveries: products.deliveries,
            trees,
            fleet,
            stages,
            sources: files.read.into_iter().map(|file| file.source).collect(),
            definitions,
            architectures,
        })
    }

    /// The architectures that a site declares outside one file, even if it is not valid. If another
    /// file cannot be read or parsed, the answer may be incomplete, and `findings` gets the errors.
    pub fn architectures(
        dir: &Path,
        except_in: &str,
        findings: &mut Findings,
    ) -> Result<BTreeSet<Arch>> {
        // That file is about to be replaced, so it does not matter what state it is in.
        let stand_in = NewFile { path: except_in.into(), text: "keys: {}\n".into() };
        let mut own = Findings::default();
        let files = files::read_without_modules(dir, &[stand_in], &mut own)?;
        if !files.complete {
            findings.extend(own);
        }
        let declared = files.read.iter().flat_map(|file| &file.document.architectures.0);
        Ok(declared.filter_map(|(name, _)| name.value.parse().ok()).collect())
    }

    /// Where a key or macro is defined.
    pub fn place_of(&self, name: &Name) -> Option<Place> {
        let Position { file, offset } = *self.definitions.get(name)?;
        Some(self.sources[file].place(offset, name.trim_start_matches('@').len()))
    }
}
