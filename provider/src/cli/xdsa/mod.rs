//! Runs an XDSA command (`swlist`, `swinstall` and the others) on each of its targets. Messages and
//! exit statuses follow that standard, and so differ from those of softprov's other commands.

mod arguments;
mod list;

use std::{cell::RefCell, fs::File, io::Write};

use anyhow::{Context, Result};
use serde_json::json;
use softprov_core::diagnostic::{Findings, Severity, printable};
use softprov_products::catalog::{Level, Refused};
use softprov_system::machine;

use super::{
    Format, logging,
    output::{self, BAD, NOTABLE, styled},
};
use crate::workflow::xdsa::{STREAM, Task, TaskOutcome, Tool};
pub use arguments::Command;
use arguments::FromSource;

const ALL_SUCCEEDED: u8 = 0;
const ALL_FAILED: u8 = 1;
const SOME_FAILED: u8 = 2;

fn say(level: Level, text: &str) {
    let text = printable(text);
    match level {
        Level::Note => {
            let _ = output::print(format!("NOTE: {text}\n"));
        }
        Level::Warning => output::remark(&format!("{}: {text}", styled(NOTABLE.bold(), "WARNING"))),
        Level::Error => output::remark(&format!("{}: {text}", styled(BAD.bold(), "ERROR"))),
    }
}

/// Returns one message for each problem that an error carries.
fn problems(error: &anyhow::Error) -> Vec<(Level, String)> {
    if let Some(Refused(reasons)) = error.downcast_ref() {
        reasons.iter().map(|reason| (Level::Error, reason.clone())).collect()
    } else if let Some(findings) = error.downcast_ref::<Findings>() {
        let level =
            |severity| if severity == Severity::Error { Level::Error } else { Level::Warning };
        findings.iter().map(|finding| (level(finding.severity), finding.one_line())).collect()
    } else {
        vec![(Level::Error, format!("{error:#}"))]
    }
}

/// Opens the file that the option `logfile` names, if it names one.
fn open_log(path: &str) -> Result<Option<File>> {
    if path.is_empty() {
        return Ok(None);
    }
    let opened = File::options().create(true).append(true).open(path);
    opened.map(Some).with_context(|| format!("cannot open the logfile {path}"))
}

impl Command {
    /// Runs the command, and returns its exit status.
    pub fn run(mut self, format: Format, verbosity: u8) -> u8 {
        if let Self::Swlist { listing, .. } = &mut self {
            // The standard gives `-v` this meaning for swlist.
            listing.is_definitions = verbosity > 0;
            logging::start(0);
        } else {
            logging::start(verbosity);
        }
        self.try_run(format).unwrap_or_else(|error| {
            for (level, text) in problems(&error) {
                say(level, &text);
            }
            ALL_FAILED
        })
    }

    fn try_run(&self, format: Format) -> Result<u8> {
        self.refuse_unused_arguments()?;
        let mut request = self.request();
        let mut targets = self.common().read(&mut request)?;
        match self {
            Self::Swlist { source: Some(source), .. }
            | Self::Swask(FromSource { source: Some(source), .. }) => {
                targets = vec![source.clone()]
            }
            Self::Swpackage { target, .. } => targets.extend(target.clone()),
            _ => {}
        }
        if targets.is_empty() {
            targets.push(request.default_target());
        }
        let has_several_targets = targets.len() > 1;
        let prints_data = format.is_data();
        let writes_archive_to_stdout =
            request.tool != Tool::List && targets.iter().any(|target| target == STREAM);
        // Notes go to stdout, where they would corrupt JSON or an archive.
        let prints_notes =
            !prints_data && !writes_archive_to_stdout && request.options.get("verbose") != "0";

        // Both belong to the target that is being worked on.
        let messages = RefCell::new(Vec::new());
        let prefix = RefCell::new(String::new());
        let log = open_log(request.options.get("logfile"))?;
        let tell = |level, text: String| {
            if let Some(mut log) = log.as_ref() {
                let severity = format!("{level:?}").to_uppercase();
                let time = machine::now().to_the_second();
                let line =
                    printable(&format!("{time} {severity}: {}{text}", prefix.borrow())) + "\n";
                if let Err(error) = log.write_all(line.as_bytes()) {
                    say(Level::Warning, &format!("cannot write to the logfile: {error}"));
                }
            }
            if level != Level::Note || prints_notes {
                say(level, &format!("{}{text}", prefix.borrow()));
            }
            if prints_data {
                messages.borrow_mut().push(json!({ "level": level, "message": text }));
            }
        };

        let task = Task::new(&request, &tell);
        let mut results = Vec::new();
        let mut failures = 0;
        for target in &targets {
            let mut result = json!({ "target": target });
            if has_several_targets {
                prefix.replace(format!("{target}: "));
            }
            let outcome = match self {
                Self::Swlist { listing, .. } => task.read(target).and_then(|collection| {
                    let heading = if has_several_targets { Some(target.as_str()) } else { None };
                    let json = if prints_data { Some(&mut result["software"]) } else { None };
                    listing.show(&collection, &request, heading, json)?;
                    Ok(TaskOutcome::Succeeded)
                }),
                _ => task.run(target),
            };
            let outcome = outcome.unwrap_or_else(|error| {
                for (level, text) in problems(&error) {
                    tell(level, text);
                }
                TaskOutcome::Failed
            });
            let succeeded = outcome == TaskOutcome::Succeeded;
            if !succeeded {
                failures += 1;
            }
            result["succeeded"] = succeeded.into();
            result["messages"] = messages.take().into();
            results.push(result);
        }
        if !writes_archive_to_stdout {
            format.show(&results, String::new)?;
        }
        Ok(if failures == 0 {
            ALL_SUCCEEDED
        } else if failures == targets.len() {
            ALL_FAILED
        } else {
            SOME_FAILED
        })
    }
}
