//! The files for other tools that a release can hold beside `sw.database`.

use std::{fmt, str::FromStr};

use super::Invalid;
use crate::diagnostic::listed;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Target {
    Sw,
    SoftwareEnv,
    SoftEnv,
    Modulefiles,
    Udb,
    Html,
}

impl Target {
    const ALL: [Self; 6] =
        [Self::Sw, Self::SoftwareEnv, Self::SoftEnv, Self::Modulefiles, Self::Udb, Self::Html];
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Self::Sw => "sw",
            Self::SoftwareEnv => "software-env",
            Self::SoftEnv => "softenv",
            Self::Modulefiles => "modulefiles",
            Self::Udb => "udb",
            Self::Html => "html",
        })
    }
}

impl FromStr for Target {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let target = Self::ALL.into_iter().find(|target| target.to_string() == text);
        target.ok_or_else(|| {
            Invalid::new(text, "target", format!("use one of {}", listed(Self::ALL)))
        })
    }
}
