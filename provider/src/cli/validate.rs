//! `validate`

use anyhow::Result;
use serde_json::json;

use super::{Context, output};
use crate::diagnostic::{Findings, counted};

pub fn run(context: &Context) -> Result<bool> {
    let mut findings = Findings::denying_warnings(context.deny_warnings);
    let checked = context
        .compile(&mut findings)
        .and_then(|(site, _)| Ok(findings.refuse_errors().map(|()| site)?));
    let (site, findings) = match checked {
        Ok(site) => (Some(site), findings),
        Err(error) => (None, error.downcast()?),
    };
    context.format.show(&json!({ "valid": site.is_some(), "findings": findings }), || {
        output::show_findings(&findings);
        let Some(site) = &site else { return String::new() };
        let architectures = counted(site.database.rules.architectures.len(), "architecture");
        let (entries, hosts) = (site.database.census(), counted(site.fleet.hosts.len(), "host"));
        format!("{} is valid: {entries}, {architectures}, {hosts}\n", site.access.name)
    })?;
    anyhow::ensure!(site.is_some(), "the site is not valid: {findings}");
    Ok(true)
}
