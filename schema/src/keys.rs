//! What users can name: keys and macros.

use crate::{Entries, Text};

resource! {
    /// A name for PATH, MANPATH and variables.
    pub struct Key {
        /// What users read when they list or search the keys.
        pub description: Option<Text>,
        /// A longer text, which `software NAME`, `soft edit`, `module help` and the support page show.
        pub help: Option<Text>,
        /// Whether the key is on trial: it goes to `beta.db`, and any user may still name it.
        pub beta: Option<bool>,
        /// Directories for PATH. `$NAME` is read at login; `\$` is a dollar sign.
        pub path: Option<Vec<Text>>,
        /// Directories for MANPATH.
        pub manpath: Option<Vec<Text>>,
        /// Other variables and their values. `$NAME` is read at login; all else is literal.
        pub env: Entries<Text>,
        /// Variables that get what a command prints at login. Needs `allowCommands`.
        pub capture: Entries<Text>,
        /// What the user's shell runs at login, after the variables are set. Needs `allowCommands`.
        pub run: Option<Vec<Step>>,
        /// Commands that users must be able to run from this key's directories, or a host's trial fails.
        pub provides: Option<Vec<Text>>,
        /// For software that only some hosts or users have: what a trial finds about the key is only a note.
        pub optional: Option<bool>,
        /// Sections that override the fields above, each for an architecture `a` or several, `a|b`.
        pub arch: Entries<Section>,
        /// Sections that are decided at login. The first that holds applies, over the architecture's.
        pub when: Option<Vec<When>>,
        /// The key that this one stands for, as an unversioned key stands for a version.
        pub pointer: Option<Text>,
        /// Keys and macros that come with this key, right after it.
        pub requires: Option<Vec<Text>>,
        /// Keys that cannot be active together with this one, nor can those that they point to. At login the first wins.
        pub conflicts: Option<Vec<Text>>,
        /// A name for keys of which only one can be active, such as `compiler`.
        pub family: Option<Text>,
        /// A heading under which listings show it, such as `mpi`.
        pub group: Option<Text>,
        /// Marks in listings: `power`, `useful`.
        pub flags: Option<Vec<Text>>,
        /// What to tell those who still use the key.
        pub deprecated: Option<Text>,
        /// Whether listings and completion leave the key out. Users may still name it.
        pub hidden: Option<bool>,
    }
}

resource! {
    /// One thing for the user's shell to do: a `command`, or a `source`.
    pub struct Step {
        /// Text for the shell to run, such as an alias.
        pub command: Option<Text>,
        /// For a `command`: the family of shells to run it, `sh`, `csh` or `fish`. Default: sh and csh.
        pub shell: Option<Text>,
        /// A file to source if it is there: its path, to which `.sh`, `.csh` or `.fish` is added.
        pub source: Option<Text>,
    }
}

resource! {
    /// What every login starts from, before its keys.
    pub struct Initialize {
        /// Where captured commands are looked for first. No login keeps these directories.
        pub path: Option<Vec<Text>>,
        /// Like `path`, for MANPATH.
        pub manpath: Option<Vec<Text>>,
        /// Variables that any key overrides. Accumulated ones serve only captured commands.
        pub env: Entries<Text>,
        /// Variables that get what a command prints at login. Needs `allowCommands`.
        pub capture: Entries<Text>,
        /// Sections that override the fields above, each for an architecture `a` or several, `a|b`.
        pub arch: Entries<Section>,
    }
}

resource! {
    /// What differs while a condition holds at login.
    pub struct When {
        /// `NAME = value` or `NAME != value`, with `ARCH`, `HOST` or any variable. Required.
        pub r#if: Option<Text>,
        /// The architecture `a`, or several as `a|b`, that this is for. Default: all.
        pub arch: Option<Text>,
        /// With false, nothing of what the key otherwise sets applies. Default: true.
        pub inherit: Option<bool>,
        /// Directories for PATH, in place of the key's. `$$` stands for those; `[]` is none.
        pub path: Option<Vec<Text>>,
        /// Directories for MANPATH, in place of the key's. `$$` stands for those; `[]` is none.
        pub manpath: Option<Vec<Text>>,
        /// Variables to add or override. `$$` stands for the value that the key otherwise gives.
        pub env: Entries<Text>,
        /// Variables that get what a command prints at login. Needs `allowCommands`.
        pub capture: Entries<Text>,
        /// What the user's shell runs, after what the key otherwise has it run. Needs `allowCommands`.
        pub run: Option<Vec<Step>>,
        /// Variables of the key that are not set then.
        pub unset: Option<Vec<Text>>,
        /// The key that this one stands for then.
        pub pointer: Option<Text>,
    }
}

resource! {
    /// What differs from a key's default, field by field and variable by variable.
    pub struct Section {
        /// With false, nothing of the default applies here. Default: true.
        pub inherit: Option<bool>,
        /// Directories for PATH, in place of the default's. `$$` stands for those; `[]` is none.
        pub path: Option<Vec<Text>>,
        /// Directories for MANPATH, in place of the default's. `$$` stands for those; `[]` is none.
        pub manpath: Option<Vec<Text>>,
        /// Variables to add or override. `$$` stands for the default's value.
        pub env: Entries<Text>,
        /// Variables that get what a command prints at login. Needs `allowCommands`.
        pub capture: Entries<Text>,
        /// What the user's shell runs, after what the key otherwise has it run. Needs `allowCommands`.
        pub run: Option<Vec<Step>>,
        /// Variables of the default that are not set here.
        pub unset: Option<Vec<Text>>,
        /// The key that this one stands for here.
        pub pointer: Option<Text>,
    }
}

resource! {
    /// An ordered list of keys and macros, which users name as `@name`.
    pub struct Macro {
        /// What users read when they list or search the keys.
        pub description: Option<Text>,
        /// A longer text, which `software NAME`, `soft edit`, `module help` and the support page show.
        pub help: Option<Text>,
        /// Whether the macro is on trial: it goes to `beta.db`, and any user may still name it.
        pub beta: Option<bool>,
        /// Keys and macros, in order. A macro needs quotes: `"@compilers"`.
        pub members: Option<Vec<Text>>,
        /// The architecture `a`, or several as `a|b`, on which it gives its members. Default: all.
        pub arch: Option<Text>,
        /// A heading under which listings show it, such as `mpi`.
        pub group: Option<Text>,
        /// Marks in listings: `power`, `useful`.
        pub flags: Option<Vec<Text>>,
        /// What to tell those who still use the macro.
        pub deprecated: Option<Text>,
        /// Whether listings and completion leave the macro out. Users may still name it.
        pub hidden: Option<bool>,
    }
}
