//! Names that are safe as they stand in a path, a shell word and a legacy file.

use std::{borrow::Borrow, cmp::Ordering, fmt, str::FromStr};

/// Short enough for a file name with room for a suffix.
const LONGEST: usize = 200;

/// The error for text that cannot be parsed: what is wrong, and the rule that it breaks.
#[derive(Debug, Clone, thiserror::Error)]
#[error("{problem}: {rule}")]
pub struct Invalid {
    pub problem: String,
    pub rule: String,
}

impl Invalid {
    pub fn new(text: &str, what: &str, rule: impl Into<String>) -> Self {
        let mut shown: String = text.chars().take(80).collect();
        if shown.len() < text.len() {
            shown.push_str("...");
        }
        Self { problem: format!("`{shown}` is not a valid {what}"), rule: rule.into() }
    }
}

macro_rules! name_type {
    ($(#[$about:meta])* $type:ident, $what:literal, $check:path) => {
        $(#[$about])*
        #[derive(Debug, Clone, PartialEq, Eq, Hash)]
        pub struct $type(std::sync::Arc<str>);

        impl std::ops::Deref for $type {
            type Target = str;

            fn deref(&self) -> &str {
                &self.0
            }
        }

        impl FromStr for $type {
            type Err = Invalid;

            fn from_str(text: &str) -> Result<Self, Invalid> {
                if text.len() > LONGEST {
                    return Err(Invalid::new(text, $what, format!("use at most {LONGEST} characters")));
                }
                $check(text).map(|()| Self(text.into())).map_err(|rule| Invalid::new(text, $what, rule))
            }
        }

        impl fmt::Display for $type {
            fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
                f.pad(&self.0)
            }
        }

        stored_as_text!($type);
    };
}

macro_rules! plain_name_type {
    ($(#[$about:meta])* $type:ident, $what:literal, $check:path) => {
        name_type!($(#[$about])* #[derive(PartialOrd, Ord)] $type, $what, $check);

        impl Borrow<str> for $type {
            fn borrow(&self) -> &str {
                &self.0
            }
        }
    };
}

name_type!(
    /// The name of a key, or with its `@` of a macro.
    Name, "name", check_name
);
plain_name_type!(
    /// A `whatami` string.
    Arch, "architecture", check_label
);
plain_name_type!(HostName, "host name", check_label);
plain_name_type!(SiteName, "site name", check_label);
plain_name_type!(StageName, "stage name", check_label);
plain_name_type!(TreeName, "name for a modulefile tree", check_label);
plain_name_type!(VarName, "variable name", check_variable);

fn is_name_character(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || b".-+_".contains(&byte)
}

fn check_name(text: &str) -> Result<(), &'static str> {
    let bare = text.strip_prefix('@').unwrap_or(text);
    if bare.is_empty() || bare.starts_with('+') || !bare.bytes().all(is_name_character) {
        return Err("use letters, digits and . - + _, and do not start with +");
    }
    Ok(())
}

fn check_label(text: &str) -> Result<(), &'static str> {
    let starts_well = text.starts_with(|c: char| c.is_ascii_alphanumeric());
    if !starts_well || !text.bytes().all(is_name_character) {
        return Err("start with a letter or digit, then use those and . - + _");
    }
    Ok(())
}

fn check_variable(text: &str) -> Result<(), &'static str> {
    if text.is_empty() || VarName::length_at_start(text) != text.len() {
        return Err("use letters, digits and _, and do not start with a digit");
    }
    Ok(())
}

impl Name {
    /// Parses a name as someone typed it, where a key may have a `+` in front.
    pub fn typed(word: &str) -> Result<Self, Invalid> {
        word.strip_prefix('+').filter(|bare| !bare.starts_with('@')).unwrap_or(word).parse()
    }

    pub fn default_macro() -> Self {
        Self("@default".into())
    }

    pub fn is_macro(&self) -> bool {
        self.starts_with('@')
    }

    pub fn kind(&self) -> &'static str {
        if self.is_macro() { "macro" } else { "key" }
    }

    /// The spelling that sorts first among those that differ from this one only in case.
    pub fn first_spelling(&self) -> Self {
        Self(self.to_ascii_uppercase().into())
    }
}

/// Dictionary order, which keeps names that differ only in case next to each other.
impl Ord for Name {
    fn cmp(&self, other: &Self) -> Ordering {
        let shared = self.bytes().zip(other.bytes()).take_while(|(a, b)| a == b).count();
        let ours = &self.as_bytes()[shared..];
        let theirs = &other.as_bytes()[shared..];
        let lower = u8::to_ascii_lowercase;
        ours.iter().map(lower).cmp(theirs.iter().map(lower)).then_with(|| ours.cmp(theirs))
    }
}

impl PartialOrd for Name {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

/// Variables that some supported shell refuses to set, computes, or ties to another.
const KEPT_BY_SHELLS: &str = "ARGC BASHOPTS BASHPID BASH_VERSINFO EGID EUID FISH_VERSION GID \
    HISTCMD IFS LINENO OPTIND PPID PWD RANDOM SECONDS SHELLOPTS SHLVL SRANDOM TTYIDLE UID USERNAME _ \
    aliases argv builtins cdpath commands fignore fish_pid fpath functions history hostname mailpath \
    manpath module_path options parameters path pipestatus psvar signals status umask version";

impl VarName {
    pub fn path() -> Self {
        Self("PATH".into())
    }

    pub fn manpath() -> Self {
        Self("MANPATH".into())
    }

    /// One of softprov's own variables.
    pub fn own(name: &str) -> Self {
        Self(name.into())
    }

    /// The shell's own variable that holds a command's output while a script runs.
    pub fn of_output(number: usize) -> Self {
        Self(format!("_softprov_output_{number}").into())
    }

    /// Whether this is one of the variables that softprov keeps for itself.
    pub fn is_softprovs(&self) -> bool {
        self.get(..9).is_some_and(|start| start.eq_ignore_ascii_case("_softprov"))
    }

    /// The field of a key that sets it.
    pub fn field(&self) -> String {
        if self.is_search_path() { self.to_lowercase() } else { format!("env.{self}") }
    }

    /// Whether an empty element of this list is kept. TeX, `man` and `info` read one as "then the
    /// system's". In a list of programs or libraries it would mean the current directory.
    pub fn keeps_empty_elements(&self) -> bool {
        const OF_CODE: &str = "CDPATH CLASSPATH CPATH FPATH GCONV_PATH GEM_PATH LIBPATH MATLABPATH \
            MODULEPATH NODE_PATH PATH PERL5LIB PERLLIB PYTHONPATH RUBYLIB SHLIB_PATH";
        const ENDINGS: [&str; 5] =
            ["LIBRARY_PATH", "_EXEC_PATH", "_INCLUDE_PATH", "_PLUGIN_PATH", "COMPILER_PATH"];
        let is_of_code = ["LD_", "DYLD_"].iter().any(|start| self.starts_with(start))
            || ENDINGS.iter().any(|ending| self.ends_with(ending))
            || OF_CODE.split(' ').any(|name| name == &**self);
        !is_of_code
    }

    /// Whether this is PATH or MANPATH, which have fields of their own in every format.
    pub fn is_search_path(&self) -> bool {
        matches!(&**self, "PATH" | "MANPATH")
    }

    /// Parses the name of a variable to set, and refuses the names that are reserved.
    pub fn assignable(text: &str) -> Result<Self, Invalid> {
        let name: Self = text.parse()?;
        let reason = if text == "ARCH" {
            "it is the host's architecture"
        } else if name.is_softprovs() {
            "softprov uses it at login"
        } else if KEPT_BY_SHELLS.contains(text)
            && KEPT_BY_SHELLS.split(' ').any(|kept| kept == text)
        {
            "a shell keeps it for itself, and setting it would break logins"
        } else {
            return Ok(name);
        };
        Err(Invalid { problem: format!("`{text}` cannot be set"), rule: reason.into() })
    }

    /// How many bytes at the start of `text` make a variable's name.
    pub fn length_at_start(text: &str) -> usize {
        if text.starts_with(|c: char| c.is_ascii_digit()) {
            return 0;
        }
        text.bytes().take_while(|byte| byte.is_ascii_alphanumeric() || *byte == b'_').count()
    }
}
