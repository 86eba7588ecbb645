//! Reads host keys, and the authorities that sign host certificates, from an OpenSSH known_hosts file.

use std::{collections::HashMap, path::Path};

use base64::{Engine, engine::general_purpose::STANDARD};
use glob::Pattern;
use ring::hmac;
use softprov_core::{
    formats::text,
    model::{Digest, HostName, Invalid, PublicKey},
};
use softprov_system::disk;
use ssh_key::known_hosts::{Entry, HostPatterns};

use super::validator::Validator;

#[derive(Default)]
pub struct KnownHosts {
    named: HashMap<String, Vec<PublicKey>>,
    /// The lines that every host has to be tried against: those with wildcards, and hashed ones.
    by_pattern: Vec<(HostPatterns, PublicKey)>,
    pub revoked: Vec<PublicKey>,
    /// An authority's key may be of any type, so it is kept as the digest of its bytes.
    authorities: Vec<(HostPatterns, Digest)>,
    revoked_authorities: Vec<Digest>,
}

/// The types of key whose signatures on a certificate can be verified.
const AUTHORITY_TYPES: [&str; 4] =
    ["ssh-ed25519", "ssh-rsa", "ecdsa-sha2-nistp256", "ecdsa-sha2-nistp384"];

/// Whether the patterns of a line select a host, whose name is in lower case.
fn selects(patterns: &HostPatterns, host: &str) -> bool {
    let fits = |glob: &str| Pattern::new(&without_port(glob)).is_ok_and(|glob| glob.matches(host));
    match patterns {
        HostPatterns::Patterns(globs) => {
            globs.iter().any(|glob| fits(glob))
                && !globs.iter().filter_map(|glob| glob.strip_prefix('!')).any(fits)
        }
        HostPatterns::HashedName { salt, hash } => {
            let key = hmac::Key::new(hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY, salt);
            hmac::verify(&key, host.as_bytes(), hash).is_ok()
        }
    }
}

/// `[name]:port` is `name` on another port.
fn without_port(pattern: &str) -> String {
    pattern
        .strip_prefix('[')
        .and_then(|rest| rest.split_once("]:"))
        .map_or(pattern, |(name, _)| name)
        .to_lowercase()
}

impl KnownHosts {
    pub fn read(validator: &mut Validator, site: &Path) -> Self {
        let mut known = Self::default();
        let Some(word) = validator.single_setting("knownHosts", |file| &file.known_hosts) else {
            return known;
        };
        let bytes = match disk::read(&site.join(word.text()), text::LARGEST) {
            Ok(bytes) => bytes,
            Err(error) => {
                validator.error(word, format!("{error:#}"));
                return known;
            }
        };
        let Some(source) = text::decode(word.text(), bytes, validator.findings) else {
            return known;
        };
        for line in source.text.lines().map(str::trim).filter(|line| !line.starts_with('#')) {
            if let Err(Invalid { problem, rule }) = known.read_line(line) {
                validator.findings.warning(problem).at(source.place_of(line)).help(rule);
            }
        }
        known
    }

    pub fn read_line(&mut self, line: &str) -> Result<(), Invalid> {
        let invalid = || Invalid {
            problem: "this line is not a valid known_hosts entry".into(),
            rule: "write NAME ssh-ed25519 AAAA..., as ssh-keyscan does".into(),
        };
        let digest_of = |key: &str| STANDARD.decode(key).map(Digest::of).map_err(|_| invalid());
        let words: Vec<_> = line.split_whitespace().collect();
        match words[..] {
            ["@cert-authority", patterns, kind, key, ..] => {
                if !AUTHORITY_TYPES.contains(&kind) {
                    return Err(Invalid {
                        problem: format!(
                            "certificates from an authority with a key of the type {kind} do not count"
                        ),
                        rule: format!("softprov can verify {}", AUTHORITY_TYPES.join(", ")),
                    });
                }
                self.authorities.push((patterns.parse().map_err(|_| invalid())?, digest_of(key)?));
                return Ok(());
            }
            ["@cert-authority", ..] => return Err(invalid()),
            ["@revoked", _, _, key, ..] => self.revoked_authorities.push(digest_of(key)?),
            _ => {}
        }
        // Agents sign with ed25519 keys only.
        if words.contains(&"ssh-ed25519") {
            self.add(&words.join(" ").parse().map_err(|_| invalid())?);
        }
        Ok(())
    }

    fn add(&mut self, entry: &Entry) {
        let key = PublicKey::from(entry.public_key().key_data());
        match (entry.marker(), entry.host_patterns()) {
            // The only other marker is that of an authority, which does not get here.
            (Some(_), _) => self.revoked.push(key),
            (None, HostPatterns::Patterns(names))
                if !names.iter().any(|name| name.contains(['*', '?', '!'])) =>
            {
                for name in names {
                    self.named.entry(without_port(name)).or_default().push(key.clone());
                }
            }
            (None, patterns) => self.by_pattern.push((patterns.clone(), key)),
        }
    }

    /// Returns the host's keys in this file and the one `listed` in the site, except revoked ones.
    pub fn keys(&self, host: &HostName, listed: Option<PublicKey>) -> Vec<PublicKey> {
        let host = host.to_lowercase();
        let others = self.by_pattern.iter().filter(|(patterns, _)| selects(patterns, &host));
        let known = self.named.get(&host).into_iter().flatten().chain(others.map(|(_, key)| key));
        let mut keys: Vec<_> =
            known.cloned().chain(listed).filter(|key| !self.revoked.contains(key)).collect();
        keys.sort();
        keys.dedup();
        keys
    }

    /// Returns the authorities that may vouch for the host, except revoked ones.
    pub fn authorities(&self, host: &HostName) -> Vec<Digest> {
        let host = host.to_lowercase();
        let own = self.authorities.iter().filter(|(patterns, _)| selects(patterns, &host));
        let mut digests: Vec<_> = own
            .map(|(_, digest)| *digest)
            .filter(|digest| !self.revoked_authorities.contains(digest))
            .collect();
        digests.sort();
        digests.dedup();
        digests
    }
}
