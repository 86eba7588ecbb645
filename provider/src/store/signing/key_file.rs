//! Reads the file of an OpenSSH key, whatever pasting has done to its whitespace.
//!
//! No error repeats anything of the file, since others read the log of a pipeline.

use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use base64::{Engine, engine::general_purpose::STANDARD};
use softprov_core::{
    diagnostic::Findings,
    formats::text,
    model::{PublicKey, pasted_words},
};
use softprov_system::disk;
use ssh_key::{PrivateKey, public::KeyData};

const LARGEST_KEY: u64 = 64 * 1024;
const MAKE_ONE: &str = "make one with `ssh-keygen -t ed25519`";

/// The lines around a private key, without their spaces.
const BEGIN: &str = "-----BEGINOPENSSHPRIVATEKEY-----";
const END: &str = "-----ENDOPENSSHPRIVATEKEY-----";

/// Text that shows a "path" to be a private key: its first line, the start of its second line,
/// and the start of a key file that was encoded in base64 as a whole.
const SIGNS_OF_A_PRIVATE_KEY: [&str; 3] = ["PRIVATE KEY", "b3BlbnNzaC1rZXktdjE", "LS0tLS1CRUdJTi"];

/// An ed25519 key.
pub enum KeyFile {
    /// It may have a passphrase. Its public half can be read without that.
    Private(Box<PrivateKey>),
    Public(KeyData),
}

impl KeyFile {
    /// As with git's `user.signingKey`, `path` may also be a public key itself, with or without
    /// `key::` before it.
    pub fn read(path: &Path) -> Result<Self> {
        let name = path.to_string_lossy();
        ensure!(
            !SIGNS_OF_A_PRIVATE_KEY.iter().any(|sign| name.contains(sign)),
            "a private key was given in place of a file's name: write the key to a file, and name that"
        );
        if let Ok(key) = Self::parse_public(name.strip_prefix("key::").unwrap_or(&name)) {
            return Ok(key);
        }
        Self::parse(disk::read(path, LARGEST_KEY)?)
            .with_context(|| format!("cannot sign with {name}"))
    }

    pub fn parse(bytes: Vec<u8>) -> Result<Self> {
        // The findings are dropped because they quote the file.
        let source = text::decode("", bytes, &mut Findings::default())
            .with_context(|| format!("it is not an OpenSSH key: {MAKE_ONE}"))?;
        let compact = pasted_words(&source.text).concat();
        ensure!(
            !compact.is_empty(),
            "it is empty: if it is written from a CI secret, check that the job is given that secret"
        );
        match compact.split_once(BEGIN) {
            Some((_, rest)) => Self::parse_private(rest),
            None if compact.contains(END) => {
                bail!("its start is missing: copy the whole key, with its BEGIN and END lines")
            }
            None => Self::parse_public(&source.text),
        }
    }

    /// Parses what follows the BEGIN line.
    fn parse_private(text: &str) -> Result<Self> {
        let remedy = "copy the whole key again, with its BEGIN and END lines";
        let (body, _) =
            text.split_once(END).with_context(|| format!("its end is missing: {remedy}"))?;
        let key = STANDARD
            .decode(body)
            .ok()
            .and_then(|bytes| PrivateKey::from_bytes(&bytes).ok())
            .with_context(|| format!("the key is damaged: {remedy}"))?;
        ensure!(key.public_key().key_data().is_ed25519(), "it is not an ed25519 key: {MAKE_ONE}");
        Ok(Self::Private(Box::new(key)))
    }

    fn parse_public(text: &str) -> Result<Self> {
        let Ok(key) = text.parse::<PublicKey>() else {
            bail!("it is not an ed25519 key in OpenSSH's format: {MAKE_ONE}");
        };
        let key = ssh_key::PublicKey::from_openssh(&key.to_string())?;
        Ok(Self::Public(key.key_data().clone()))
    }

    pub fn public(&self) -> &KeyData {
        match self {
            Self::Private(key) => key.public_key().key_data(),
            Self::Public(key) => key,
        }
    }
}

#[cfg(test)]
mod tests {
    use ssh_key::{LineEnding, private::Ed25519Keypair};

    use super::*;

    fn sample_key() -> PrivateKey {
        PrivateKey::from(Ed25519Keypair::from_seed(&[7; 32]))
    }

    fn pasted_forms(clean: &str) -> Vec<Vec<u8>> {
        let line_ends = ["\r\n", " \n", "\n    ", "\n\t", "\n\n", " ", "", "\\n", "\\r\\n"];
        let mut forms = Vec::from(line_ends.map(|end| clean.replace('\n', end).into_bytes()));
        forms.extend([
            clean.trim_end().into(),
            format!("\n  {clean}").into(),
            format!("\u{feff}{clean}").into(),
            clean.replace([' ', '\n'], "\u{a0}").into(),
            clean.replace("AAAA", "AA\u{200b}AA").into(),
            format!("\u{feff}{clean}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
            clean.bytes().map(|byte| if byte == b' ' { 0xa0 } else { byte }).collect(),
        ]);
        forms
    }

    #[test]
    fn stray_whitespace_does_not_change_a_private_key() {
        let key = sample_key();
        for form in pasted_forms(&key.to_openssh(LineEnding::LF).unwrap()) {
            let read = KeyFile::parse(form).unwrap();
            assert!(matches!(read, KeyFile::Private(read) if read.key_data() == key.key_data()));
        }
    }

    #[test]
    fn stray_whitespace_does_not_change_a_public_key() {
        let key = sample_key();
        let line = key.public_key().to_openssh().unwrap();
        let wrapped = format!("{}\n{} ann@desk\n", &line[..40], &line[40..]);
        for form in [format!("{line}\n"), wrapped].iter().flat_map(|text| pasted_forms(text)) {
            assert_eq!(KeyFile::parse(form).unwrap().public(), key.public_key().key_data());
        }
    }

    #[test]
    fn a_public_key_with_a_character_too_many_or_too_few_is_refused() {
        let line = sample_key().public_key().to_openssh().unwrap();
        for wrong in [format!("{line}A"), format!("{} ann", &line[..line.len() - 1])] {
            assert!(KeyFile::parse(wrong.into()).is_err());
        }
    }

    #[test]
    fn an_error_names_the_cause_and_repeats_nothing_of_the_key() {
        let text = sample_key().to_openssh(LineEnding::LF).unwrap();
        let lines: Vec<_> = text.lines().collect();
        let cases = [
            (" \n".to_owned(), "it is empty"),
            (lines[1..].join("\n"), "its start is missing"),
            (lines[..4].join("\n"), "its end is missing"),
            (text.replace(lines[3], ""), "the key is damaged"),
            (text.replace("OPENSSH", "RSA"), "not an ed25519 key in OpenSSH's format"),
            (format!("{}\0", *text), "not an OpenSSH key"),
        ];
        for (damaged, cause) in cases {
            let message = format!("{:#}", KeyFile::parse(damaged.into()).err().unwrap());
            assert!(message.contains(cause), "{message}");
            assert!(lines.iter().all(|line| !message.contains(line)), "{message}");
        }
        for as_path in [lines[1..lines.len() - 1].concat(), STANDARD.encode(&*text)] {
            let message = format!("{:#}", KeyFile::read(Path::new(&as_path)).err().unwrap());
            assert!(message.starts_with("a private key was given in place"), "{message}");
        }
    }
}
