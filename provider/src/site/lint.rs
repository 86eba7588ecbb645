//! Warns of what is legal but probably wrong. Only `softprov validate` does so, never a rollout.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use softprov_core::{
    diagnostic::{Findings, did_you_mean, listed},
    model::{Entry, Key, Name, Origin, VarName},
    resolve::{Facts, Request, Resolver, Statement, is_relative, is_system},
};

use super::Site;

/// Variables that a login has without any key.
const AT_EVERY_LOGIN: &str = "ARCH DISPLAY HOME HOST HOSTNAME LANG LOGNAME MANPATH PATH SHELL TERM TMPDIR UID USER XDG_RUNTIME_DIR";
/// Variables that programs read as a list of directories or servers.
const WELL_KNOWN_LISTS: &str = "ACLOCAL_PATH BIBINPUTS BSTINPUTS CLASSPATH CMAKE_PREFIX_PATH CPATH \
    CPLUS_INCLUDE_PATH C_INCLUDE_PATH DYLD_LIBRARY_PATH GEM_PATH GI_TYPELIB_PATH INFOPATH \
    JULIA_DEPOT_PATH JULIA_LOAD_PATH JUPYTER_PATH LD_LIBRARY_PATH LD_PRELOAD LD_RUN_PATH LIBPATH \
    LIBRARY_PATH LM_LICENSE_FILE MATLABPATH MODULEPATH NLSPATH NODE_PATH PERL5LIB PKG_CONFIG_PATH \
    PYTHONPATH QT_PLUGIN_PATH RUBYLIB R_LIBS R_LIBS_SITE SHLIB_PATH TEXINPUTS XDG_CONFIG_DIRS \
    XDG_DATA_DIRS";
/// A suggestion searches every known variable, so only the first few warnings get one.
const MOST_SUGGESTIONS: usize = 20;
/// Each macro of a long chain contains all those below it, so the work on PATH order is limited.
const MOST_RESOLVER_STEPS: usize = 2_000_000;

impl Site {
    pub fn lint(&self, findings: &mut Findings) {
        self.lint_architectures(findings);
        self.lint_members(findings);
        self.lint_references(findings);
        self.lint_lists(findings);
        self.lint_order(findings);
    }

    fn keys(&self) -> impl Iterator<Item = (&Name, &Key)> {
        self.database.entries.iter().filter_map(|(name, entry)| Some((name, entry.key()?)))
    }

    /// Warns of architectures that nothing uses.
    fn lint_architectures(&self, findings: &mut Findings) {
        let hosts = || self.fleet.hosts.values();
        if self.fleet.hosts.is_empty() {
            return;
        }
        let mut used: BTreeSet<_> = hosts().filter_map(|host| host.arch.as_ref()).collect();
        if hosts().any(|host| host.arch.is_none()) {
            used.extend(self.fleet.matches.keys());
        }
        used.extend(self.keys().flat_map(|(_, key)| {
            key.sections.keys().chain(key.when.iter().flat_map(|when| &when.architectures))
        }));
        used.extend(self.database.entries.values().flat_map(|entry| &entry.architectures));
        for arch in self.database.rules.architectures.iter().filter(|arch| !used.contains(arch)) {
            let declared = self
                .architectures
                .get(&**arch)
                .map(|at| self.sources[at.file].place(at.offset, arch.len()));
            findings
                .warning(format!("no host and no section has the architecture `{arch}`"))
                .at(declared)
                .help("remove it");
        }
    }

    /// Warns of macros that give their users a deprecated or beta entry.
    fn lint_members(&self, findings: &mut Findings) {
        for (name, entry) in self.database.entries.iter().filter(|(name, _)| name.is_macro()) {
            for (member, Entry { deprecated, origin, .. }) in entry
                .members()
                .iter()
                .filter_map(|member| self.database.entries.get_key_value(member))
            {
                if deprecated.is_some() && entry.deprecated.is_none() {
                    let finding =
                        findings.warning(format!("`{name}` contains the deprecated `{member}`"));
                    finding
                        .at(self.place_of(name))
                        .help("its users get a warning that they cannot act on");
                }
                if *origin == Origin::Beta && entry.origin != Origin::Beta {
                    let finding = findings
                        .warning(format!("`{name}` is not beta, but contains the beta `{member}`"));
                    finding.at(self.place_of(name)).help(
                        "every user of the macro gets that member; remove its `beta`, or remove it from the macro",
                    );
                }
            }
        }
    }

    /// Warns of references to variables that nothing sets.
    fn lint_references(&self, findings: &mut Findings) {
        let mut known: HashSet<&str> =
            self.keys().flat_map(|(_, key)| key.assignments()).map(|(name, _)| &**name).collect();
        known.extend(AT_EVERY_LOGIN.split(' '));
        known.extend(self.database.rules.initialize.assignments().map(|(name, _)| &**name));
        let unset = self.keys().flat_map(|(name, key)| {
            key.assignments().flat_map(|(_, value)| value.references()).map(move |to| (name, to))
        });
        for (count, (name, to)) in unset.filter(|(_, to)| !known.contains(&***to)).enumerate() {
            let finding = findings
                .warning(format!("`{name}` refers to ${to}, which nothing sets"))
                .at(self.place_of(name));
            let suggestion = if count < MOST_SUGGESTIONS {
                did_you_mean(to, known.iter().copied())
            } else {
                None
            };
            finding.help("it is empty unless the login has it").suggest(suggestion);
        }
    }

    /// Warns of well-known lists that keys set, but that the site does not accumulate.
    fn lint_lists(&self, findings: &mut Findings) {
        let well_known: HashSet<_> = WELL_KNOWN_LISTS.split(' ').collect();
        let mut setters: BTreeMap<&VarName, BTreeSet<&Name>> = BTreeMap::new();
        for (name, key) in self.keys() {
            for (variable, _) in key.assignments() {
                let is_accumulated = self.database.rules.separator(variable).is_some();
                if well_known.contains(&**variable) && !is_accumulated {
                    setters.entry(variable).or_default().insert(name);
                }
            }
        }
        for (variable, keys) in setters {
            let names = listed(keys.iter().map(|key| format!("`{key}`")));
            findings
                .warning(format!(
                    "{variable} is a list, but the site does not accumulate it; it is set by {names}"
                ))
                .at(keys.first().and_then(|key| self.place_of(key)))
                .help(format!(
                    "a user gets one value and loses all others; add {variable} to `accumulate`"
                ));
        }
    }

    /// Warns of keys and macros that put a relative directory before a system one in PATH.
    fn lint_order(&self, findings: &mut Findings) {
        let has_relative = |key: &Key| {
            key.assignments().any(|(name, value)| {
                &**name == "PATH" && value.elements(':').any(|element| is_relative(&element))
            })
        };
        let relative: Vec<_> =
            self.keys().filter(|(_, key)| has_relative(key)).map(|(name, _)| name).collect();
        if relative.is_empty() {
            return;
        }
        let names = relative.into_iter().chain(self.database.macros().map(|(name, _)| name));
        let architectures = &self.database.rules.architectures;
        // The outcome of a condition is not known until login, so both outcomes are tried.
        let cases = names
            .flat_map(|name| architectures.iter().map(move |arch| (name, arch)))
            .flat_map(|(name, arch)| [(name, arch, false), (name, arch, true)]);
        let mut steps_left = MOST_RESOLVER_STEPS;
        for (name, arch, is_equal) in cases {
            let resolver = Resolver::new(&self.database, Facts::as_written_on(arch));
            let selection = resolver
                .select(Request::Exactly(&[Statement::Use(name.clone())]), &mut |_| is_equal);
            let Ok(selection) = selection else { return };
            if selection.steps > steps_left {
                return;
            }
            steps_left -= selection.steps;
            let path = resolver
                .combine(&selection.contributions)
                .settings()
                .remove("PATH")
                .unwrap_or_default();
            let mut from_relative = path.elements(':').skip_while(|element| !is_relative(element));
            if let Some((first, system)) = from_relative.next().zip(from_relative.find(is_system)) {
                let finding = findings
                    .warning(format!("`{name}` puts `{first}` before {system} in PATH"))
                    .at(self.place_of(name));
                finding.help("a file in the current directory could then pass for a system command; put it last");
            }
        }
    }
}
