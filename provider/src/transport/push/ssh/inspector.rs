//! The inspector for a host that has only a shell.
//!
//! Paths are followed one name at a time, as on any other host. To keep the round trips few, all
//! paths are followed as far as is known, and then one script asks about every name that is missing.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    path::{Path, PathBuf},
};

use anyhow::{Result, ensure};
use softprov_core::{model::Check, resolve::Resolver};

use super::connection::{Connection, quote};
use crate::host::trial::{
    Checked, FileKind, FileStatus, Inspector, Probe, Sight, Start, Surroundings, Walker,
};

/// How many names one script asks about.
const NAMES_PER_SCRIPT: usize = 500;

pub struct ShellInspector<'a> {
    connection: &'a mut Connection,
    /// The host's `ls`. Without one, modes and links cannot be seen.
    pub ls: Option<String>,
    /// The folders above ROOT, whose modes do not count.
    exempt: BTreeSet<PathBuf>,
    probes: HashMap<PathBuf, Probe>,
}

impl<'a> ShellInspector<'a> {
    /// The connection's working directory is ROOT.
    pub fn new(connection: &'a mut Connection) -> Result<Self> {
        let said = connection.run(
            "pwd -P 2>/dev/null || pwd
for ls in ls /bin/ls; do $ls -d / >/dev/null 2>&1 && echo $ls && break; done; :",
        )?;
        let mut lines = said.lines();
        let root = Path::new(lines.next().unwrap_or("/"));
        Ok(Self {
            exempt: root.ancestors().skip(1).map(Path::to_owned).collect(),
            ls: lines.next().map(str::to_owned),
            connection,
            probes: HashMap::new(),
        })
    }

    fn ask_about(&mut self, names: &[PathBuf]) -> Result<()> {
        let separator = format!("END_{}", &self.connection.mark[self.connection.mark.len() - 16..]);
        let describe = match &self.ls {
            Some(ls) => format!("LC_ALL=C QUOTING_STYLE=literal {ls} -ldn \"$name\""),
            None => "if [ -d \"$name\" ]; then echo drwxr-xr-x 1 0 0
elif [ -f \"$name\" ] && [ -x \"$name\" ]; then echo -rwxr-xr-x 1 0 0
else echo No such file; fi"
                .into(),
        };
        let words: Vec<_> = names.iter().map(|name| quote(&name.to_string_lossy())).collect();
        let said = self.connection.run(&format!(
            "for name in {}; do
if [ -d \"$name\" ] && [ ! -h \"$name\" ] && [ ! -x \"$name\" ]; then echo Permission denied; else {describe}; fi
echo {separator}; done",
            words.join(" ")
        ))?;
        let separator = separator + "\n";
        let answers: Vec<_> = said.split_terminator(&separator).collect();
        ensure!(answers.len() == names.len(), "the host's shell did not answer for every path");
        for (name, answer) in names.iter().zip(answers) {
            self.probes.insert(name.clone(), parse(name, answer.trim_end_matches('\n')));
        }
        Ok(())
    }
}

/// Reads what `ls -ldn` printed about a name, or its error.
pub fn parse(name: &Path, said: &str) -> Probe {
    if let Some(entry) = parse_listing(name, said) {
        return Probe::Present(entry);
    }
    let cause = said.replace(&*name.to_string_lossy(), "");
    let absent =
        ["No such file", "not found", "does not exist", "Not a directory", "name too long"];
    if absent.iter().any(|words| cause.contains(words)) {
        Probe::Absent
    } else if cause.contains("Permission denied") {
        Probe::Denied
    } else {
        Probe::Broken(said.into())
    }
}

fn parse_listing(name: &Path, line: &str) -> Option<FileStatus> {
    let mut fields = line.split_whitespace();
    let letters = fields.next()?.as_bytes();
    let permissions =
        letters.get(1..10).filter(|all| all.iter().all(|letter| b"-rwxsStTlL".contains(letter)))?;
    // A capital letter is a special bit without the permission to execute.
    let is_granted = |letter: &u8| b"rwxst".contains(letter);
    let mode = permissions.iter().fold(0, |mode, letter| mode << 1 | u32::from(is_granted(letter)));
    let kind = match letters[0] {
        b'd' => FileKind::Directory,
        b'-' => FileKind::File,
        b'l' => FileKind::Link(line.split_once(&format!("{} -> ", name.display()))?.1.into()),
        _ => FileKind::Other,
    };
    // The number of links and the owner come before the group.
    let group = fields.nth(2)?.parse().ok()?;
    Some(FileStatus { kind, mode, group, has_access_list: letters.get(10) == Some(&b'+') })
}

impl Inspector for ShellInspector<'_> {
    fn look(&mut self, paths: &BTreeSet<String>) -> Result<BTreeMap<String, Sight>> {
        loop {
            let mut unknown = BTreeSet::new();
            let mut probe = |name: &Path| {
                self.probes.get(name).cloned().unwrap_or_else(|| {
                    unknown.insert(name.to_owned());
                    Probe::Absent
                })
            };
            let walker = Walker { top: Path::new("/"), exempt: &self.exempt };
            let sights = paths
                .iter()
                .map(|path| (path.clone(), walker.follow(Path::new(path), &mut probe)))
                .collect();
            if unknown.is_empty() {
                return Ok(sights);
            }
            for names in Vec::from_iter(unknown).chunks(NAMES_PER_SCRIPT) {
                self.ask_about(names)?;
            }
        }
    }

    /// A shell cannot read a program, and the host need not be Linux.
    fn can_start(&mut self, _: &str, _: &str, _: &Surroundings) -> Result<Start> {
        Ok(Start::Possible)
    }

    fn run_checks(&mut self, _: &[(&String, &Check)], _: Resolver) -> Result<Checked> {
        Ok(Checked::NotRun("the host has no softprov".into()))
    }

    fn is_on_pushing_machine(&self) -> bool {
        false
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn listings_and_errors_of_ls_are_told_apart() {
        let parsed = |said| parse(Path::new("/a -> b"), said);
        let entry = |kind, mode, group, has_access_list| {
            Probe::Present(FileStatus { kind, mode, group, has_access_list })
        };
        assert_eq!(
            parsed("-rwsr-S--x+ 1 0 20 9 May  1 12:00 /a -> b"),
            entry(FileKind::File, 0o741, 20, true)
        );
        assert_eq!(
            parsed("lrwxrwxrwx   1 0    0   3 Jan  1  2020 /a -> b -> ../c d"),
            entry(FileKind::Link("../c d".into()), 0o777, 0, false)
        );
        assert_eq!(parsed("ls: cannot access '/a -> b': No such file or directory"), Probe::Absent);
        assert_eq!(parsed("ls: /a -> b: Permission denied"), Probe::Denied);
        assert_eq!(parsed("/a -> b: I/O error"), Probe::Broken("/a -> b: I/O error".into()));
    }
}
