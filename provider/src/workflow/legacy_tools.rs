//! softprov's versions of the Soft system's tools. They work on a host, on a site, or on a folder of plain `.db` files.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use serde::Serialize;
use softprov_core::{
    diagnostic::{Findings, listed},
    formats::{
        database::{self, DatabaseFile},
        legacy::{self, Expressible, Omission, Precedence, sw},
        text,
    },
    model::{Arch, Database, Host, Lookup, Manifest, Origin, Shell, StageName, UserFiles},
};
use softprov_system::{
    disk::{self, Readers},
    machine,
};

use super::preview;
use crate::{
    host::Machine,
    login::Profile,
    release::search::{Listed, Search},
    root::{BINARY, Root},
    site::{self, ROOT_FILE, Site, scan::IfUnreadable},
};

const OLD_DATABASE: &str = "software-env.db";

/// The keys that a folder defines, and the architecture for which to show them.
pub struct Keys {
    database: DatabaseFile<Vec<u8>>,
    arch: Arch,
}

/// What kind of folder a tool was given.
enum Folder {
    Host(Root, Profile),
    Site,
    /// A folder of `.db` files.
    Plain,
    /// None of these, on a machine that has no ROOT in the default place.
    Nothing,
}

impl Folder {
    /// Unless a folder was named, one of no known kind stands for this host's default ROOT.
    fn of(dir: &Path) -> Result<Self> {
        if let Some(host) = Self::host_at(dir)? {
            return Ok(host);
        }
        if disk::exists(&dir.join(ROOT_FILE))? {
            return Ok(Self::Site);
        }
        if !legacy_files(dir)?.is_empty() || disk::exists(&dir.join(Manifest::DATABASE))? {
            return Ok(Self::Plain);
        }
        ensure!(
            dir == Path::new("."),
            "{} is neither a host's ROOT, a site nor a folder of .db files",
            dir.display()
        );
        Ok(Self::host_at(Path::new(Host::DEFAULT_ROOT))?.unwrap_or(Self::Nothing))
    }

    fn host_at(dir: &Path) -> Result<Option<Self>> {
        let root = Root(dir.to_owned());
        Ok(Profile::read(&root)?.map(|profile| Self::Host(root, profile)))
    }
}

/// Returns the ROOT that `dir` names. If none was named, it is the ROOT that has this program as
/// its copy, or else the default one. The current folder is never taken for it, since a job may
/// start in a folder that someone else can write to.
pub fn root_of_this_host(dir: &Path) -> Result<PathBuf> {
    let program = machine::softprov_command().unwrap_or_default();
    let of_copy = program.ancestors().nth(2).filter(|root| root.join(BINARY) == program);
    let others = [of_copy, Some(Path::new(Host::DEFAULT_ROOT))].into_iter().flatten();
    let candidates: Vec<_> = if dir == Path::new(".") { others.collect() } else { vec![dir] };
    for root in &candidates {
        if Folder::host_at(root)?.is_some() {
            return Ok(root.to_path_buf());
        }
    }
    bail!("{} is not the ROOT of a host: name that with -C ROOT", candidates[0].display())
}

pub fn whatami(dir: &Path) -> Result<Arch> {
    match Folder::of(dir)? {
        Folder::Host(_, profile) => Ok(profile.arch),
        Folder::Site => {
            Machine::this().arch(&Site::load(dir, &mut Findings::default())?.fleet.matches)
        }
        Folder::Plain | Folder::Nothing => Ok(Machine::this().usual_arch()),
    }
}

/// A link that leads nowhere is among the files, so that reading it reports the error.
fn legacy_files(dir: &Path) -> Result<Vec<PathBuf>> {
    let first = if disk::is_taken(&dir.join(Origin::Declared.file()))? {
        Origin::Declared.file()
    } else {
        OLD_DATABASE
    };
    let mut paths = Vec::new();
    for name in [first, Origin::Beta.file(), Origin::Auto.file()] {
        let path = dir.join(name);
        if disk::is_taken(&path)? {
            paths.push(path);
        }
    }
    Ok(paths)
}

fn read_legacy_files(dir: &Path, findings: &mut Findings) -> Result<Database> {
    let mut sources = Vec::new();
    for path in legacy_files(dir)? {
        sources.extend(text::decode(
            &path.to_string_lossy(),
            disk::read(&path, text::LARGEST)?,
            findings,
        ));
    }
    let files: Vec<_> =
        sources.iter().map(|source| (source, legacy::read(source, findings))).collect();
    findings.refuse_errors()?;
    ensure!(
        !files.is_empty(),
        "there is no sw.db, beta.db or auto.db in {}: name their folder with -C DIR",
        dir.display()
    );
    Ok(legacy::merge(files, Precedence::Soft, findings).database())
}

impl Keys {
    pub fn open(dir: &Path, stage: Option<&StageName>, arch: Option<Arch>) -> Result<Self> {
        let folder = Folder::of(dir)?;
        let declares_architectures = matches!(folder, Folder::Host(..) | Folder::Site);
        let (bytes, own_arch) = match folder {
            Folder::Host(root, profile) => {
                let stage = stage.unwrap_or_else(|| profile.stage_of_user(&root));
                let bytes = disk::read_if_present(&root.database_of(stage), u32::MAX.into())?
                    .with_context(|| format!("the stage {stage} has no release on this host"))?;
                (bytes, Ok(profile.arch))
            }
            Folder::Site => {
                let site = Site::load(dir, &mut Findings::default())?;
                (database::write(&site.database), preview::arch(&site, None))
            }
            Folder::Plain if disk::exists(&dir.join(Manifest::DATABASE))? => {
                (disk::read(&dir.join(Manifest::DATABASE), u32::MAX.into())?, whatami(dir))
            }
            Folder::Plain | Folder::Nothing => {
                (database::write(&read_legacy_files(dir, &mut Findings::default())?), whatami(dir))
            }
        };
        let database = DatabaseFile::open(bytes)?;
        let known = &database.rules().architectures;
        if let Some(arch) = &arch
            && declares_architectures
            && !known.contains(arch)
        {
            bail!("unknown architecture `{arch}`: the site has {}", listed(known));
        }
        // Failing to detect this machine's architecture only matters if none was named.
        let arch = match arch {
            Some(arch) => arch,
            None => own_arch?,
        };
        Ok(Self { database, arch })
    }

    pub fn search(&self, expression: &str, hidden_too: bool) -> Result<Vec<Listed>> {
        Search { database: &self.database, arch: Some(&self.arch), hidden_too }.find(expression)
    }

    /// Writes `.software-cache.sh` and `.csh` in `home`, which the old tools' login scripts source.
    pub fn make_caches(
        &self,
        file: &Path,
        home: &Path,
        findings: &mut Findings,
    ) -> Result<Vec<PathBuf>> {
        let login = preview::Preview { database: &self.database, arch: &self.arch, host: None }
            .of_file(file, UserFiles::USUAL_SOFT_FILE, findings)?;
        let write = |shell: Shell| {
            let path = home.join(format!(".software-cache.{shell}"));
            disk::replace(&path, login.script(shell).as_bytes(), Readers::Usual).map(|()| path)
        };
        [Shell::Sh, Shell::Csh].into_iter().map(write).collect()
    }
}

/// A file that was written, and a summary of what it holds.
#[derive(Serialize)]
pub struct Made {
    pub file: PathBuf,
    pub contents: String,
}

pub fn make_sw_db(dir: &Path, findings: &mut Findings) -> Result<Made> {
    let database = read_legacy_files(dir, findings)?;
    let file = dir.join(Manifest::DATABASE);
    let is_ours = disk::read_if_present(&file, u32::MAX.into())?
        .is_none_or(|bytes| bytes.starts_with(database::MAGIC));
    ensure!(
        is_ours,
        "{} belongs to the old tools, which cannot read softprov's format: move it away first",
        file.display()
    );
    disk::update(&file, &database::write(&database), Readers::Everyone)?;
    Ok(Made { file, contents: database.describe_counts() })
}

pub fn make_auto_db(
    dir: &Path,
    tree: &Path,
    if_unreadable: IfUnreadable,
    findings: &mut Findings,
) -> Result<Made> {
    let database =
        site::scan::scan(tree, |arch| &**arch != site::scan::COMMON, if_unreadable, findings)?;
    let file = dir.join(Origin::Auto.file());
    let mut expressible = Expressible::new(&database);
    let text = sw::write(&mut expressible, Origin::Auto);
    for Omission { name, field, why } in expressible.finish() {
        findings.warning(format!(
            "`{field}` of `{}` is left out: {why}",
            name.as_deref().unwrap_or_default()
        ));
    }
    findings.refuse_errors()?;
    disk::update(&file, text.as_bytes(), Readers::Everyone)?;
    Ok(Made { file, contents: database.describe_counts() })
}

/// Rewrites the site's `auto.yaml` from a software tree, so that new software is reviewed and
/// staged like any other change.
pub fn scan(
    dir: &Path,
    tree: &Path,
    if_unreadable: IfUnreadable,
    findings: &mut Findings,
) -> Result<Made> {
    site::Access::load(dir)?;
    let architectures = Site::architectures(dir, site::AUTO_FILE, findings)?;
    findings.refuse_errors()?;
    let database =
        site::scan::scan(tree, |arch| architectures.contains(arch), if_unreadable, findings)?;
    let yaml = site::import::auto_file(&[&legacy::LegacyFile::of(&database)])
        .map(|file| file.text)
        .unwrap_or_default();
    let file = dir.join(site::AUTO_FILE);
    findings.refuse_errors()?;
    disk::update(
        &file,
        format!("# Written by `softprov scan`. A declared key hides one of these.\n{yaml}")
            .as_bytes(),
        Readers::Usual,
    )?;
    Ok(Made { file, contents: database.describe_counts() })
}
