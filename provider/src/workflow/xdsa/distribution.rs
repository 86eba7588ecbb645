//! The XDSA commands whose target is a distribution on this machine.

use std::{
    io::{IsTerminal, Read},
    os::unix::fs::PermissionsExt,
    path::Path,
};

use anyhow::{Context, Result, bail, ensure};
use softprov_core::diagnostic::Severity;
use softprov_products::{
    catalog::{self, Depot, Level, Links, Medium, OpenContents, Scripts, select, select_filesets},
    packages::{Collection, File, Selected},
};
use softprov_system::disk;

use super::{STREAM, Task, TaskOutcome, Tool, get_or_try_init, open_medium, parse_file};

/// Opens the contents of a file whose `source` is a path on this machine.
pub fn local_contents(file: &File) -> Result<Box<dyn Read>> {
    let path = file.other.get(File::SOURCE);
    Ok(Box::new(std::fs::File::open(path).with_context(|| format!("cannot read {path}"))?))
}

impl Task<'_> {
    pub(super) fn run_on_distribution(&self, path: &Path) -> Result<TaskOutcome> {
        match self.tool {
            Tool::Verify => return self.verify_distribution(path),
            Tool::Package => {
                let software = self.packaged()?.clone();
                self.write(path, software, "packaged", &|file| local_contents(file))?
            }
            Tool::Copy => self.copy(path)?,
            Tool::Ask if let Some(export_folder) = &self.catalog => {
                let all = open_medium(&path.to_string_lossy())?.read()?;
                catalog::export(&self.with_responses(&all, path)?, "distribution", export_folder)?
            }
            _ => self.edit_in_place(path)?,
        }
        Ok(TaskOutcome::Succeeded)
    }

    fn verify_distribution(&self, path: &Path) -> Result<TaskOutcome> {
        ensure!(!self.fixes, "a distribution is repaired by copying its software again");
        let medium = open_medium(&path.to_string_lossy())?;
        let all = medium.read()?;
        let filesets = select_filesets(&all, &self.specs, false)?;
        let faults = catalog::verify_distribution(&medium, &all, &filesets);
        Ok(self.report_verification(faults, &all, &filesets))
    }

    fn copy(&self, path: &Path) -> Result<()> {
        let source = self.source()?;
        let present = if disk::is_dir(path)? {
            Medium::open(path)?.catalog("catalog")?.unwrap_or_default()
        } else {
            Collection::default()
        };
        let selected =
            catalog::choose_for_copy(&source.software, &self.specs, &present, &self.options)?;
        let software = source.software.part(&selected);
        self.write(path, software, "copied", &|file| source.medium.contents(file))
    }

    /// Returns the software that `swpackage` builds from the product specification file.
    pub(super) fn packaged(&self) -> Result<&Collection> {
        get_or_try_init(&self.packaged, || {
            let path = match &self.request.source {
                Some(path) => path.as_str(),
                None if !std::io::stdin().is_terminal() => STREAM,
                None => bail!("name the product specification file with -s"),
            };
            let parsed = parse_file(Path::new(path), |source, findings| {
                let psf = catalog::read_psf(source, Path::new("."), Severity::Error, findings);
                let selected = if findings.has_errors() {
                    Selected::default()
                } else {
                    select(&psf.collection, &self.specs, false)?
                };
                let links =
                    if self.options.is("follow_symlinks") { Links::Followed } else { Links::Kept };
                anyhow::Ok(catalog::package(&psf, source, &selected, links, findings))
            })?;
            for warning in parsed.warnings.iter() {
                (self.tell)(Level::Warning, warning.one_line());
            }
            parsed.value
        })
    }

    /// Runs the `request` scripts of the selected software, and returns it with their responses.
    fn with_responses(&self, all: &Collection, path: &Path) -> Result<Collection> {
        let mut software =
            all.part(&catalog::choose_for_copy(all, &self.specs, all, &self.options)?);
        Scripts::new(Path::new("/"), &path.join("catalog"), &self.options, self.tell)
            .ask(&mut software)?;
        Ok(software)
    }

    /// Writes the software to stdout, to an archive or into a directory.
    fn write(
        &self,
        path: &Path,
        software: Collection,
        past_participle: &str,
        contents: OpenContents,
    ) -> Result<()> {
        let present = disk::metadata_if_present(path)?;
        ensure!(
            present.as_ref().is_none_or(|present| present.is_file() || present.is_dir()),
            "{} is a device or a pipe, and softprov does not write tapes: write to a file, or to -",
            path.display()
        );
        let names: Vec<_> = software.filesets().map(|(id, ..)| software.spec(id)).collect();
        if !self.is_preview {
            if path == Path::new(STREAM) {
                ensure!(
                    !std::io::stdout().is_terminal(),
                    "cannot write an archive to a terminal: redirect it"
                );
                // Nothing is reported, since stdout carries the archive.
                return catalog::write_tar(std::io::stdout().lock(), &software, contents);
            }
            let is_archive = self.options.get("media_type") != "directory"
                || present.is_some_and(|present| present.is_file())
                || path.extension().is_some_and(|extension| extension == "tar");
            if is_archive {
                write_archive(path, &software, contents)?;
            } else {
                add_to_depot(path, software, contents)?;
            }
        }
        for name in names {
            self.report_done(past_participle, &name);
        }
        Ok(())
    }

    /// Runs `swmodify`, `swremove` or `swask` on a distribution in a directory.
    fn edit_in_place(&self, path: &Path) -> Result<()> {
        // This comes first because opening a depot would create one.
        let mut all = Medium::open(path)?.read()?;
        ensure!(disk::is_dir(path)?, "an archive cannot be changed: swcopy it to a directory");
        let depot = if self.is_preview { None } else { Some(Depot::open(path)?) };
        if let Some(depot) = &depot {
            all = depot.collection();
        }
        match self.tool {
            Tool::Modify => self.modify(&mut all, None, false)?,
            Tool::Ask => all.merge(self.with_responses(&all, path)?),
            _ => {
                let removed = select_filesets(&all, &self.specs, true)?;
                for id in &removed {
                    self.report_done("removed", &all.spec(*id));
                }
                all.remove(&removed);
            }
        }
        if let Some(depot) = depot {
            depot.save(all, &|file| local_contents(file))?;
        }
        Ok(())
    }
}

/// Creates an archive atomically. It replaces only an empty file or another distribution.
fn write_archive(path: &Path, software: &Collection, contents: OpenContents) -> Result<()> {
    let may_replace = match disk::metadata_if_present(path)? {
        None => true,
        Some(present) if present.is_dir() => false,
        Some(present) if present.len() == 0 => true,
        Some(_) => match Medium::open(path).and_then(|medium| medium.read()) {
            Err(error) if disk::is_read_failure(&error) => return Err(error),
            read => read.is_ok(),
        },
    };
    ensure!(
        may_replace,
        "{} exists and is not a distribution in an archive: choose another name",
        path.display()
    );
    let file = tempfile::Builder::new()
        .permissions(std::fs::Permissions::from_mode(0o666))
        .tempfile_in(disk::parent(path))
        .with_context(|| format!("cannot write {}", path.display()))?;
    catalog::write_tar(&file, software, contents)?;
    file.persist(path)?.sync_all()?;
    Ok(())
}

fn add_to_depot(path: &Path, software: Collection, contents: OpenContents) -> Result<()> {
    let depot = Depot::open(path)?;
    let mut all = depot.collection();
    if all.attributes.0.is_empty() {
        all.attributes = software.attributes.clone();
    }
    all.merge(software);
    depot.save(all, contents)
}
