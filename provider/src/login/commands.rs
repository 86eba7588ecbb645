//! The site's commands that run at a login. softprov runs a *captured* command itself, and uses its
//! output as a value. A *step* goes into the script, and runs in the user's shell.

use std::{cell::RefCell, fs::File, io::IsTerminal, process::Stdio};

use softprov_core::{
    model::{Name, Shell, Span, Step, Value, VarName},
    resolve::{Capture, LONGEST_VARIABLE},
};
use softprov_system::process::{Finished, run_within};

use super::{ProcessEnvironment, Resolution, Session};

/// The time limit of each captured command, so that a login never hangs on one.
const CAPTURE_TIMEOUT: Span = Span::seconds(3);

/// The output of each captured command, so that it runs only once. An error says why there is none.
#[derive(Default)]
pub struct CapturedOutputs(RefCell<Vec<(Capture, Result<String, String>)>>);

impl CapturedOutputs {
    /// Returns a notice for each command that did not finish.
    pub fn failures(&self) -> Vec<String> {
        let outputs = self.0.borrow();
        outputs.iter().filter_map(|(_, output)| output.as_ref().err().cloned()).collect()
    }
}

impl Session {
    /// Expands the references in a value, from `overrides` or else from the inherited variables.
    pub(super) fn expand(
        &self,
        value: &Value,
        overrides: impl Fn(&VarName) -> Option<String>,
    ) -> String {
        let look_up = |name: &VarName| {
            let text = overrides(name).or_else(|| self.facts().value(name));
            Some(Value::text(&text.unwrap_or_default()))
        };
        value.with_known(look_up).literal().unwrap_or_default().to_owned()
    }

    /// Returns what a captured command prints, which is empty if it does not finish.
    pub(super) fn output_of(&self, capture: Capture) -> Value {
        let mut outputs = self.outputs.0.borrow_mut();
        if let Some((_, output)) = outputs.iter().find(|(earlier, _)| *earlier == capture) {
            return Value::text(output.as_deref().unwrap_or_default());
        }
        let output = self.run_capture(&capture);
        let value = Value::text(output.as_deref().unwrap_or_default());
        outputs.push((capture, output));
        value
    }

    /// Like a shell's backticks, this ignores the exit status and drops trailing newlines.
    fn run_capture(
        &self,
        Capture { command: text, variables }: &Capture,
    ) -> Result<String, String> {
        let mut command = ProcessEnvironment::command("/bin/sh");
        command.arg("-c").arg(text).env("ARCH", &*self.profile.arch).stderr(Stdio::null());
        for (name, value) in variables {
            command.env(&**name, self.expand(value, |_| None));
        }
        let Finished { status, output } =
            run_within(command, false, CAPTURE_TIMEOUT, LONGEST_VARIABLE)
                .map_err(|error| format!("cannot run `{text}`: {error:#}"))?;
        if status.is_none() {
            return Err(format!("`{text}` did not finish within {CAPTURE_TIMEOUT}"));
        }
        Ok(String::from_utf8_lossy(&output).replace('\0', "").trim_end_matches('\n').to_owned())
    }

    /// Returns the statements for the steps that are `wanted`. Their output goes to the terminal,
    /// or is discarded if there is none.
    pub(super) fn steps(
        &self,
        shell: Shell,
        resolved: &Resolution,
        wanted: impl Fn(&Name, &Step) -> bool,
    ) -> String {
        if resolved.selection.run.is_empty() {
            return String::new();
        }
        let has_terminal =
            std::io::stderr().is_terminal() && File::options().write(true).open("/dev/tty").is_ok();
        let output = if has_terminal { "/dev/tty" } else { "/dev/null" };
        let variables = self.evaluate(resolved);
        let mut steps = Vec::new();
        for (_, step) in resolved.selection.run.iter().filter(|(key, step)| wanted(key, step)) {
            steps.push(match step {
                Step::Source(path) => Step::Source(Value::text(
                    &self.expand(path, |name| variables.get(name).cloned()),
                )),
                command => command.clone(),
            });
        }
        shell.steps(&steps, output)
    }
}
