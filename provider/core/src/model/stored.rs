//! Records that outlive the softprov that wrote them: JSON with a version.

use anyhow::{Context, Result, bail};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

pub trait Stored: Serialize + DeserializeOwned {
    /// What messages call the record.
    const WHAT: &'static str;
    /// The newest format that this softprov reads.
    const VERSION: u32 = 1;

    /// The oldest format that can express this record. An older softprov then refuses only the
    /// records that it would misread.
    fn version(&self) -> u32 {
        Self::VERSION
    }

    fn to_bytes(&self) -> Vec<u8> {
        #[derive(Serialize)]
        struct Versioned<'a, T> {
            version: u32,
            #[serde(flatten)]
            record: &'a T,
        }
        let versioned = Versioned { version: self.version(), record: self };
        let mut bytes = serde_json::to_vec_pretty(&versioned).expect("records have text keys");
        bytes.push(b'\n');
        bytes
    }

    fn from_bytes(bytes: &[u8]) -> Result<Self> {
        #[derive(Deserialize)]
        struct Version {
            version: u32,
        }
        let damaged = || format!("the {} is damaged", Self::WHAT);
        // Nearly every record starts like this, which saves parsing it twice.
        let version = if bytes.starts_with(b"{\n  \"version\": 1,\n") {
            1
        } else {
            serde_json::from_slice::<Version>(bytes).with_context(damaged)?.version
        };
        if version > Self::VERSION {
            bail!(
                "the {} has format version {version}, and this softprov reads up to {}: upgrade softprov",
                Self::WHAT,
                Self::VERSION
            );
        }
        serde_json::from_slice(bytes).with_context(damaged)
    }
}
