//! Pushing over the system's `ssh`: to softprov where the host has it, and otherwise to its shell.

mod connection;
pub mod inspector;
mod protocol;
mod shell_only;

use anyhow::{Result, bail};
use softprov_core::model::{Outcome, Report, Span, Ssh};

use crate::{
    host::Offer,
    log::{SSH, timed},
    store::Fetch,
};
use connection::{Connection, quote};
pub use protocol::receive;

pub fn push(ssh: &Ssh, offer: &Offer, source: &dyn Fetch, timeout: Span) -> Report {
    let pushed = Connection::open(&ssh.destination, timeout).and_then(|mut connection| {
        let report = push_through(&mut connection, ssh, offer, source);
        report.map_err(|error| connection.explain(error))
    });
    pushed.unwrap_or_else(|error| {
        offer.report(None, Outcome::Error(format!("{error:#}")), Vec::new())
    })
}

fn push_through(
    connection: &mut Connection,
    ssh: &Ssh,
    offer: &Offer,
    source: &dyn Fetch,
) -> Result<Report> {
    let binary = quote(offer.host.binary.as_deref().unwrap_or("softprov"));
    let root = quote(&ssh.root);
    let is_program =
        |path: &str| format!("if [ -f {path} ] && [ -x {path} ]; then echo installer; exit 0; fi");
    let search = match offer.host.binary {
        Some(_) => is_program(&binary),
        None => {
            format!("IFS=:; for folder in $PATH; do {}; done", is_program("\"$folder/softprov\""))
        }
    };
    let probe = format!("{search}; if [ -f {root}/host.json ]; then echo lost; fi");
    match connection.run(&probe)?.trim() {
        "installer" => {
            let command = format!("{binary} receive {root} {}", quote(offer.name));
            let theirs = timed!(
                debug,
                SSH,
                protocol::send(connection, &command, offer.head, source),
                "{command}"
            )?;
            Ok(as_own_report(offer, theirs))
        }
        "" if offer.host.binary.is_none() => shell_only::install(connection, ssh, offer),
        _ => bail!(
            "{binary} is not on the host any more, or not in its PATH: put it back, or give the host's `binary`"
        ),
    }
}

/// The pusher signs the report, so the host has no say in whose it is, or of what. The pusher also
/// decides by its own clock when to ask again, so the times of a host whose clock is off are converted.
fn as_own_report(offer: &Offer, theirs: Report) -> Report {
    /// A difference up to this is only the time that the report took to arrive.
    const DELAY: Span = Span::seconds(10);
    let mut report = offer.report(theirs.running, theirs.outcome, theirs.notes);
    report.arch = report.arch.or(theirs.arch);
    report.since = theirs.since;
    report.evidence = theirs.evidence;
    report.trees = theirs.trees;
    let difference = theirs.time.since(report.time).max(report.time.since(theirs.time));
    if difference > Report::CLOCK_TOLERANCE {
        let direction = if theirs.time > report.time { "ahead" } else { "behind" };
        report.notes.push(format!("its clock is {} {direction}", difference.roughly()));
    }
    if difference > DELAY {
        report.since = theirs.since.map(|since| since.on_other_clock(theirs.time, report.time));
        if let Some(evidence) = &mut report.evidence {
            evidence.convert_clock(theirs.time, report.time);
        }
    }
    report
}
