//! Installing and configuring. An analysis that changes nothing comes first, and then one
//! transaction loads the files.

use std::{
    collections::{BTreeSet, HashMap, HashSet},
    path::Path,
};

use anyhow::{Context, Result, bail};
use softprov_system::machine;

use super::{
    FilesetState, InstallTarget, OpenContents, Refused, ScriptOutcome, Switch,
    claims::{claims, owned_files},
    patches,
    place::{OwnedFiles, Placer},
    requisites,
    scripts::{has_control, script_holders},
    transaction::Transaction,
};
use crate::packages::{Collection, File, Fileset, HostPath, Id, Kind, Product};

/// How many lines of a `space` control file are read.
const MOST_SPACE_LINES: usize = 1000;

pub struct Installation<'a> {
    /// The catalog as it is now.
    pub installed: &'a Collection,
    /// The software to install, with the final paths of its files.
    pub incoming: Collection,
    /// The installed filesets that it replaces. Their removal scripts do not run.
    pub replaced: BTreeSet<Id>,
    /// The installed filesets that the caller removes next, and that therefore meet no requisite.
    pub leaving: BTreeSet<Id>,
    /// Files that the installer owns although the catalog has lost their records.
    pub unrecorded: Vec<File>,
    pub contents: OpenContents<'a>,
    /// Stop after the analysis.
    pub is_preview: bool,
}

/// A script that was started, and whose effects may have to be undone.
struct StartedScript<'p> {
    product: &'p Product,
    fileset: Option<&'p Fileset>,
    tag: &'static str,
}

impl InstallTarget<'_> {
    /// Installs all of the software or none of it.
    ///
    /// `before_commit` is called when all files are in place. It may still fail the installation,
    /// or return a link to switch together with the commit. With `autorecover=false` a failed
    /// installation is not undone, and its filesets are recorded as corrupt.
    pub fn install(
        &self,
        mut installation: Installation,
        before_commit: impl FnOnce() -> Result<Option<Switch>>,
    ) -> Result<()> {
        requisites::sort(&mut installation.incoming);
        let obsolete = take_obsolete_paths(&mut installation.incoming)?;
        let mut after = self.catalog_after(&installation)?;
        let mut owned = owned_files(installation.installed);
        owned.extend(installation.unrecorded.drain(..).map(|file| (file.path.clone(), file)));
        self.own_obsolete_files(obsolete, &after, &mut owned)?;
        self.analyse(&installation, &after, &owned)?;
        if installation.is_preview {
            return Ok(());
        }

        let incoming = &installation.incoming;
        after.set_state_of(incoming, FilesetState::Transient);
        let mut started = Vec::new();
        let mut keeps_files = false;
        let result = self.transaction(owned, after, |transaction| {
            let load_and_commit = || {
                for product in &incoming.products {
                    self.load_product(transaction, &installation, product, &mut started)?;
                }
                let switch = before_commit()?;
                transaction.records.set_state_of(incoming, FilesetState::Installed);
                transaction.commit(switch)
            };
            let result = load_and_commit();
            keeps_files = result.is_ok() || !self.options.is("autorecover");
            if !keeps_files {
                // `unpostinstall` runs while the new files are still there.
                self.run_undo_scripts(&started, "postinstall");
            } else if result.is_err() {
                transaction.records.set_state_of(incoming, FilesetState::Corrupt);
                transaction.commit(None)?;
            }
            result
        });
        if !keeps_files {
            // `unpreinstall` runs when the old files are back.
            self.run_undo_scripts(&started, "preinstall");
        }
        result
    }

    /// Makes the installer the owner of what is at these paths. The commit then removes it like
    /// any file that an update no longer has. A path that some fileset still lists is left alone.
    fn own_obsolete_files(
        &self,
        paths: Vec<HostPath>,
        after: &Collection,
        owned: &mut OwnedFiles,
    ) -> Result<()> {
        for path in paths {
            let status = self.tree.status(&path).with_context(|| format!("cannot read {path}"))?;
            let Some(status) = status else { continue };
            if let Some((id, ..)) = after
                .filesets()
                .find(|(.., fileset)| fileset.files.iter().any(|file| file.path == path))
            {
                self.warn(format!("{path} is not removed, since it belongs to {}", after.spec(id)));
            } else {
                owned.insert(path.clone(), File::new(path, status.kind.unwrap_or(Kind::File)));
            }
        }
        Ok(())
    }

    /// Runs the counterpart of each started script with this tag, the latest first.
    fn run_undo_scripts(&self, started: &[StartedScript], tag: &str) {
        for script in started.iter().rev().filter(|script| script.tag == tag) {
            self.scripts.run_and_report(script.product, script.fileset, &format!("un{tag}"));
        }
    }

    /// Whether software is configured right after it is installed. Under an alternate root, that is
    /// left to the hosts that use the root.
    pub fn configures_on_install(&self) -> bool {
        self.tree.top == Path::new("/") && !self.options.is("defer_configure")
    }

    /// Returns the catalog as it will be if the installation succeeds.
    fn catalog_after(&self, installation: &Installation) -> Result<Collection> {
        let Installation { installed, incoming, replaced, .. } = installation;
        let mut new_records = incoming.clone();
        new_records.mark_newly_installed(machine::now());
        let mut after = Collection::clone(installed);
        after.retain(|id| !replaced.contains(&id));
        after.merge(new_records);
        for (_, product, fileset) in incoming.filesets() {
            if !product.is_patch(fileset) {
                continue;
            }
            let earlier_record = installed
                .find(product, fileset)
                .map(|id| installed.fileset(id).1)
                .filter(|record| record.is_installed_patch());
            let id =
                after.find(product, fileset).context("a patch is in the distribution twice")?;
            patches::record_as_applied(&mut after, id, earlier_record)?;
            if !self.options.is("patch_save_files")
                || earlier_record.is_some_and(Fileset::is_committed)
            {
                patches::commit(&mut after, id);
            }
        }
        Ok(after)
    }

    /// Checks the filesets, their requisites, their paths and the disk space, and then runs the
    /// `checkinstall` scripts.
    fn analyse(
        &self,
        installation: &Installation,
        after: &Collection,
        owned: &OwnedFiles,
    ) -> Result<()> {
        let Installation { installed, incoming, leaving, .. } = installation;
        Refused::if_any(reasons_to_refuse(after, &after.find_all(incoming)))?;
        let leaving = leaving
            .iter()
            .map(|id| installed.fileset(*id))
            .filter_map(|(product, fileset)| after.find(product, fileset))
            .collect();
        self.enforce("enforce_dependencies", requisites::newly_unmet(installed, after, &leaving))?;

        let placer = Placer { examiner: self.examiner(), owned };
        let mut space = Vec::new();
        for product in &incoming.products {
            space.extend(self.space_for_files(&placer, product)?);
            space.extend(declared_space(product));
        }
        for shortage in placer.space_shortages(space)? {
            // This is not a refusal, because a full disk says nothing about the software.
            if self.options.is("enforce_dsa") {
                bail!(shortage);
            }
            self.warn(shortage);
        }
        for product in &incoming.products {
            for holder in script_holders(product) {
                self.scripts.run(product, holder, "checkinstall")?;
            }
        }
        Ok(())
    }

    /// Returns the bytes that the product needs beneath each folder, or refuses if its files cannot
    /// be put in place.
    fn space_for_files(&self, placer: &Placer, product: &Product) -> Result<Vec<(HostPath, u64)>> {
        let by_path: HashMap<_, _> = product.files().map(|file| (&file.path, file)).collect();
        let files: Vec<File> = by_path.into_values().cloned().collect();
        let refusal = match placer.plan(&files) {
            Ok(placement) => return Ok(placement.space.into_iter().collect()),
            Err(refusal) => refusal,
        };
        // A `preinstall` script may clear the way or add a missing owner, and loading plans again.
        let has_preinstall =
            script_holders(product).any(|holder| has_control(product, holder, "preinstall"));
        let is_allowed = |file: &File| file.kind == Kind::Directory || self.tree.allows(&file.path);
        if !has_preinstall || !files.iter().all(is_allowed) {
            return Err(refusal);
        }
        let estimate =
            |file: File| (file.path.parent().unwrap_or(file.path), file.sums.size.unwrap_or(0));
        Ok(files.into_iter().map(estimate).collect())
    }

    /// Runs the product's `preinstall` scripts, loads its files, and runs its `postinstall` scripts.
    fn load_product<'p>(
        &self,
        transaction: &mut Transaction,
        installation: &Installation,
        product: &'p Product,
        started: &mut Vec<StartedScript<'p>>,
    ) -> Result<()> {
        let mut run_script = |transaction: &mut Transaction, fileset, tag| {
            if has_control(product, fileset, tag) {
                started.push(StartedScript { product, fileset, tag });
            }
            transaction.run_script(product, fileset, tag)
        };
        for holder in script_holders(product) {
            run_script(transaction, holder, "preinstall")?;
        }
        let (patches, ordinary): (Vec<_>, Vec<_>) =
            product.filesets.iter().partition(|fileset| product.is_patch(fileset));
        if !ordinary.is_empty() {
            self.load_filesets(transaction, installation, product, &ordinary)?;
        }
        // Each patch is loaded by itself, because it must save what the previous one has left.
        for patch in patches {
            self.load_filesets(transaction, installation, product, &[patch])?;
        }
        for fileset in &product.filesets {
            run_script(transaction, Some(fileset), "postinstall")?;
        }
        run_script(transaction, None, "postinstall")
    }

    /// Loads either one patch, or one or more ordinary filesets.
    fn load_filesets(
        &self,
        transaction: &mut Transaction,
        installation: &Installation,
        product: &Product,
        filesets: &[&Fileset],
    ) -> Result<()> {
        let records = &mut transaction.records;
        let ids: BTreeSet<_> =
            filesets.iter().filter_map(|fileset| records.find(product, fileset)).collect();
        let files = filesets.iter().flat_map(|fileset| &fileset.files);
        let mut sources: HashMap<_, _> = files.map(|file| (&file.path, file)).collect();
        if product.is_patch(filesets[0])
            && let Some(&patch) = ids.first()
        {
            // A patch that is installed again must not overwrite those that came after it.
            let covered = paths_of_later_patches(records, patch, installation.installed);
            sources.retain(|path, _| !covered.contains(*path));
            self.save_files_beneath(records, patch)?;
        }
        transaction
            .load(|id, file| ids.contains(&id) && sources.contains_key(&file.path), &|file| {
                (installation.contents)(sources[&file.path])
            })
    }

    /// Saves the contents that a patch is about to replace, so that it can be rolled back.
    fn save_files_beneath(&self, records: &mut Collection, patch: Id) -> Result<()> {
        let patch = records.fileset(patch).1;
        if patch.is_committed() {
            return Ok(());
        }
        let sequence = patch.patch_sequence();
        let paths: HashSet<_> = patch.files.iter().map(|file| &file.path).collect();
        let beneath = claims(records, |id, file| {
            paths.contains(&file.path) && records.fileset(id).1.patch_sequence() < sequence
        });
        let positions: Vec<_> = beneath
            .into_values()
            .filter(|claim| claim.file.kind == Kind::File)
            .map(|claim| (claim.fileset, claim.index))
            .collect();
        for (id, index) in positions {
            patches::save(&self.catalog, &self.tree, &mut records.fileset_mut(id).files[index])?;
        }
        Ok(())
    }

    /// Runs the `configure` scripts, and records the products whose scripts succeeded as configured.
    pub fn configure(&self, software: &Collection) -> Result<ScriptOutcome> {
        let products = in_requisite_order(software).into_iter();
        self.advance_state(products, FilesetState::Configured, |product| {
            script_holders(product).all(|holder| {
                self.scripts.run_and_report(product, holder, "configure").is_success()
            })
        })
    }

    /// The reverse of [`Self::configure`].
    pub fn unconfigure(&self, software: &Collection) -> Result<ScriptOutcome> {
        let products = in_requisite_order(software).into_iter().rev();
        self.advance_state(products, FilesetState::Installed, |product| {
            script_holders(product).rev().all(|holder| {
                self.scripts.run_and_report(product, holder, "unconfigure").is_success()
            })
        })
    }

    /// Runs each product's scripts, and records the state for those whose scripts succeed.
    fn advance_state(
        &self,
        products: impl Iterator<Item = Product>,
        state: FilesetState,
        scripts_succeed: impl Fn(&Product) -> bool,
    ) -> Result<ScriptOutcome> {
        let mut outcome = ScriptOutcome::Succeeded;
        let mut done = Collection::default();
        for product in products {
            if scripts_succeed(&product) {
                done.products.push(product);
            } else {
                outcome = ScriptOutcome::Failed;
            }
        }
        // The catalog is read only now, because the scripts may have changed it.
        let mut installed = self.catalog.read()?;
        installed.set_state_of(&done, state);
        self.record(installed)?;
        Ok(outcome)
    }
}

/// Takes the records of type `x` out of the software, and returns their paths.
fn take_obsolete_paths(software: &mut Collection) -> Result<Vec<HostPath>> {
    let is_obsolete = |file: &File| file.kind == Kind::Obsolete;
    let patches = software.filesets().filter(|(_, product, fileset)| {
        product.is_patch(fileset) && fileset.files.iter().any(is_obsolete)
    });
    let reason = |id| {
        format!("{} removes a file, which rolling the patch back could not undo", software.spec(id))
    };
    Refused::if_any(patches.map(|(id, ..)| reason(id)).collect())?;
    let mut paths = Vec::new();
    for fileset in software.products.iter_mut().flat_map(|product| &mut product.filesets) {
        paths.extend(fileset.files.extract_if(.., |file| is_obsolete(file)).map(|file| file.path));
    }
    Ok(paths)
}

fn in_requisite_order(software: &Collection) -> Vec<Product> {
    let mut software = software.clone();
    requisites::sort(&mut software);
    software.products
}

/// Returns the paths of a patch that a later patch, which is already installed, also has.
fn paths_of_later_patches(
    records: &Collection,
    patch: Id,
    installed: &Collection,
) -> HashSet<HostPath> {
    let patch = records.fileset(patch).1;
    let sequence = patch.patch_sequence();
    let paths: HashSet<_> = patch.files.iter().map(|file| &file.path).collect();
    let is_later_and_installed = |id: Id| {
        let (product, fileset) = records.fileset(id);
        fileset.patch_sequence() > sequence && installed.find(product, fileset).is_some()
    };
    claims(records, |id, file| paths.contains(&file.path) && is_later_and_installed(id))
        .into_keys()
        .cloned()
        .collect()
}

/// Returns the extra space that the product asks for in its `space` control files, whose lines
/// have a path and a number of bytes.
fn declared_space(product: &Product) -> Vec<(HostPath, u64)> {
    let mut space = Vec::new();
    for control in product.all_controls().filter(|control| control.tag() == "space") {
        let text = String::from_utf8_lossy(&control.bytes);
        let lines = text.lines().filter_map(|line| line.trim().split_once(char::is_whitespace));
        for (path, bytes) in lines.take(MOST_SPACE_LINES) {
            if let (Ok(path), Ok(bytes)) = (path.parse(), bytes.trim().parse()) {
                space.push((path, bytes));
            }
        }
    }
    space
}

/// Returns what the records alone show to be wrong with the `incoming` filesets of `after`.
fn reasons_to_refuse(after: &Collection, incoming: &BTreeSet<Id>) -> Vec<String> {
    let base_product = |id: Id| patches::applied_to(after, id).unwrap_or(id).0;
    let clashes = after.clashes(incoming, Fileset::patch_sequence, base_product);
    let mut reasons: Vec<_> = clashes.into_iter().map(|(_, reason)| reason).collect();
    for (product, fileset) in incoming.iter().map(|id| after.fileset(*id)) {
        if fileset.attributes.is("is_kernel") || fileset.attributes.is("is_reboot") {
            reasons.push(format!(
                "{}: softprov does not build kernels or reboot hosts",
                product.spec(Some(fileset))
            ));
        }
        for file in &fileset.files {
            let compression = file.other.get("compression_state");
            if file.other.has(File::LACKS) {
                reasons.push(format!("{}: {}", file.path, file.other.get(File::LACKS)));
            } else if !["", "uncompressed", "not_compressible"].contains(&compression) {
                reasons.push(format!("{}: softprov does not install compressed files", file.path));
            }
        }
        for control in product.controls.iter().chain(&fileset.controls) {
            if control.attributes.has(File::LACKS) {
                reasons.push(format!("the release lacks the {} script", control.tag()));
            }
        }
    }
    reasons
}
