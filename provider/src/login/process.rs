//! This process's environment variables as text.
//!
//! A value need not be UTF-8, and must be restored exactly when it is taken back. So each invalid
//! byte is replaced by a stand-in character when it is read, and put back when a script is printed.
//!
//! The variables that steer the dynamic linker could keep softprov from starting. So the hooks
//! rename them for this process, and here they get their names back.

use std::{
    ffi::OsString,
    os::unix::ffi::{OsStrExt, OsStringExt},
    process::Command,
};

use softprov_core::model::VarName;

use super::records::{self, Variables};

/// The variables that the hooks rename, without their `LD_`.
pub const LINKER_VARIABLES: [&str; 7] = [
    "ASSUME_KERNEL",
    "AUDIT",
    "DEBUG",
    "LIBRARY_PATH",
    "PRELOAD",
    "SHOW_AUXV",
    "TRACE_LOADED_OBJECTS",
];
/// What the hooks put in place of `LD_`. It is no longer, so a value that fitted still does.
const RENAMED: &str = "_S_";

/// The stand-in for a byte is this code point plus the byte, in a private use area of Unicode.
const STAND_INS: u32 = 0x10_fe00;

pub struct ProcessEnvironment {
    pub variables: Variables,
    has_stand_ins: bool,
}

/// Returns the name that a variable of this process has in the user's shell, if a shell can have it.
fn variable_name(name: &str) -> Option<VarName> {
    match name.strip_prefix(RENAMED) {
        Some(rest) if LINKER_VARIABLES.contains(&rest) => Some(VarName::own(&format!("LD_{rest}"))),
        // A record's prefix may make it longer than a name that a site can choose.
        _ if records::is_record(name) && VarName::length_at_start(name) == name.len() => {
            Some(VarName::own(name))
        }
        _ => name.parse().ok(),
    }
}

impl ProcessEnvironment {
    pub fn read() -> Self {
        Self::of(std::env::vars_os())
    }

    /// Reads what `env -0` has printed.
    pub fn parse(printed: &[u8]) -> Self {
        Self::of(printed.split(|byte| *byte == 0).filter_map(|assignment| {
            let mut sides = assignment
                .splitn(2, |byte| *byte == b'=')
                .map(|side| OsString::from_vec(side.to_vec()));
            Some((sides.next()?, sides.next()?))
        }))
    }

    fn of(assignments: impl Iterator<Item = (OsString, OsString)>) -> Self {
        let mut variables = Variables::new();
        let mut has_stand_ins = false;
        for (name, value) in assignments {
            let Some(name) = name.to_str().and_then(variable_name) else { continue };
            let mut text = String::new();
            for chunk in value.as_bytes().utf8_chunks() {
                text.push_str(chunk.valid());
                for byte in chunk.invalid() {
                    text.extend(char::from_u32(STAND_INS + u32::from(*byte)));
                    has_stand_ins = true;
                }
            }
            variables.insert(name, text);
        }
        Self { variables, has_stand_ins }
    }

    /// Returns a command that has the variables of the user's shell.
    pub fn command(program: impl Into<OsString>) -> Command {
        let mut command = Command::new(program.into());
        for rest in LINKER_VARIABLES {
            if let Some(value) = std::env::var_os(format!("{RENAMED}{rest}")) {
                command.env_remove(format!("{RENAMED}{rest}")).env(format!("LD_{rest}"), value);
            }
        }
        command
    }

    pub fn os_string_of(&self, text: &str) -> OsString {
        OsString::from_vec(self.bytes_of(text))
    }

    /// Encodes a script, turning each stand-in back into the byte that it replaced.
    pub fn bytes_of(&self, script: &str) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(script.len());
        for c in script.chars() {
            match u32::from(c).checked_sub(STAND_INS).and_then(|byte| u8::try_from(byte).ok()) {
                Some(byte) if self.has_stand_ins => bytes.push(byte),
                _ => bytes.extend(c.encode_utf8(&mut [0; 4]).as_bytes()),
            }
        }
        bytes
    }
}
