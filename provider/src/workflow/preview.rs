//! A site as hosts and users would get it, without publishing anything.

use std::path::Path;

use anyhow::{Context, Result, bail};

use crate::{
    diagnostic::{Findings, Suggester, listed},
    disk::{self, Readers},
    environment::{Environment, Statement, select_or_default},
    formats::{text, user_file},
    host::Machine,
    model::{Arch, Name},
    release::Release,
    site::Site,
};

pub fn write_release(release: &Release, out: &Path) -> Result<()> {
    release.files.iter().try_for_each(|(path, bytes)| {
        let path = out.join(path.to_string());
        path.parent().map_or(Ok(()), disk::create_dir)?;
        disk::update(&path, bytes, Readers::Usual)
    })
}

/// The architecture that was named, or else this machine's.
pub fn arch(site: &Site, named: Option<&str>) -> Result<Arch> {
    let known = &site.database.rules.architectures;
    let choices =
        || format!("the site has {}", if known.is_empty() { "none".into() } else { listed(known) });
    match named {
        Some(name) => known
            .get(name)
            .cloned()
            .with_context(|| format!("unknown architecture `{name}`: {}", choices())),
        None if known.len() == 1 => known.first().cloned().context("no architecture"),
        None => Machine::this()
            .arch(&site.fleet.matches)
            .with_context(|| format!("name an architecture with --arch ({})", choices())),
    }
}

pub struct Login {
    pub keys: Vec<Name>,
    pub environment: Environment,
}

/// The login of a user with this file. As at login, what is wrong in it is only a warning.
pub fn login_with_file(
    site: &Site,
    arch: &Arch,
    path: &Path,
    findings: &mut Findings,
) -> Result<Login> {
    let mut own = Findings::default();
    let source =
        text::decode(&path.to_string_lossy(), disk::read(path, user_file::LARGEST)?, &mut own);
    own.refuse_errors()?;
    findings.extend(own);
    let source = source.context("the file is not text")?;
    let file = user_file::read(&source, findings);
    let suggester = Suggester::default();
    login(site, arch, &file.statements, findings, |findings, statement, name| {
        let finding = findings.warning(format!("unknown {} `{name}`", name.kind()));
        finding
            .at(source.place_of(file.words[statement]))
            .suggest(suggester.suggest(name, site.database.names()));
        Ok(())
    })
}

pub fn login_with_words(
    site: &Site,
    arch: &Arch,
    words: &[String],
    findings: &mut Findings,
) -> Result<Login> {
    let statements =
        words.iter().map(|word| user_file::statement(word)).collect::<Result<Vec<_>, _>>()?;
    login(site, arch, &statements, findings, |_, _, name| {
        let near = Suggester::default().suggest(name, site.database.names());
        bail!(
            "unknown {} `{name}`{}",
            name.kind(),
            near.map(|near| format!(": {near}")).unwrap_or_default()
        )
    })
}

fn login(
    site: &Site,
    arch: &Arch,
    statements: &[Statement],
    findings: &mut Findings,
    on_unknown: impl Fn(&mut Findings, usize, &Name) -> Result<()>,
) -> Result<Login> {
    let selection = select_or_default(&site.database, arch, statements)?;
    selection
        .unknown
        .iter()
        .try_for_each(|(statement, name)| on_unknown(findings, *statement, name))?;
    let environment = Environment::new(&site.database.rules, &selection.contributions).on(arch);
    for name in &environment.oversized {
        findings.warning(format!("{name} is longer than 128 KiB, with which no program can start"));
    }
    Ok(Login { keys: selection.keys, environment })
}
