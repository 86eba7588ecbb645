//! The steps of a key's `run`, which the user's shell carries out once the variables are set, and
//! the supported shells.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::{Invalid, Value};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "lowercase")]
pub enum Step {
    Command {
        text: String,
        /// The shell that runs it. `None` means both sh and csh, as in SoftEnv.
        shell: Option<Shell>,
    },
    /// A file's path, without the `.sh`, `.csh` or `.fish` at its end.
    Source(Value),
}

impl Step {
    /// A nested shell inherits what a sourced file exported, but no alias that a command defined.
    pub fn is_needed_in_nested_shells(&self) -> bool {
        matches!(self, Self::Command { .. })
    }
}

impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Command { text, shell: None } => write!(f, "command {text}"),
            Self::Command { text, shell: Some(shell) } => write!(f, "{shell} command {text}"),
            Self::Source(path) => write!(f, "source {path}"),
        }
    }
}

/// A family of shells.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Shell {
    Sh,
    Csh,
    Fish,
}

impl fmt::Display for Shell {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Self::Sh => "sh",
            Self::Csh => "csh",
            Self::Fish => "fish",
        })
    }
}

impl std::str::FromStr for Shell {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        match text {
            "sh" | "dash" | "bash" | "ksh" | "zsh" => Ok(Self::Sh),
            "csh" | "tcsh" => Ok(Self::Csh),
            "fish" => Ok(Self::Fish),
            _ => Err(Invalid::new(text, "shell", "use sh, csh or fish")),
        }
    }
}

stored_as_text!(Shell);
