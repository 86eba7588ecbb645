//! Extended options, from `-x` and from options files: `[command.]option=value`.

use std::collections::BTreeMap;

use softprov_core::{
    diagnostic::{Findings, Severity, Source, did_you_mean},
    model::{Invalid, Span},
};

/// The options that softprov acts on, each with its default.
const SUPPORTED: [(&str, &str); 31] = [
    ("allow_downdate", "false"),
    ("allow_incompatible", "false"),
    ("allow_multiple_versions", "true"),
    ("ask", "false"),
    ("autorecover", "true"),
    ("autoselect_dependencies", "as_needed"),
    ("autoselect_dependents", "false"),
    ("check_contents", "true"),
    ("check_permissions", "true"),
    ("check_requisites", "true"),
    ("check_scripts", "true"),
    ("check_volatile", "false"),
    ("defer_configure", "false"),
    ("distribution_source_directory", "/var/spool/sw"),
    ("distribution_target_directory", "/var/spool/sw"),
    ("enforce_dependencies", "true"),
    ("enforce_dsa", "true"),
    ("enforce_scripts", "true"),
    ("files", ""),
    ("follow_symlinks", "false"),
    ("installed_software_catalog", "/var/lib/softprov/catalog"),
    ("logfile", ""),
    ("media_type", "directory"),
    ("patch_commit", "false"),
    ("patch_save_files", "true"),
    ("reconfigure", "false"),
    ("reinstall", "false"),
    ("script_timeout", "10m"),
    ("software", ""),
    ("targets", ""),
    ("verbose", "1"),
];

/// Options of the standard and of HP-UX that only tune how its own tools work.
const IGNORED: &str = "agent_auto_exit agent_timeout_minutes allow_large_files allow_large_serial_depot \
    auto_kernel_build autoreboot autoremove_job check_contents_uncompressed check_contents_use_cksum \
    compress_cmd compression_type config_cleanup_cmd create_target_acls enforce_kernbld_failure job_title \
    log_msgid logdetail loglevel max_targets mount_all_filesystems polling_interval register_new_depot \
    register_new_root reinstall_files_use_cksum retry_rpc reuse_short_job_numbers rpc_binding_info \
    rpc_timeout run_as_superuser source_type uncompress_cmd";

/// Options that would change the result, each with the one value by which softprov works.
const FIXED: [(&str, &str); 37] = [
    ("admin_directory", "/var/adm/sw"),
    ("autoselect_patches", "false"),
    ("autoselect_reference_bundles", "false"),
    ("codeword", ""),
    ("compress_files", "false"),
    ("compress_index", "false"),
    ("control_files", ""),
    ("create_target_path", "true"),
    ("create_time_filter", "0"),
    ("customer_id", ""),
    ("enforce_locatable", "true"),
    ("include_file_revisions", "false"),
    ("layout_version", "1.0"),
    ("match_target", "false"),
    ("media_capacity", "0"),
    ("one_liner", ""),
    ("package_in_place", "false"),
    ("patch_filter", "*.*"),
    ("patch_match_target", "false"),
    ("preserve_create_time", "true"),
    ("recopy", "true"),
    ("reinstall_files", "true"),
    ("remove_empty_depot", "false"),
    ("remove_obsolete_filesets", "true"),
    ("run_scripts", "true"),
    ("select_local", "true"),
    ("show_superseded_patches", "true"),
    ("software_view", "all_bundles"),
    ("source_cdrom", ""),
    ("source_directory", ""),
    ("source_file", ""),
    ("source_tape", ""),
    ("target_directory", ""),
    ("target_tape", ""),
    ("uncompress_files", "false"),
    ("use_alternate_source", "false"),
    ("write_remote_files", "true"),
];

/// The commands that may stand before an option's name.
const COMMANDS: &str = "swlist swverify swmodify swpackage swcopy swinstall swremove swconfig swask \
    swacl swagent swagentd swjob swreg sd";

/// The options of one command.
#[derive(Debug, Clone)]
pub struct Options {
    command: String,
    explicit: BTreeMap<&'static str, String>,
    /// The options of [`FIXED`] that were given another value, with that.
    unheeded: BTreeMap<&'static str, String>,
}

impl Options {
    pub fn new(command: &str) -> Self {
        Self { command: command.into(), explicit: BTreeMap::new(), unheeded: BTreeMap::new() }
    }

    /// Returns the option's value, or its default. Panics unless the option is a supported one.
    pub fn get(&self, option: &str) -> &str {
        if let Some(value) = self.explicit.get(option) {
            return value;
        }
        let (_, default) =
            SUPPORTED.iter().find(|(name, _)| *name == option).expect("the option is supported");
        default
    }

    pub fn is(&self, option: &str) -> bool {
        self.get(option) == "true"
    }

    pub fn script_timeout(&self) -> Span {
        self.get("script_timeout").parse().unwrap_or(Span::minutes(10))
    }

    /// Returns the name and value of each option that was set explicitly.
    pub fn explicit(&self) -> impl Iterator<Item = (&str, &str)> {
        self.explicit.iter().map(|(option, value)| (*option, value.as_str()))
    }

    /// Returns the name and value of every supported option, including those at their default.
    pub fn all(&self) -> impl Iterator<Item = (&str, &str)> {
        SUPPORTED.iter().map(|(option, _)| (*option, self.get(option)))
    }

    /// Returns a warning for each option that asks for something which softprov does not do. It is
    /// an error to forbid scripts, since they would run all the same.
    pub fn warnings(&self) -> anyhow::Result<Vec<String>> {
        let message = |(name, value)| format!("softprov does not support {name}={value}");
        if let Some(forbidding) = self.unheeded.get_key_value("run_scripts") {
            anyhow::bail!("{}: to see what would run, use -p", message(forbidding));
        }
        Ok(self
            .unheeded
            .iter()
            .map(|option| message(option) + ", and goes on without it")
            .collect())
    }

    /// Applies the argument of one `-x`, which may hold several options.
    pub fn argument(&mut self, text: &str) -> Result<(), Invalid> {
        let starts_option = |word: &str| {
            word.split_once('=').is_some_and(|(name, _)| {
                !name.is_empty()
                    && name.bytes().all(|byte| byte.is_ascii_lowercase() || b"_.+-".contains(&byte))
            })
        };
        let words: Vec<_> = text.split_whitespace().collect();
        // The words of a list may look like options, so a list takes the whole argument.
        let is_list =
            ["files", "software", "targets"].iter().any(|list| text.trim_start().starts_with(list));
        for assignment in words.chunk_by(|_, next| is_list || !starts_option(next)) {
            self.set(&assignment.join(" "))?;
        }
        Ok(())
    }

    /// Applies an options file. Its mistakes are reported with the given severity.
    pub fn read(&mut self, source: &Source, severity: Severity, findings: &mut Findings) {
        let mut lines = source
            .text
            .lines()
            .map(|line| softprov_core::formats::text::split_comment(line).0.trim());
        while let Some(line) = lines.find(|line| !line.is_empty()) {
            let mut assignment = line.to_owned();
            if let Some(delimiter) = missing_delimiter(line) {
                for continuation in lines.by_ref() {
                    assignment.extend([" ", continuation]);
                    if continuation.contains(delimiter) {
                        break;
                    }
                }
            }
            if let Err(Invalid { problem, rule }) = self.set(&assignment) {
                findings.add(severity, problem).at(source.place_of(line)).help(rule);
            }
        }
    }

    /// Applies one `[command.]option=value`. With `+=` and `-=` words are added to or removed from
    /// the present value, and `==` restores the default. An option for another command is skipped.
    fn set(&mut self, text: &str) -> Result<(), Invalid> {
        let (left, value) = text
            .trim_start_matches(['-', '='])
            .split_once('=')
            .ok_or_else(|| Invalid::new(text, "option", "write option=value"))?;
        let full_name = left.trim().trim_end_matches(['+', '-']).trim_end();
        let (command, name) = full_name.split_once('.').unwrap_or((&self.command, full_name));
        if COMMANDS.split(' ').all(|known| known != command) {
            let suggestion = did_you_mean(command, COMMANDS.split(' '));
            return Err(Invalid {
                problem: format!("unknown command `{command}`"),
                rule: suggestion.unwrap_or("write option=value".into()),
            });
        }
        // HP-UX has this older name too.
        let name = if name == "target_type" { "media_type" } else { name };
        if command != self.command || IGNORED.split_whitespace().any(|ignored| ignored == name) {
            return Ok(());
        }
        let value = value.trim().trim_matches(['"', '\'', '{', '}']).trim();
        if let Some((option, fixed)) = FIXED.into_iter().find(|(own, _)| *own == name) {
            if value == "=" || value.eq_ignore_ascii_case(fixed) {
                self.unheeded.remove(option);
            } else {
                self.unheeded.insert(option, value.into());
            }
            return Ok(());
        }
        let Some((option, default)) = SUPPORTED.into_iter().find(|(own, _)| *own == name) else {
            let known = SUPPORTED
                .iter()
                .chain(&FIXED)
                .map(|(name, _)| *name)
                .chain(IGNORED.split_whitespace());
            return Err(Invalid {
                problem: format!("unknown option `{name}`"),
                rule: did_you_mean(name, known)
                    .unwrap_or("docs/catalog.md lists the options".into()),
            });
        };
        let value = if value == "=" {
            default.into()
        } else if left.ends_with('+') {
            format!("{} {value}", self.get(option))
        } else if left.ends_with('-') {
            let mut words: Vec<_> = self.get(option).split_whitespace().collect();
            words.retain(|word| value.split_whitespace().all(|removed| removed != *word));
            words.join(" ")
        } else {
            value.into()
        };
        self.explicit.insert(option, validated(option, default, value)?);
        Ok(())
    }
}

/// Returns the closing brace or quote that a later line must supply, if `line` leaves one open.
fn missing_delimiter(line: &str) -> Option<char> {
    if line.contains('{') {
        if line.contains('}') { None } else { Some('}') }
    } else if line.matches('"').count() == 1 {
        Some('"')
    } else {
        None
    }
}

/// Checks an option's value. One of a fixed set of choices is returned in lower case.
fn validated(option: &str, default: &str, value: String) -> Result<String, Invalid> {
    let choices: &[&str] = match (option, default) {
        ("ask" | "autoselect_dependencies", _) => &["true", "false", "as_needed"],
        ("media_type", _) => &["directory", "serial", "tape"],
        ("script_timeout", _) => {
            value.parse::<Span>()?;
            return Ok(value);
        }
        (_, "true" | "false") => &["true", "false"],
        _ => return Ok(value),
    };
    match choices.iter().find(|choice| choice.eq_ignore_ascii_case(&value)) {
        Some(choice) => Ok(choice.to_string()),
        None => Err(Invalid::new(
            &value,
            &format!("value for {option}"),
            format!("use {}", choices.join(" or ")),
        )),
    }
}
