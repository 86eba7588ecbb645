//! Between a pusher and `softprov receive`: the host asks for objects as an agent would, and ends
//! with its report.
//!
//! ```text
//! host: softprov-1 get NAME LIMIT        pusher: LENGTH and the bytes, or `none`
//! host: softprov-1 report LENGTH and the bytes
//! ```

use std::{
    io::{BufRead, Read, Write},
    path::Path,
};

use anyhow::{Context, Result, bail, ensure};
use softprov_core::{
    model::{Head, HostName, Report, Stored},
    rollout::Occasion,
};

use super::connection::Connection;
use crate::{
    host,
    store::{Fetch, HEAD, LARGEST_REPORT, Signed, StoreReader, blob_named},
    transport::ssh::ConnectionEnded,
};

const GREETING: &str = "softprov-1";

fn line(from: &mut impl BufRead) -> Result<String> {
    let mut line = String::new();
    ensure!(from.take(1000).read_line(&mut line)? > 0, ConnectionEnded);
    Ok(line)
}

fn bytes(from: &mut impl Read, length: &str, limit: u64) -> Result<Vec<u8>> {
    let length = length
        .trim()
        .parse()
        .ok()
        .filter(|length| *length <= limit)
        .context("the other side sends too much")?;
    let mut bytes = Vec::new();
    ensure!(from.take(length).read_to_end(&mut bytes)? as u64 == length, ConnectionEnded);
    Ok(bytes)
}

/// The pusher's side. The host can have this head and blobs, and nothing else.
pub fn send(
    connection: &mut Connection,
    command: &str,
    head: &Signed<Head>,
    source: &dyn Fetch,
) -> Result<Report> {
    connection.exec(command)?;
    loop {
        let request = line(&mut connection.output)?;
        let object = match request.split_whitespace().collect::<Vec<_>>()[..] {
            [GREETING, "report", length] => {
                return Report::from_bytes(&bytes(&mut connection.output, length, LARGEST_REPORT)?);
            }
            [GREETING, "get", HEAD, _] => Some(head.bytes.clone()),
            [GREETING, "get", name, limit] if blob_named(name).is_some() => {
                source.fetch(name, limit.parse()?)?
            }
            _ => bail!(
                "softprov on the host said `{}`: use one version on both sides",
                request.trim()
            ),
        };
        match object {
            Some(bytes) => {
                writeln!(connection.input, "{}", bytes.len())?;
                connection.input.write_all(&bytes)?;
            }
            None => writeln!(connection.input, "none")?,
        }
    }
}

struct Pusher;

impl Fetch for Pusher {
    fn fetch(&self, name: &str, limit: u64) -> Result<Option<Vec<u8>>> {
        let mut input = std::io::stdin().lock();
        writeln!(std::io::stdout(), "{GREETING} get {name} {limit}")?;
        let answer = line(&mut input)?;
        if answer.trim() == "none" {
            return Ok(None);
        }
        bytes(&mut input, &answer, limit).map(Some)
    }
}

/// The host's side, over stdin and stdout.
pub fn receive(root: &Path, name: &HostName) -> Result<()> {
    let head = StoreReader::new(&Pusher).head()?.context("the pusher has no head")?;
    let report =
        host::take(root, host::Claim { name, key: None }, &head, &Pusher, None, Occasion::Request)
            .to_bytes();
    let mut output = std::io::stdout().lock();
    writeln!(output, "{GREETING} report {}", report.len())?;
    Ok(output.write_all(&report).and_then(|()| output.flush())?)
}
