//! Which file in a home directory a login reads, and what a user gets who has none.

use serde::{Deserialize, Serialize};

use super::is_default;

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct UserFiles {
    /// What the site calls `~/.soft`, if something else.
    #[serde(default, skip_serializing_if = "is_default")]
    pub soft_file: Option<String>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub prefer_soft_file: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub default_without_file: bool,
}

impl UserFiles {
    pub const SOFTWARE: &'static str = ".software";
    pub const USUAL_SOFT_FILE: &'static str = ".soft";

    pub fn soft_file(&self) -> &str {
        self.soft_file.as_deref().unwrap_or(Self::USUAL_SOFT_FILE)
    }

    /// The two files that a user may have, the preferred one first.
    pub fn in_order(&self) -> [&str; 2] {
        if self.prefer_soft_file {
            [self.soft_file(), Self::SOFTWARE]
        } else {
            [Self::SOFTWARE, self.soft_file()]
        }
    }

    /// Whether a user with this home gets `@default` although they have no file. As under
    /// SoftEnv, root does not, since it must be able to log in whatever a release does.
    pub fn gives_default_to(&self, home: &str) -> bool {
        self.default_without_file && !["", "/root"].contains(&home.trim_end_matches('/'))
    }
}
