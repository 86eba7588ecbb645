//! Installing the hooks, which are the scripts that logins source, and the host's profile.
//!
//! The files in `hooks/` are templates. Each `@NAME@` in them is filled in, indentation is removed,
//! and lines with `#` in the first column are dropped. [`super::cache`] explains what the hooks do.

use std::path::Path;

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use softprov_core::model::{Arch, HostName, Shell, SiteName, StageName, Stored, UserFiles};
use softprov_system::{
    disk::{self, MIB, Readers},
    machine,
};

use super::{ModuleView, cache, process::LINKER_VARIABLES};
use crate::root::{Root, STAGES};

const FOLDER: &str = "login";
const PROFILE: &str = "login/profile.json";

/// The file that `BASH_ENV` names.
const JOBS: &str = "login/jobs.bash";

/// Each script's path under ROOT, shell and template. They are installed in this order, so a hook
/// never exists without the files that it sources.
const SCRIPTS: [(&str, Shell, &str); 17] = [
    ("login/start.sh", Shell::Sh, include_str!("hooks/start.sh")),
    ("login/plainly.sh", Shell::Sh, include_str!("hooks/plainly.sh")),
    ("login/complete.bash", Shell::Sh, include_str!("hooks/complete.bash")),
    ("login/complete.zsh", Shell::Sh, include_str!("hooks/complete.zsh")),
    ("login/uncached.sh", Shell::Sh, include_str!("hooks/uncached.sh")),
    ("login/commands.sh", Shell::Sh, include_str!("hooks/commands.sh")),
    (JOBS, Shell::Sh, include_str!("hooks/jobs.bash")),
    ("login/hook.sh", Shell::Sh, include_str!("hooks/hook.sh")),
    ("login/hook.bash", Shell::Sh, include_str!("hooks/hook.bash")),
    ("login/start.csh", Shell::Csh, include_str!("hooks/start.csh")),
    ("login/plainly.csh", Shell::Csh, include_str!("hooks/plainly.csh")),
    ("login/run.csh", Shell::Csh, include_str!("hooks/run.csh")),
    // The `soft` alias of every running shell names this path, so it must stay.
    ("login/soft.csh", Shell::Csh, include_str!("hooks/soft.csh")),
    ("login/hook.tcsh", Shell::Csh, include_str!("hooks/hook.tcsh")),
    ("software-env.sh", Shell::Sh, include_str!("hooks/software-env.sh")),
    ("software-env.csh", Shell::Csh, include_str!("hooks/software-env.csh")),
    ("software-env.fish", Shell::Fish, include_str!("hooks/hook.fish")),
];

/// Lines that stand for a piece of text that several scripts have. Sourcing it would cost each login time.
const PIECES: [(&str, &str); 2] = [
    ("@FUNCTIONS@\n", include_str!("hooks/functions.sh")),
    ("@EXPORT@\n", include_str!("hooks/export.sh")),
];

/// What a login knows of its host. No release changes it.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Profile {
    pub site: SiteName,
    pub host: HostName,
    pub arch: Arch,
    pub own_stage: StageName,
    /// Each stage, with the file by which a user opts in to it.
    pub stages: Vec<(StageName, Option<String>)>,
    #[serde(flatten)]
    pub user_files: UserFiles,
}

impl Stored for Profile {
    const WHAT: &'static str = "host's profile";
}

impl Profile {
    pub fn read(root: &Root) -> Result<Option<Self>> {
        let path = root.join(PROFILE);
        disk::read_if_present(&path, MIB)?
            .map(|bytes| {
                Self::from_bytes(&bytes).with_context(|| format!("cannot use {}", path.display()))
            })
            .transpose()
    }

    /// Picks the stage of this process's user as a hook would, for commands that no hook started.
    /// Like a hook, it passes over an opt-in file that it cannot see.
    pub fn stage_of_user(&self, root: &Root) -> &StageName {
        let asked = std::env::var("SOFTPROV_STAGE").ok();
        let home = machine::home().unwrap_or_default();
        let named = self.stages.iter().find(|(stage, _)| Some(&**stage) == asked.as_deref());
        let opted = self.stages.iter().find(|(stage, opt_in)| {
            opt_in.as_ref().is_some_and(|file| home.join(file).exists())
                && root.join(STAGES).join(&**stage).is_dir()
        });
        named.or(opted).map_or(&self.own_stage, |(stage, _)| stage)
    }
}

/// All that the hooks of one host are made from.
pub struct Hooks<'a> {
    pub profile: Profile,
    /// The absolute path by which logins start softprov.
    pub binary: &'a Path,
    /// The old tools' login script, which is sourced while the user's stage has no release.
    pub legacy_hook: Option<&'a str>,
    /// Whether a stage has modulefiles. Logins on other hosts pay nothing for them.
    pub has_modulefiles: bool,
}

/// Placeholders and their values, for one copy of a template's line.
type LineValues = Vec<(&'static str, String)>;

impl Hooks<'_> {
    /// Writes only the files that differ, so a release in progress changes nothing that logins read.
    pub fn install(&self, root: &Root) -> Result<()> {
        let absolute_root = disk::absolute(&root.0)?;
        let absolute_root = path_as_text(&absolute_root)?;
        let binary = path_as_text(self.binary)?;
        disk::create_public_dir(&root.join(FOLDER))?;
        disk::sweep(&root.join(FOLDER))?;
        disk::update(&root.join(PROFILE), &self.profile.to_bytes(), Readers::Everyone)?;
        cache::write_landmark(root)?;
        for (path, shell, template) in SCRIPTS {
            let script = self.render(shell, template, absolute_root, binary);
            disk::update(&root.join(path), script.as_bytes(), Readers::Everyone)?;
        }
        Ok(())
    }

    /// The folder and the files that [`Self::install`] makes, relative to ROOT.
    pub fn paths() -> impl Iterator<Item = &'static str> {
        [FOLDER, PROFILE].into_iter().chain(SCRIPTS.map(|(path, ..)| path))
    }

    fn render(&self, shell: Shell, template: &str, root: &str, binary: &str) -> String {
        let profile = &self.profile;
        let quote = |text: &str| shell.syntax().quote(text);
        let mut script = format!("# Written by softprov, which is {binary}\n");
        let mut template = template.to_owned();
        for (line, piece) in PIECES {
            template = template.replace(line, piece);
        }
        let for_modules = match shell {
            _ if !self.has_modulefiles => "",
            Shell::Sh => include_str!("hooks/modules.sh"),
            Shell::Csh => include_str!("hooks/modules.csh"),
            Shell::Fish => include_str!("hooks/modules.fish"),
        };
        template = template.replace("@MODULES@\n", for_modules);
        for line in template.lines().filter(|line| !line.starts_with('#')) {
            for line_values in self.copies_of(line, shell) {
                let value = |name: &str| match name {
                    "ROOT" => Some(quote(root)),
                    "BINARY" => Some(quote(binary)),
                    "JOBS" => Some(quote(&format!("{}/{JOBS}", escape_for_bash_env(root)))),
                    "LINKER_VARIABLES" => Some(LINKER_VARIABLES.join(" ")),
                    "LMOD_RC" => {
                        Some(quote(&ModuleView::lmod_rc(Path::new(root), &profile.own_stage)))
                    }
                    "HOST" => Some(quote(&profile.host)),
                    "FIRST_FILE" => Some(profile.user_files.in_order()[0].into()),
                    "SECOND_FILE" => Some(profile.user_files.in_order()[1].into()),
                    "WITHOUT_FILE" => {
                        Some(u8::from(profile.user_files.default_without_file).to_string())
                    }
                    "STAGE" => Some(profile.own_stage.to_string()),
                    "STAGES" => {
                        let stages: Vec<_> =
                            profile.stages.iter().map(|(stage, _)| quote(stage)).collect();
                        Some(stages.join("|"))
                    }
                    "CACHE" => Some(cache::path_before_stage(profile)),
                    _ => line_values
                        .iter()
                        .find(|(placeholder, _)| *placeholder == name)
                        .map(|(_, value)| value.clone()),
                };
                script += &fill_in(line.trim_start(), value);
                script.push('\n');
            }
        }
        shell.syntax().without_aliases(script)
    }

    /// Returns one entry for each time that a line is written. Most are written once, but a line
    /// with one of these placeholders is written once for each of its values, of which there may be none.
    fn copies_of(&self, line: &str, shell: Shell) -> Vec<LineValues> {
        let quote = |text: &str| shell.syntax().quote(text);
        let stages = self.profile.stages.iter();
        if line.contains("@OPT_IN@") {
            // In the hook the last line that matches wins, and that must be the earliest stage.
            stages
                .rev()
                .filter_map(|(stage, opt_in)| {
                    Some(vec![("OPT_IN", quote(opt_in.as_ref()?)), ("OPTED", stage.to_string())])
                })
                .collect()
        } else if line.contains("@EACH_STAGE@") {
            stages.map(|(stage, _)| vec![("EACH_STAGE", stage.to_string())]).collect()
        } else if line.contains("@EACH_LINKER_VARIABLE@") {
            LINKER_VARIABLES.map(|name| vec![("EACH_LINKER_VARIABLE", name.into())]).into()
        } else if line.contains("@LEGACY@") {
            self.legacy_hook
                .iter()
                .map(|hook| vec![("LEGACY", quote(without_shell_suffix(hook)))])
                .collect()
        } else {
            vec![Vec::new()]
        }
    }
}

fn without_shell_suffix(hook: &str) -> &str {
    [".sh", ".csh", ".fish"].iter().find_map(|suffix| hook.strip_suffix(suffix)).unwrap_or(hook)
}

fn path_as_text(path: &Path) -> Result<&str> {
    let text = path.to_str().filter(|text| !text.contains('\n'));
    text.with_context(|| format!("the path {path:?} is not UTF-8, or contains a line break"))
}

/// bash expands the value of `BASH_ENV` like a text in double quotes.
fn escape_for_bash_env(path: &str) -> String {
    path.replace('\\', r"\\").replace('$', r"\$").replace('`', r"\`")
}

/// Replaces each `@NAME@` that has a value, in one pass, so that no value is searched for names.
fn fill_in(mut line: &str, value: impl Fn(&str) -> Option<String>) -> String {
    let mut filled = String::new();
    while let Some((before, after)) = line.split_once('@') {
        let replaced = after.split_once('@').and_then(|(name, rest)| Some((value(name)?, rest)));
        let (text, rest) = replaced.unwrap_or(("@".into(), after));
        filled.extend([before, &text]);
        line = rest;
    }
    filled + line
}
