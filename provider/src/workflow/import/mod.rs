//! Imports legacy files, Ansible inventories and modulefile trees into a new or an existing site. Nothing is written
//! unless the resulting site is valid.

mod hosts;
mod products;
mod tree;

use std::{
    collections::BTreeSet,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use serde::Serialize;
use softprov_core::{
    diagnostic::{Findings, Source, counted, listed},
    formats::{
        ansible, database,
        legacy::{self, LegacyFile, Precedence, softenv},
        text,
    },
    model::{Arch, Database, Rules, Target},
};
use softprov_products::declared::Product;
use softprov_system::disk;

use super::init::{refuse_to_overwrite, write_site};
use crate::{
    host::Machine,
    site::{self, NewFile, ROOT_FILE, Site, import, starter},
};

const NOT_VALID: &str = "nothing was imported, since the site would not be valid";

pub struct Import<'a> {
    pub files: &'a [PathBuf],
    pub into: &'a Path,
    pub architectures: &'a [Arch],
    pub overwrite: bool,
}

#[derive(Serialize)]
pub struct Imported {
    /// A summary that counts what was imported.
    pub contents: String,
    /// The paths of the files that were written.
    pub files: Vec<String>,
    /// What logins and hosts will run, each with its key or product.
    pub commands: Vec<String>,
    /// How many hosts were imported.
    pub hosts: usize,
}

/// Everything that the files contain, other than keys and macros.
#[derive(Default)]
struct Gathered {
    rules: Rules,
    targets: BTreeSet<Target>,
    /// The name of each file that has products, with those products.
    products: Vec<(String, Vec<Product>)>,
    inventories: Vec<(ansible::Format, Source)>,
}

/// A legacy file that is still to be read.
struct PendingFile {
    path: PathBuf,
    /// Whether a SoftEnv file's `%databases` names it, which makes it a SoftEnv file too.
    is_included: bool,
}

/// Returns the commands and control scripts that logins and hosts will run, for the user to review.
fn commands_to_review(database: &Database, products: &[&Product]) -> Vec<String> {
    let mut commands: Vec<_> = database
        .commands()
        .map(|(key, command)| format!("{}: {command}", key.map_or("initialize", |key| key)))
        .collect();
    for product in products {
        let of_filesets = product.filesets.iter().flat_map(|fileset| &fileset.scripts.0);
        for (tag, source) in product.scripts.0.iter().chain(of_filesets) {
            commands.push(format!("{}: {tag} {source}", product.name));
        }
    }
    commands
}

/// Gives a site this machine's architecture, and returns how hosts can recognise it.
fn assume_this_machine(rules: &mut Rules, findings: &mut Findings) -> import::Detection {
    let this = Machine::this();
    let arch = this.usual_arch();
    findings
        .warning(format!("the files name no architecture, so the site uses this machine's: {arch}"))
        .help(format!("name yours with --arch A,B, or edit {ROOT_FILE}"));
    rules.architectures.insert(arch);
    import::Detection { os: this.os, machine: this.machine }
}

impl Import<'_> {
    pub fn run(&self, findings: &mut Findings) -> Result<Imported> {
        if let [folder] = self.files
            && disk::is_dir(folder)?
        {
            return self.tree(folder, findings);
        }
        let mut gathered = Gathered::default();
        let (sources, files): (Vec<_>, Vec<_>) =
            self.read(&mut gathered, findings)?.into_iter().unzip();
        let listed_hosts = hosts::read(&gathered.inventories, findings);
        findings.refuse_errors()?;
        let is_softenv = gathered.targets.contains(&Target::SoftEnv);
        let precedence = if is_softenv || gathered.targets.is_empty() {
            Precedence::SoftEnv
        } else {
            Precedence::Soft
        };
        let mut merged = legacy::merge(sources.iter().zip(files).collect(), precedence, findings);
        if is_softenv {
            softenv::settle_pointers(&mut merged, findings);
        }
        let mut database = merged.database();
        if database.entries.is_empty() && gathered.products.is_empty() {
            ensure!(
                !gathered.inventories.is_empty(),
                "there is no key or macro to import: an entry starts with `(name)`"
            );
            if listed_hosts.is_empty() {
                findings
                    .error("there is no host to import")
                    .help("name an Ansible inventory with hosts that are reached over SSH");
                findings.refuse_errors()?;
            }
        }
        gathered
            .rules
            .architectures
            .extend(self.architectures.iter().chain(&database.rules.architectures).cloned());
        database.rules = gathered.rules;

        // A stem is the name, without `.yaml`, of the site's files that come from one legacy file.
        let mut taken = BTreeSet::new();
        let mut stems = Vec::new();
        let mut new = Vec::new();
        for (source, file) in &merged.files {
            let stem = import::stem(&source.name, &mut taken);
            new.extend(import::declared_files(&stem, file));
            stems.push(stem);
        }
        let files: Vec<_> = merged.files.iter().map(|(_, file)| file).collect();
        new.extend(import::auto_file(&files));
        for (name, products) in &gathered.products {
            let stem = import::stem(name, &mut taken);
            new.push(site::products::write::file(&stem, products));
            stems.push(stem);
        }
        let inventory = gathered.inventories.first();
        let hosts_stem = inventory.map(|(_, source)| import::stem(&source.name, &mut taken));
        stems.extend(hosts_stem.clone());
        let products: Vec<_> =
            gathered.products.iter().flat_map(|(_, products)| products).collect();
        let commands = commands_to_review(&database, &products);
        let is_new_site = !disk::is_taken(&self.into.join(ROOT_FILE))?;
        if is_new_site {
            let detection = if database.rules.architectures.is_empty() {
                let detection = assume_this_machine(&mut database.rules, findings);
                // With a `match`, a host of another kind is refused and not given the wrong paths.
                inventory.is_some().then_some(detection)
            } else {
                None
            };
            let has_commands = !commands.is_empty();
            let root = self.root_file(&database.rules, gathered.targets, has_commands, detection);
            new.insert(0, root);
        } else {
            let path = import::architectures_path(&stems[0]);
            // The whole site is validated below, which reports any file that cannot be read.
            let declared = Site::architectures(self.into, &path, &mut Findings::default())?;
            let lacking = &database.rules.architectures - &declared;
            new.extend(import::rules_file(&stems[0], &database.rules));
            if !lacking.is_empty() {
                new.push(import::architectures_file(path, &lacking));
            }
        }

        if is_softenv && !self.site_chooses_user_files() {
            new.push(import::softenv_users_file());
        }

        let mut host_count = 0;
        if let Some(stem) = &hosts_stem {
            // The empty file hides the hosts of an earlier import, which this one replaces.
            new.push(import::hosts_file(stem, &[]));
            let site = Site::load_with(self.into, &new, &mut Findings::default());
            new.pop();
            let site = site.context(NOT_VALID)?;
            let hosts = hosts::new_in(&site, listed_hosts, self.architectures, findings);
            findings.refuse_errors()?;
            host_count = hosts.len();
            new.push(import::hosts_file(stem, &hosts));
        }

        let new: Vec<_> = new.into_iter().map(NewFile::with_schema).collect();
        if !self.overwrite {
            refuse_to_overwrite(
                self.into,
                &new,
                "pass --force to allow that, or choose another folder",
            )?;
        }
        let mut site_findings = Findings::default();
        Site::load_with(self.into, &new, &mut site_findings).context(NOT_VALID)?;
        // A repeated destination has already been reported, at its place in the legacy file.
        findings.extend(site_findings.without(|finding| {
            finding.kind == softprov_core::diagnostic::FindingKind::RepeatedDestination
        }));
        findings.refuse_errors()?;
        let mut contents = Vec::new();
        if !database.entries.is_empty() {
            contents.push(database.describe_counts());
        }
        if !products.is_empty() {
            contents.push(counted(products.len(), "product"));
        }
        if hosts_stem.is_some() {
            contents.push(counted(host_count, "host"));
        }
        let files = write_site(self.into, new)?;
        Ok(Imported { contents: listed(contents), files, commands, hosts: host_count })
    }

    /// Whether the site exists, and has one of the settings that an import from SoftEnv would add.
    fn site_chooses_user_files(&self) -> bool {
        Site::load(self.into, &mut Findings::default()).is_ok_and(|site| {
            site.fleet.user_files.prefer_soft_file || site.fleet.user_files.default_without_file
        })
    }

    /// Returns the `softprov.yaml` of a new site.
    fn root_file(
        &self,
        rules: &Rules,
        mut targets: BTreeSet<Target>,
        has_commands: bool,
        detection: Option<import::Detection>,
    ) -> NewFile {
        // A site that had SoftEnv has no reader for sw.db, which could express little of it.
        if !targets.contains(&Target::SoftEnv) {
            targets.insert(Target::Sw);
        }
        let name = starter::name_for(self.into);
        import::root_file(&name, rules, &targets, has_commands, detection.as_ref())
    }

    /// Reads the files that were named, and those that their `%databases` lines name.
    ///
    /// A SoftEnv file can be parsed only once the architectures of all of them are known. So the
    /// first pass leaves `None` in the place of each, and they are parsed at the end.
    fn read(
        &self,
        gathered: &mut Gathered,
        findings: &mut Findings,
    ) -> Result<Vec<(Source, LegacyFile)>> {
        let named = self.files.iter().rev().cloned();
        let mut pending: Vec<_> =
            named.map(|path| PendingFile { path, is_included: false }).collect();
        let mut read = Vec::new();
        let mut seen = BTreeSet::new();
        while let Some(PendingFile { path, is_included }) = pending.pop() {
            if !seen.insert(path.canonicalize().unwrap_or_else(|_| path.clone())) {
                continue;
            }
            let name = path.to_string_lossy();
            ensure!(!path.is_dir(), "{name} is a folder: import a folder of modulefiles by itself");
            let bytes = disk::read(&path, text::LARGEST)?;
            if bytes.starts_with(database::MAGIC) {
                let database =
                    database::DatabaseFile::open(&bytes[..]).and_then(|reader| reader.read_all());
                let database = database.with_context(|| format!("cannot read {name}"))?;
                gathered.rules = database.rules.clone();
                read.push((Source::new(name, ""), Some(LegacyFile::of(&database))));
                continue;
            }
            let Some(source) = text::decode(&name, bytes, findings) else {
                // It may be an inventory with passwords.
                findings.hide_lines_of(&name);
                continue;
            };
            if let Some(format) = ansible::Format::of(&source.text)
                && !is_included
                && !name.ends_with(".udb")
            {
                findings.hide_lines_of(&name);
                gathered.inventories.push((format, source));
                continue;
            }
            if let Some(products) = products::read(&source, self.into, gathered, findings)? {
                gathered.products.push((source.name, products));
                continue;
            }
            let target = if is_included { Target::SoftEnv } else { legacy::target_of(&source) };
            gathered.targets.insert(target);
            for word in softenv::databases(&source) {
                let included = path.with_file_name(word);
                if disk::is_file(&included)? {
                    pending.push(PendingFile { path: included, is_included: true });
                } else {
                    findings
                        .warning(format!("there is no file {}", included.display()))
                        .at(source.place_of(word))
                        .help("its entries are not imported");
                }
            }
            let file = if target == Target::SoftEnv {
                None
            } else {
                Some(legacy::read(&source, findings))
            };
            // An inventory may be too damaged to be recognised, and still have passwords.
            if source.text.contains("ansible_") {
                findings.hide_lines_of(&name);
            }
            read.push((source, file));
        }
        let of_softenv = read.iter().filter(|(_, file)| file.is_none()).map(|(source, _)| source);
        let named =
            softenv::architectures(of_softenv, self.architectures.iter().cloned().collect());
        if !self.architectures.is_empty() {
            for other in named.iter().filter(|arch| !self.architectures.contains(arch)) {
                findings
                    .warning(format!("the files name `{other}`, which is not among --arch"))
                    .help(format!("it becomes an architecture of the site; if it is misspelt, correct it in {}", listed(read.iter().map(|(source, _)| &source.name))));
            }
        }
        gathered.rules.architectures.extend(named);
        let finish = |(source, file): (Source, Option<LegacyFile>)| {
            let file =
                file.unwrap_or_else(|| softenv::read(&source, &mut gathered.rules, findings));
            (source, file)
        };
        Ok(read.into_iter().map(finish).collect())
    }
}
