//! `validate`

use anyhow::Result;
use serde_json::json;

use super::{Context, output};
use crate::diagnostic::{Findings, Severity, counted};

pub fn run(context: &Context) -> Result<bool> {
    let mut findings = Findings::default();
    let site = match context.compile(&mut findings) {
        Ok((site, _)) => Some(site),
        Err(error) => {
            findings = error.downcast()?;
            None
        }
    };
    if context.deny_warnings {
        findings.set_severity(Severity::Error);
    }
    findings.sort();
    let site = site.filter(|_| !findings.has_errors());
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
