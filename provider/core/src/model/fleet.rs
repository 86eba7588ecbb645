//! The hosts of a site, and what a gate asks of them.

use std::{collections::BTreeMap, fmt, str::FromStr};

use serde::{Deserialize, Serialize};

use super::{
    Arch, Digest, HostName, Invalid, PublicKey, Span, StageName, Stored, UserFiles, is_default,
};
use crate::diagnostic::listed;

/// The hosts. The head names this by its digest, and so stays small however many there are.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Fleet {
    /// How a host without an `arch` recognises its own.
    pub matches: BTreeMap<Arch, Match>,
    /// The old tools' login script, for users whose stage has no release.
    #[serde(default, rename = "legacyHook", skip_serializing_if = "is_default")]
    pub legacy_hook: Option<String>,
    #[serde(flatten)]
    pub user_files: UserFiles,
    /// The host keys for which no certificate counts. It is empty unless some host has `authorities`.
    #[serde(default, skip_serializing_if = "is_default")]
    pub revoked: Vec<PublicKey>,
    pub hosts: BTreeMap<HostName, Host>,
}

fn short_name(name: &str) -> &str {
    name.split('.').next().unwrap_or(name)
}

impl Stored for Fleet {
    const WHAT: &'static str = "list of hosts";
}

impl Fleet {
    /// Parses a stored fleet, keeping only the wanted hosts. The others are dropped before they are
    /// parsed, because a long-running agent would keep the memory that a long list once took.
    /// `is_wanted` gets the name and the JSON of each.
    pub fn from_bytes_with_hosts(
        bytes: &[u8],
        mut is_wanted: impl FnMut(&str, &str) -> bool,
    ) -> anyhow::Result<Self> {
        type Object<'a> = BTreeMap<&'a str, &'a serde_json::value::RawValue>;
        let Ok(mut fields) = serde_json::from_slice::<Object>(bytes) else {
            return Self::from_bytes(bytes);
        };
        let mut hosts: Object =
            serde_json::from_str(fields.get("hosts").map_or("{}", |json| json.get()))?;
        hosts.retain(|name, entry| is_wanted(name, entry.get()));
        let hosts = serde_json::value::to_raw_value(&hosts)?;
        fields.insert("hosts", &hosts);
        Self::from_bytes(&serde_json::to_vec(&fields)?)
    }

    /// Whether `listed` may be the site's name for a machine: its full or its short name, in any case.
    pub fn is_name_of(listed: &str, machine: &str) -> bool {
        listed.eq_ignore_ascii_case(machine) || listed.eq_ignore_ascii_case(short_name(machine))
    }

    /// The host of a machine. The full name comes before the short one, and each exactly as it is
    /// spelled before any other case.
    pub fn find_host(&self, machine: &str) -> Option<(&HostName, &Host)> {
        [machine, short_name(machine)].into_iter().find_map(|name| {
            let in_any_case =
                || self.hosts.iter().find(|(listed, _)| listed.eq_ignore_ascii_case(name));
            self.hosts.get_key_value(name).or_else(in_any_case)
        })
    }

    /// A clause for a message, with the names under which a host key is listed. It is empty if there are none.
    pub fn hint_at_name(&self, key: &PublicKey) -> String {
        let hosts = self.hosts.iter().filter(|(_, host)| host.keys.contains(key));
        match listed(hosts.map(|(name, _)| format!("`{name}`"))) {
            none if none.is_empty() => none,
            names => format!("; the site lists its key for {names}: pass that name with --host"),
        }
    }

    pub fn of_stage<'a>(
        &'a self,
        stage: &'a StageName,
    ) -> impl Iterator<Item = (&'a HostName, &'a Host)> {
        self.hosts.iter().filter(move |(_, host)| host.stage == *stage)
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Host {
    /// Its own stage: the first that selects it.
    pub stage: StageName,
    #[serde(default, skip_serializing_if = "is_default")]
    pub arch: Option<Arch>,
    pub reach: Reach,
    /// Where softprov is on the host.
    #[serde(default, skip_serializing_if = "is_default")]
    pub binary: Option<String>,
    /// For a directory host, the folder that stands for its `/`, under which products go.
    #[serde(default, skip_serializing_if = "is_default")]
    pub files: Option<String>,
    /// The keys with which it signs its own reports.
    #[serde(default, skip_serializing_if = "is_default")]
    pub keys: Vec<PublicKey>,
    /// The certificate authorities that may vouch for its key, each by the digest of its public key.
    #[serde(default, skip_serializing_if = "is_default")]
    pub authorities: Vec<Digest>,
}

/// How a release gets to a host.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Reach {
    /// Pushed into this ROOT, which if relative starts at the site's folder.
    Dir(String),
    Ssh(Box<Ssh>),
    Pull,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Ssh {
    pub destination: String,
    pub root: String,
    #[serde(default, skip_serializing_if = "is_default")]
    pub make_sw_db: Option<String>,
}

impl Host {
    pub const DEFAULT_ROOT: &'static str = "/var/lib/softprov";

    pub fn is_pushed(&self) -> bool {
        self.reach != Reach::Pull
    }
}

impl fmt::Display for Reach {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Dir(dir) => write!(f, "dir {dir}"),
            Self::Ssh(ssh) => {
                write!(f, "ssh {} into {}", ssh.destination, ssh.root)?;
                if let Some(program) = &ssh.make_sw_db {
                    write!(f, ", then {program}")?;
                }
                Ok(())
            }
            Self::Pull => f.write_str("pulls"),
        }
    }
}

/// The globs by which a host recognises its architecture.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Match {
    pub os: Option<String>,
    pub machine: Option<String>,
    pub release: Option<String>,
    pub distribution: Option<String>,
}

/// What the reports must show before a release leaves a stage.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Gate {
    pub min_healthy: Amount,
    pub max_failed: Amount,
    pub soak: Span,
    pub timeout: Span,
    pub every_arch: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub every_key: bool,
    #[serde(default = "yes", skip_serializing_if = "is_yes")]
    pub every_check: bool,
    pub max_age: Span,
}

fn yes() -> bool {
    true
}

fn is_yes(flag: &bool) -> bool {
    *flag
}

impl Default for Gate {
    fn default() -> Self {
        Self {
            min_healthy: Amount::Percent(100),
            max_failed: Amount::Count(0),
            soak: Span::default(),
            timeout: Span::minutes(15),
            every_arch: true,
            every_key: false,
            every_check: true,
            max_age: Span::minutes(60),
        }
    }
}

impl Gate {
    /// How many of `hosts` must be healthy. Silence is never health, so at least one.
    pub fn needed(&self, hosts: usize) -> usize {
        self.min_healthy.hundredths_of(hosts).div_ceil(100).max(1)
    }

    /// How many of `hosts` may fail.
    pub fn tolerated(&self, hosts: usize) -> usize {
        self.max_failed.hundredths_of(hosts) / 100
    }
}

impl fmt::Display for Gate {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Self {
            min_healthy,
            max_failed,
            soak,
            timeout,
            every_arch,
            every_key,
            every_check,
            max_age,
        } = self;
        write!(f, "minHealthy {min_healthy}, maxFailed {max_failed}, soak {soak}, ")?;
        write!(f, "timeout {timeout}, everyArch {every_arch}, maxAge {max_age}")?;
        if *every_key {
            f.write_str(", everyKey true")?;
        }
        if !every_check {
            f.write_str(", everyCheck false")?;
        }
        Ok(())
    }
}

/// A number of hosts, or a percentage of a stage's hosts.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Amount {
    Count(u32),
    Percent(u8),
}

impl Amount {
    /// The amount in hundredths of a host, so that the caller chooses how to round.
    fn hundredths_of(self, hosts: usize) -> usize {
        match self {
            Self::Count(count) => (count as usize).saturating_mul(100),
            Self::Percent(percent) => hosts * usize::from(percent),
        }
    }
}

impl FromStr for Amount {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let amount = match text.strip_suffix('%') {
            Some(share) => share.trim_end().parse().ok().filter(|n| *n <= 100).map(Self::Percent),
            None => text.parse().ok().map(Self::Count),
        };
        let rule = "write a whole number, or a share from 0% to 100%";
        amount.ok_or_else(|| Invalid::new(text, "number of hosts", rule))
    }
}

impl fmt::Display for Amount {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Count(count) => write!(f, "{count}"),
            Self::Percent(percent) => write!(f, "{percent}%"),
        }
    }
}

stored_as_text!(Amount);
