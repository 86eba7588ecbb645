//! What users can name: keys and macros.

use schemars::JsonSchema;
use serde::Deserialize;

use crate::{Entries, Text};

/// A name for PATH, MANPATH and variables.
#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Key {
    /// What users read when they list or search the keys.
    pub description: Option<Text>,
    /// Whether the key is on trial: it goes to `beta.db`, and any user may still name it.
    pub beta: Option<bool>,
    /// Directories for PATH. `$NAME` is read at login; `\$` is a dollar sign.
    pub path: Option<Vec<Text>>,
    /// Directories for MANPATH.
    pub manpath: Option<Vec<Text>>,
    /// Other variables and their values. `$NAME` is read at login; all else is literal.
    pub env: Entries<Text>,
    /// Commands that a host must find in this key's directories, or its check fails.
    pub provides: Option<Vec<Text>>,
    /// Sections that override the fields above, each for an architecture `a` or several, `a|b`.
    pub arch: Entries<Section>,
}

/// What differs from a key's default, field by field and variable by variable.
#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Section {
    /// With false, nothing of the default applies here. Default: true.
    pub inherit: Option<bool>,
    /// Directories for PATH, in place of the default's. `$$` stands for those; `[]` is none.
    pub path: Option<Vec<Text>>,
    /// Directories for MANPATH, in place of the default's. `$$` stands for those; `[]` is none.
    pub manpath: Option<Vec<Text>>,
    /// Variables to add or override. `$$` stands for the default's value.
    pub env: Entries<Text>,
    /// Variables of the default that are not set here.
    pub unset: Option<Vec<Text>>,
}

/// An ordered list of keys and macros, which users name as `@name`.
#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Macro {
    /// What users read when they list or search the keys.
    pub description: Option<Text>,
    /// Whether the macro is on trial: it goes to `beta.db`, and any user may still name it.
    pub beta: Option<bool>,
    /// Keys and macros, in order. A macro needs quotes: `"@compilers"`.
    pub members: Option<Vec<Text>>,
}
