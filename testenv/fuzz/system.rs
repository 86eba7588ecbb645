//! The parsers of what softprov finds on a machine: SSH's and AWS's files, programs, the output of
//! other tools, and the variables of a user's shell.

use std::{io::Write, path::Path};

use base64::{Engine, engine::general_purpose::STANDARD};
use softprov_core::model::{Digest, Time, VarName};
use softprov_products::lfs;

use crate::{
    host::trial::{
        Probe,
        start::{elf_file::ElfFile, kernel::Handler},
    },
    login::{
        applied::{Applied, Cause, NextEnvironment},
        edits::Edits,
        process::ProcessEnvironment,
        records::{self, Record},
    },
    site::known_hosts::KnownHosts,
    status::certificate::{self, Expected},
    store::{s3::profiles::ProfileFile, signing::key_file::KeyFile},
    transport::push::ssh::inspector,
};

/// The public key that the seed certifies.
const HOST_KEY: &str =
    "ssh-ed25519 AAAAC3NzaC1lZDI1NTE5AAAAIJJnU588X0cStBBszJPOTc66Q8SZaj6D7tPWTxwpxQ3l";

pub fn certificate(bytes: &[u8]) -> bool {
    // Every field of the input is a known authority, so that the signature is reached.
    let field_at = |start: usize| {
        let (length, rest) = bytes[start..].split_first_chunk()?;
        rest.get(..u32::from_be_bytes(*length) as usize).map(Digest::of)
    };
    let expected = Expected {
        host: &"a".parse().unwrap(),
        key: &HOST_KEY.parse().unwrap(),
        authorities: &Vec::from_iter((0..bytes.len()).filter_map(field_at)),
        time: Time::from_unix_seconds(1),
    };
    certificate::verify(&STANDARD.encode(bytes), &expected).is_ok()
}

pub fn known_hosts(bytes: &[u8]) -> bool {
    let mut known = KnownHosts::default();
    let text = String::from_utf8_lossy(bytes);
    let mistakes = text.lines().filter(|line| known.read_line(line).is_err()).count();
    let host = "a".parse().unwrap();
    assert!(known.keys(&host, None).iter().all(|key| !known.revoked.contains(key)));
    known.authorities(&host);
    mistakes == 0
}

/// The input is taken as a file of AWS profiles, and as the file of a signing key.
pub fn credentials(bytes: &[u8]) -> bool {
    ProfileFile::parse("f", bytes.into()).is_ok() | KeyFile::parse(bytes.into()).is_ok()
}

pub fn program(bytes: &[u8]) -> bool {
    let mut file = tempfile::NamedTempFile::new().unwrap();
    file.write_all(bytes).unwrap();
    ElfFile::read(file.path()).is_ok_and(|program| !program.needed.is_empty())
}

/// The input is taken as a pointer of Git LFS, as a handler of `binfmt_misc`, and as the output of `ls`.
pub fn tool_output(bytes: &[u8]) -> bool {
    let text = String::from_utf8_lossy(bytes);
    let path = Path::new("/a");
    let handler = Handler::parse(&text).inspect(|handler| _ = handler.takes(path, bytes));
    let is_listing = matches!(inspector::parse(path, &text), Probe::Present(_));
    lfs::Pointer::parse(bytes).is_some() || handler.is_some() || is_listing
}

/// The input is what `env -0` prints. Whatever the records say, taking everything back must remove them.
pub fn shell_variables(bytes: &[u8]) -> bool {
    let current = ProcessEnvironment::parse(bytes).variables;
    let edits = Edits::parse(&Record::Edits.read(&current).unwrap_or_default());
    assert_eq!(Edits::parse(&edits.to_string()), edits);
    let applied = Applied::read(&current);
    applied.path_is_intact(&current);
    let separator = |name: &VarName| name.ends_with("PATH").then_some(':');
    let mut variables = applied.originals(&current);
    variables.retain(|name, _| !records::is_record(name));
    let next = NextEnvironment { id: "1".into(), variables, origin: Default::default() };
    for cause in [Cause::Login, Cause::Resoft, Cause::Add, Cause::Delete] {
        applied.change_to(Some(&next), &current, separator, cause);
        let changes = applied.change_to(None, &current, separator, cause).variables;
        for name in current.keys().filter(|name| records::is_record(name)) {
            assert!(changes.contains(&(name.clone(), None)), "{name} stays");
        }
    }
    applied.id.is_some()
}
