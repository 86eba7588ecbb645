//! The XDSA commands whose target is software that is installed on this machine.

use std::{
    collections::{BTreeSet, HashMap},
    path::Path,
};

use anyhow::{Context, Result, bail};
use softprov_core::diagnostic::counted;
use softprov_products::{
    catalog::{
        self, CALLERS_CATALOG, Drift, Incoming, InstallTarget, Installation, Level, Medium,
        RESPONSE, Refused, ScriptOutcome, TargetRoot, select_filesets,
    },
    packages::{Collection, Control, File, Id, Product, Selected},
};
use softprov_system::disk;

use super::{OpenDistribution, STREAM, Task, TaskOutcome, Tool, split_remote};

const CATALOG_OPTION: &str = "installed_software_catalog";

impl Task<'_> {
    /// Opens a root for reading. A control script that works on its caller's root also gets its
    /// caller's catalog, unless it names another.
    pub(super) fn open_target(&self, root: &Path) -> Result<InstallTarget<'_>> {
        let tree = TargetRoot::open(root)?;
        let is_callers_root =
            std::env::var_os("SW_ROOT_DIRECTORY").is_some_and(|root| Path::new(&root) == tree.top);
        let names_catalog = self.options.explicit().any(|(option, _)| option == CATALOG_OPTION);
        let catalog = match std::env::var_os(CALLERS_CATALOG) {
            Some(path) if is_callers_root && !names_catalog => path.into(),
            _ => tree
                .real_path(&self.options.get(CATALOG_OPTION).parse()?)
                .context("cannot reach the catalog")?,
        };
        InstallTarget::open(tree, &catalog, &self.options, self.tell)
    }

    pub(super) fn run_on_installed(&self, root: &Path) -> Result<TaskOutcome> {
        let mut preview_root = None;
        if self.tool == Tool::Install && !disk::exists(root)? {
            // A mistyped source or selection should not leave a new folder behind.
            catalog::reachable(&self.source()?.software, &self.specs)?;
            if self.is_preview {
                preview_root = Some(tempfile::tempdir()?);
            } else {
                disk::create_public_dir(root)?;
            }
        }
        let target = self.open_target(preview_root.as_ref().map_or(root, |empty| empty.path()))?;
        let only_reads = self.is_preview || (self.tool == Tool::Verify && !self.fixes);
        let target = if only_reads { target } else { target.locked()? };
        let mut installed = target.catalog.read()?;
        match self.tool {
            Tool::Install => self.install(&target, &installed),
            Tool::Remove => self.remove(&target, &installed),
            Tool::Verify => self.verify(&target, installed),
            Tool::Modify => {
                self.modify(&mut installed, Some(&target.tree), target.catalog.is_in_script())?;
                if !self.is_preview {
                    target.record(installed)?;
                }
                Ok(TaskOutcome::Succeeded)
            }
            _ => self.configure_or_ask(&target, installed),
        }
    }

    fn install(&self, target: &InstallTarget, installed: &Collection) -> Result<TaskOutcome> {
        let source = self.source()?;
        let Incoming { mut software, replaced } = catalog::for_install(
            &source.software,
            &self.specs,
            installed,
            &self.options,
            self.tell,
        )?;
        if software.products.is_empty() {
            return Ok(TaskOutcome::Succeeded);
        }
        self.warn_if_managed(installed, &replaced);
        self.add_responses(&mut software, &target.scripts)?;
        let source_name = self.source_name();
        if source_name != STREAM
            && split_remote(source_name).is_none()
            && let Ok(path) = Path::new(source_name).canonicalize()
        {
            for product in &mut software.products {
                product.set_install_source(&path);
            }
        }
        let installation = Installation {
            installed,
            incoming: software.clone(),
            replaced,
            leaving: BTreeSet::new(),
            unrecorded: Vec::new(),
            contents: &|file| source.medium.contents(file),
            is_preview: self.is_preview,
        };
        target.install(installation, || Ok(None))?;
        for (id, ..) in software.filesets() {
            self.report_done("installed", &software.spec(id));
        }
        if target.configures_on_install() && !self.is_preview {
            return Ok(target.configure(&software)?.into());
        }
        Ok(TaskOutcome::Succeeded)
    }

    fn remove(&self, target: &InstallTarget, installed: &Collection) -> Result<TaskOutcome> {
        let selected = select_filesets(installed, &self.specs, true)?;
        let removed = target.filesets_to_remove(installed, selected)?;
        self.warn_if_managed(installed, &removed);
        let outcome = if self.is_preview {
            target.preview_removal(installed, &removed)?;
            TaskOutcome::Succeeded
        } else {
            target.remove(installed, &removed)?.into()
        };
        for id in removed {
            self.report_done("removed", &installed.spec(id));
        }
        Ok(outcome)
    }

    fn warn_if_managed(&self, installed: &Collection, filesets: &BTreeSet<Id>) {
        let products: BTreeSet<_> = filesets.iter().map(|(product, _)| *product).collect();
        for index in products {
            let product = &installed.products[index];
            if let Some(site) = product.managing_site() {
                (self.tell)(
                    Level::Warning,
                    format!("the site {site} manages {}, and will put it back", product.spec(None)),
                );
            }
        }
    }

    /// Adds the responses from the catalog that `-c` names, and then runs the `request` scripts if
    /// the command asks for that.
    pub(super) fn add_responses(
        &self,
        software: &mut Collection,
        scripts: &catalog::Scripts,
    ) -> Result<()> {
        // For `swask`, `-c` names where the responses are written.
        if self.tool != Tool::Ask
            && let Some(definitions) = self.definitions()?
        {
            for product in &mut software.products {
                copy_responses(definitions, product);
            }
        }
        if !self.is_preview && (self.tool == Tool::Ask || self.options.get("ask") != "false") {
            scripts.ask(software)?;
        }
        Ok(())
    }

    /// Runs `swconfig` or `swask`.
    fn configure_or_ask(
        &self,
        target: &InstallTarget,
        installed: Collection,
    ) -> Result<TaskOutcome> {
        let mut software = self.software_to_configure(&installed)?;
        self.add_responses(&mut software, &target.scripts)?;
        if !self.is_preview {
            match &self.catalog {
                Some(export_folder) if self.tool == Tool::Ask => {
                    catalog::export(&software, "installed_software", export_folder)?
                }
                _ => target.record(with_controls_of(installed, &software))?,
            }
        }
        if self.tool == Tool::Ask {
            return Ok(TaskOutcome::Succeeded);
        }

        let outcome = if self.is_preview {
            ScriptOutcome::Succeeded
        } else if self.undoes {
            target.unconfigure(&software)?
        } else {
            target.configure(&software)?
        };
        if outcome.is_success() {
            let done = if self.undoes { "unconfigured" } else { "configured" };
            for (id, ..) in software.filesets() {
                self.report_done(done, &software.spec(id));
            }
        }
        Ok(outcome.into())
    }

    /// Returns the selected software, without the filesets that are in the wanted state already.
    fn software_to_configure(&self, installed: &Collection) -> Result<Collection> {
        let selected = select_filesets(installed, &self.specs, true)?;
        let broken = selected.iter().filter_map(|id| {
            let state = installed.fileset(*id).1.broken_state()?;
            Some(format!("{} is {state}", installed.spec(*id)))
        });
        Refused::if_any(broken.collect())?;

        let takes_all = self.tool == Tool::Ask || self.options.is("reconfigure");
        let wants_configured = !self.undoes;
        let mut due = Selected::default();
        for id in selected {
            if takes_all || installed.fileset(id).1.is_configured() != wants_configured {
                due.filesets.insert(id);
            } else {
                let state = if wants_configured { "configured already" } else { "not configured" };
                (self.tell)(Level::Note, format!("{} is {state}", installed.spec(id)));
            }
        }
        Ok(installed.part(&due))
    }

    fn verify(&self, target: &InstallTarget, mut installed: Collection) -> Result<TaskOutcome> {
        let mut filesets = select_filesets(&installed, &self.specs, false)?;
        catalog::add_applied_patches(&installed, &mut filesets);
        if self.fixes && !self.is_preview {
            self.fix(target, &installed, &filesets)?;
            installed = target.catalog.read()?;
        }
        let faults = target.verify(&installed, &filesets);
        Ok(self.report_verification(faults, &installed, &filesets))
    }

    /// Reports the faults or, if there are none, how much was verified.
    pub(super) fn report_verification(
        &self,
        faults: Vec<String>,
        all: &Collection,
        filesets: &BTreeSet<Id>,
    ) -> TaskOutcome {
        if !faults.is_empty() {
            self.report_errors(faults);
            return TaskOutcome::Failed;
        }
        let files = counted(filesets.iter().map(|id| all.fileset(*id).1.files.len()).sum(), "file");
        let filesets = counted(filesets.len(), "fileset");
        (self.tell)(Level::Note, format!("{files} of {filesets} verified"));
        TaskOutcome::Succeeded
    }

    /// Repairs files and runs the `fix` scripts. What stays wrong is left for the verification to report.
    fn fix(
        &self,
        target: &InstallTarget,
        installed: &Collection,
        filesets: &BTreeSet<Id>,
    ) -> Result<()> {
        let mut drift = target.drift(installed, filesets);
        drift.retain(|drifted| !drifted.file.is_volatile);
        for (index, product) in installed.products.iter().enumerate() {
            let of_product = drift.iter().filter(|drifted| drifted.fileset.0 == index).collect();
            self.repair_product(target, product, of_product)?;
        }
        self.report_errors(target.run_scripts(&target.catalog.read()?, filesets, "fix"));
        Ok(())
    }

    /// Takes the contents from the distribution that `-s` names, or else from the one that the
    /// product was installed from.
    fn repair_product(
        &self,
        target: &InstallTarget,
        product: &Product,
        mut drift: Vec<&Drift>,
    ) -> Result<()> {
        let install_source;
        let source = if !drift.iter().any(|drifted| drifted.needs_source()) {
            None
        } else if self.request.source.is_some() {
            Some(self.source()?)
        } else {
            install_source = product.install_source().and_then(|path| {
                // The files that need no source can still be repaired.
                let opened = Medium::open(path).and_then(OpenDistribution::read);
                opened.inspect_err(|error| target.warn(format!("{error:#}"))).ok()
            });
            install_source.as_ref()
        };
        let originals = source.map(|source| Originals::new(source, product));

        let has_original = |file: &File| {
            originals.as_ref().is_some_and(|originals| originals.find(file).is_some())
        };
        let drifted_count = drift.len();
        drift.retain(|drifted| !drifted.needs_source() || has_original(drifted.file));
        if drift.len() < drifted_count {
            let remedy = if product.is_managed_by_site() {
                "the agent or the next push repairs them"
            } else {
                "name its distribution with -s"
            };
            let files = counted(drifted_count - drift.len(), "file");
            let name = product.spec(None);
            target
                .warn(format!("cannot find the original contents of {files} of {name}: {remedy}"));
        }
        if drift.is_empty() {
            return Ok(());
        }

        let contents = |file: &File| {
            if let Some(originals) = &originals
                && let Some(original) = originals.find(file)
            {
                return originals.medium.contents(original);
            }
            bail!("its original contents are not available")
        };
        // The repair of an earlier product may have changed the catalog.
        let repaired = target.catalog.read().and_then(|installed| {
            target.repair(&installed, drift, &contents, |drifted| {
                self.report_done("repaired", &drifted.to_string())
            })
        });
        if let Err(error) = repaired {
            target.warn(format!("{error:#}"));
        }
        Ok(())
    }
}

/// A product's files in a distribution. They are looked up by their contents and not by their
/// paths, because the product may have been relocated.
struct Originals<'a> {
    medium: &'a Medium,
    files: HashMap<ContentsKey, &'a File>,
}

#[derive(PartialEq, Eq, Hash)]
enum ContentsKey {
    Checksum {
        size: Option<u64>,
        cksum: u32,
    },
    /// For a distribution that records no checksums.
    Name {
        size: Option<u64>,
        name: String,
    },
}

impl ContentsKey {
    fn by_checksum(file: &File) -> Option<Self> {
        Some(Self::Checksum { size: file.sums.size, cksum: file.sums.cksum? })
    }

    fn by_name(file: &File) -> Self {
        Self::Name { size: file.sums.size, name: file.path.name().into() }
    }
}

impl<'a> Originals<'a> {
    fn new(source: &'a OpenDistribution, product: &Product) -> Self {
        let key =
            |file| ContentsKey::by_checksum(file).unwrap_or_else(|| ContentsKey::by_name(file));
        let files = source
            .software
            .products
            .iter()
            .filter(|offered| is_same_revision(offered, product))
            .flat_map(Product::files)
            .filter(|file| file.other.has(File::SOURCE))
            .map(|file| (key(file), file))
            .collect();
        Self { medium: &source.medium, files }
    }

    fn find(&self, installed: &File) -> Option<&'a File> {
        let by_checksum = ContentsKey::by_checksum(installed).and_then(|key| self.files.get(&key));
        by_checksum.or_else(|| self.files.get(&ContentsKey::by_name(installed))).copied()
    }
}

fn is_same_revision(a: &Product, b: &Product) -> bool {
    a.tag() == b.tag() && a.revision() == b.revision()
}

/// Gives a product and its filesets the responses that the definitions have for them.
fn copy_responses(definitions: &Collection, product: &mut Product) {
    let copy = |from: &[Control], to: &mut Vec<Control>| {
        if let Some(response) = from.iter().find(|control| control.tag() == RESPONSE) {
            catalog::set_response(to, response.clone());
        }
    };
    let found = definitions.products.iter().find(|defined| is_same_revision(defined, product));
    let Some(definition) = found else { return };
    copy(&definition.controls, &mut product.controls);
    for fileset in &mut product.filesets {
        for defined in &definition.filesets {
            if defined.attributes.tag() == fileset.attributes.tag() {
                copy(&defined.controls, &mut fileset.controls);
            }
        }
    }
}

/// Returns the catalog with the control files that `software` has, and so with its new responses.
fn with_controls_of(mut installed: Collection, software: &Collection) -> Collection {
    for (_, product, fileset) in software.filesets() {
        if let Some(id) = installed.find(product, fileset) {
            installed.products[id.0].controls = product.controls.clone();
            installed.fileset_mut(id).controls = fileset.controls.clone();
        }
    }
    installed
}
