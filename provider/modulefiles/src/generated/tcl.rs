//! Writes Tcl that both Lmod and Environment Modules run. Whatever a site typed stays text.

use softprov_core::{
    model::{Arch, Part, Value, VarName},
    resolve::{Capture, Decisions, Test},
};

/// Helper procedures, each as the text by which a call is recognised and its definition. A
/// modulefile defines only those that it calls, directly or through another.
const HELPERS: [(&str, &str); 11] = [
    // The tools would hand what follows a line break to the shell, as a command.
    (
        "[value ",
        "proc value {name} {
  if {$name eq \"HOST\"} { return [lindex [split [info hostname] .] 0] }
  if {[info exists ::env($name)]} { return [regsub -all {[[:cntrl:]]} $::env($name) { }] }
  if {$name eq \"HOSTNAME\"} { return [info hostname] }
}\n",
    ),
    (
        "[output ",
        "proc output {args} {
  set pipe [open |[linsert $args 0 /usr/bin/env]]
  fconfigure $pipe -blocking 0
  set text {}
  set deadline [expr {[clock milliseconds] + 3000}]
  while {![eof $pipe] && [clock milliseconds] < $deadline} { append text [read $pipe]; after 1 }
  if {![eof $pipe]} { set text {}; catch {exec /bin/sh -c \"kill [pid $pipe]\"} }
  catch {close $pipe}
  return [regsub -all {[[:cntrl:]]} [string trimright $text \\n] { }]
}\n",
    ),
    // Environment Modules moves no element that is there already, and counts who has added each.
    (
        "put-first",
        "proc put-first {name by list} {
  if {![module-info mode load] || [is-lmod]} { return [step prepend-path --delim $by $name $list] }
  lappend ::steps [list prepend-path --delim $by $name $list]
  foreach it [lreverse [split $list $by]] { add-in-front $name $by $it 1 }
}\n",
    ),
    // This leaves each element's count as it is, so the element goes with the module that added it.
    (
        "move-first",
        "proc move-first {name by list} {
  if {![module-info mode load]} return
  foreach it [lreverse [split $list $by]] {
    if {![is-lmod]} { add-in-front $name $by $it 0; continue }
    remove-path --delim $by $name $it
    prepend-path --delim $by $name $it
  }
}\n",
    ),
    (
        "add-in-front",
        "proc add-in-front {name by it count} {
  while {$count < 999 && [info exists ::env($name)] && $it in [split $::env($name) $by]} {
    remove-path --delim $by $name $it
    incr count
  }
  for {} {$count > 0} {incr count -1} { prepend-path --delim $by $name $it }
}\n",
    ),
    (
        "[is-lmod]",
        "proc is-lmod {} { expr {[info commands always-load] ne {} && [info commands is-used] eq {}} }\n",
    ),
    // Environment Modules has `depends-on`, `family` and `source-sh` only in later versions. It
    // would unload a whole macro with one of its members, unless that is loaded with `--not-req`.
    (
        "need ",
        "proc need {module} {
  if {[info commands depends-on] ne {}} { step depends-on $module } else { step module load $module }
}\n",
    ),
    (
        "add-member ",
        "proc add-member {module} {
  if {[is-lmod]} { return [step depends-on $module] }
  if {[info commands depends-on] ne {}} { step module load --not-req $module } else { step module load $module }
}\n",
    ),
    (
        "join-family ",
        "proc join-family {name} {
  if {[info commands family] ne {}} { return [step family $name] }
  set variable MODULES_FAMILY_[string toupper $name]
  if {[module-info mode load] && [info exists ::env($variable)]} { error \"Unload $::env($variable) first\" }
  step setenv $variable [module-info name]
}\n",
    ),
    (
        "source-file ",
        "proc source-file {path} {
  if {![file readable $path]} return
  if {[info commands source-sh] ne {}} { return [step source-sh bash $path] }
  if {[module-info mode load]} { puts stderr \"This module tool cannot source $path: do that yourself\" }
}\n",
    ),
    (
        "[elements ",
        "proc elements {list separator} {
  return [lreverse [lsearch -all -inline -not -regexp [split $list $separator] {^$|[\\x22\\x5c\\n]}]]
}\n",
    ),
];

fn escaped(text: &str) -> String {
    let mut escaped = String::new();
    for c in text.chars() {
        match c {
            '\\' | '"' | '$' | '[' | ']' | '{' | '}' => escaped.extend(['\\', c]),
            // Lmod reads a file as Latin-1, and so gets other letters right only from their numbers.
            _ if !(' '..='~').contains(&c) => escaped += &format!("\\u{:04x}", u32::from(c)),
            _ => escaped.push(c),
        }
    }
    escaped
}

/// Whether this is a control character, or one past the 65,536 that Tcl 8 can represent.
fn is_unsupported(c: char) -> bool {
    c.is_control() || c > '\u{ffff}'
}

/// Whether Lmod reads a list element correctly. It translates a modulefile into Lua, and puts the
/// elements between quotes without escaping them.
pub fn is_safe_element(element: &Value) -> bool {
    element.parts().iter().all(|part| match part {
        Part::Text(text) => !text.contains(|c: char| c == '"' || c == '\\' || is_unsupported(c)),
        _ => true,
    })
}

/// Whether Lmod reads a plain value correctly. It trims the end, and misreads tabs and line breaks.
pub fn is_safe_value(value: &Value) -> bool {
    let text = value.to_string();
    !text.contains(is_unsupported) && !text.ends_with(' ')
}

/// Quotes a message for people. Lmod's Lua puts it between `[===[` and `]===]`, so it must not
/// contain `]=`.
pub fn message(text: &str) -> String {
    quote(&text.replace(is_unsupported, " ").replace("]=", "] ="))
}

fn quote(text: &str) -> String {
    format!("\"{}\"", escaped(text))
}

/// Returns a value as one quoted Tcl word.
pub fn word(value: &Value) -> String {
    let part = |part: &Part| match part {
        Part::Reference(name) if name.starts_with("_softprov") || &**name == "ARCH" => {
            format!("${{{name}}}")
        }
        Part::Reference(name) => format!("[value {name}]"),
        Part::Text(text) => escaped(text),
        other => escaped(&Value::from(other.clone()).to_string()),
    };
    format!("\"{}\"", value.parts().iter().map(part).collect::<String>())
}

/// Returns the statements that put elements in front of a list, in order. `command` is `put-first`
/// for the modulefile's own elements, and `move-first` for those that another has added.
pub fn in_front(command: &str, variable: &VarName, separator: char, elements: &[Value]) -> String {
    let by = quote(separator.encode_utf8(&mut [0; 4]));
    let runs = elements.chunk_by(|a, b| a.literal().is_some() == b.literal().is_some());
    let statement = |run: &[Value]| {
        let list = Value::join(run, separator);
        match list.literal() {
            Some(list) => format!("{command} {variable} {by} {}\n", quote(list)),
            None => format!(
                "foreach it [elements {} {by}] {{ {command} {variable} {by} $it }}\n",
                word(&list)
            ),
        }
    };
    runs.rev().map(statement).collect()
}

fn indented(lines: &str) -> String {
    lines.lines().map(|line| format!("  {line}\n")).collect()
}

/// Returns a decision tree as nested `if` statements.
fn decide(decisions: &Decisions<String>) -> String {
    match decisions {
        Decisions::Leaf(text) => text.clone(),
        Decisions::Unexplored => String::new(),
        Decisions::Ask { test: Test { left, right }, yes, no } => {
            format!(
                "if {{{} eq {}}} {{\n{}}} else {{\n{}}}\n",
                word(left),
                word(right),
                indented(&decide(yes)),
                indented(&decide(no))
            )
        }
    }
}

/// Returns a decision tree as statements, after the captured outputs that it uses.
pub fn statements(decisions: &Decisions<String>, captures: &[Capture], arch: &Arch) -> String {
    let mut text = decide(decisions);
    // A capture can use the output of an earlier one, so they are put in front last to first.
    for (number, Capture { command, variables }) in captures.iter().enumerate().rev() {
        let name = VarName::of_output(number);
        if text.contains(&format!("${{{name}}}")) {
            let assignments: String = variables
                .iter()
                // `NAME=` goes inside the word's opening quote.
                .map(|(name, value)| format!(" \"{name}={}", &word(value)[1..]))
                .collect();
            let command = quote(&format!("exec 2>/dev/null </dev/null; ( {command}\n); :"));
            text.insert_str(0, &format!("set {name} [output{assignments} /bin/sh -c {command}]\n"));
        }
    }
    if text.contains("${ARCH}") {
        text.insert_str(0, &format!("set ARCH {arch}\n"));
    }
    text
}

/// Returns the script of a module, whose `statements` put `step` before each command that has to be undone.
///
/// A module is unloaded by whatever file is at its path by then, which may be of another release or
/// architecture. So loading records the steps in a variable, and unloading
/// repeats the recorded ones, which the module tools then undo. The steps are commands of the module
/// tools and none of our helpers, so any later file can repeat them.
pub fn script(module: &str, statements: &str) -> String {
    let readable = module.replace(|c: char| !c.is_ascii_alphanumeric(), "_");
    let record = format!("__SOFTPROV_MODULE_{readable}_{:x}", crc32fast::hash(module.as_bytes()));
    let mut helpers = String::new();
    let mut unused = Vec::from(HELPERS);
    while let Some(position) =
        unused.iter().position(|(call, _)| statements.contains(call) || helpers.contains(call))
    {
        helpers += unused.remove(position).1;
    }
    format!(
        "{helpers}proc step {{args}} {{ lappend ::steps $args; {{*}}$args }}
set steps {{}}
if {{([module-info mode remove] || [module-info mode unload]) && [info exists ::env({record})]}} {{
  foreach it [encoding convertfrom utf-8 [binary format H* $::env({record})]] {{ {{*}}$it }}
  setenv {record} 0
}} else {{
{}  binary scan [encoding convertto utf-8 $steps] H* recorded
  if {{[module-info mode load] && $recorded ne {{}}}} {{ setenv {record} $recorded }}
}}
",
        indented(statements)
    )
}
