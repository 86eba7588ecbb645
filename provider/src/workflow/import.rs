//! Legacy files to a site. Nothing is written unless the result validates.

use std::{
    collections::BTreeSet,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use serde::Serialize;

use super::init::{refuse_to_overwrite, write_site};
use crate::{
    diagnostic::{Findings, Source},
    disk,
    formats::{
        database,
        legacy::{self, File},
        text,
    },
    host::Machine,
    model::{Arch, Rules, Target},
    site::{ROOT_FILE, Site, import, starter},
};

pub struct Import<'a> {
    pub files: &'a [PathBuf],
    pub into: &'a Path,
    pub architectures: &'a [Arch],
    pub overwrite: bool,
}

#[derive(Serialize)]
pub struct Imported {
    pub contents: String,
    pub files: Vec<String>,
}

/// What the files say beside their entries.
#[derive(Default)]
struct Learnt {
    rules: Rules,
    targets: BTreeSet<Target>,
}

impl Import<'_> {
    pub fn run(&self, findings: &mut Findings) -> Result<Imported> {
        let mut learnt = Learnt::default();
        let read = self.files.iter().map(|path| read(path, &mut learnt, findings));
        let (sources, files): (Vec<_>, Vec<_>) =
            read.collect::<Result<Vec<_>>>()?.into_iter().flatten().unzip();
        findings.refuse_errors()?;
        let merged = legacy::merge(sources.iter().zip(files).collect(), findings);
        let database = merged.database();
        ensure!(
            !database.entries.is_empty(),
            "there is no key or macro to import: an entry starts with `(name)`"
        );
        learnt
            .rules
            .architectures
            .extend(self.architectures.iter().chain(&database.rules.architectures).cloned());

        let mut taken = BTreeSet::new();
        let stems: Vec<_> =
            merged.files.iter().map(|(source, _)| import::stem(&source.name, &mut taken)).collect();
        let files: Vec<_> = merged.files.iter().map(|(_, file)| file).collect();
        let mut new: Vec<_> = stems
            .iter()
            .zip(&files)
            .flat_map(|(stem, file)| import::declared_files(stem, file))
            .collect();
        new.extend(import::auto_file(&files));
        if self.into.join(ROOT_FILE).symlink_metadata().is_err() {
            new.insert(0, self.root_file(learnt, findings));
        } else {
            let path = import::architectures_path(&stems[0]);
            let declared = Site::architectures(self.into, &path);
            let lacking = &learnt.rules.architectures - &declared;
            new.extend((!lacking.is_empty()).then(|| import::architectures_file(path, &lacking)));
        }

        let new: Vec<_> = new.into_iter().map(crate::site::NewFile::with_schema).collect();
        if !self.overwrite {
            refuse_to_overwrite(
                self.into,
                &new,
                "pass --force to allow that, or choose another folder",
            )?;
        }
        let mut of_site = Findings::default();
        Site::load_with(self.into, &new, &mut of_site)
            .context("nothing was imported, since the site would not be valid")?;
        findings.extend(of_site);
        findings.refuse_errors()?;
        Ok(Imported { contents: database.census(), files: write_site(self.into, new)? })
    }

    fn root_file(&self, mut learnt: Learnt, findings: &mut Findings) -> crate::site::NewFile {
        if learnt.rules.architectures.is_empty() {
            let arch = Machine::this().usual_arch();
            let problem =
                format!("the files name no architecture, so the site has this machine's: {arch}");
            findings
                .warning(problem)
                .help(format!("name yours with --arch A,B, or edit {ROOT_FILE}"));
            learnt.rules.architectures.insert(arch);
        }
        learnt.targets.insert(Target::Sw);
        import::root_file(&starter::name_for(self.into), &learnt.rules, &learnt.targets)
    }
}

fn read(
    path: &Path,
    learnt: &mut Learnt,
    findings: &mut Findings,
) -> Result<Option<(Source, File)>> {
    let (name, bytes) = (path.to_string_lossy(), disk::read(path, text::LARGEST)?);
    if bytes.starts_with(database::MAGIC) {
        let database = database::Reader::open(&bytes[..]).and_then(|reader| reader.read_all());
        let database = database.with_context(|| format!("cannot read {name}"))?;
        learnt.rules = database.rules.clone();
        return Ok(Some((Source::new(name, ""), File::of(&database))));
    }
    Ok(text::decode(&name, bytes, findings).map(|source| {
        learnt.targets.insert(legacy::target_of(&source));
        let file = legacy::read(&source, findings);
        (source, file)
    }))
}
