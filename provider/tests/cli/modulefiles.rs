//! The real Lmod and Environment Modules load what softprov writes, and give what `env` gives.

use std::path::PathBuf;

use crate::{
    harness::{Ran, Scratch, samples},
    module_tools::MODULE_TOOLS,
    shells::{SHELLS, Variables},
    softenv_corpus::imported,
};

const INHERITED: [(&str, &str); 3] = [("PATH", "/own/bin"), ("HOME", "/home/u"), ("MODE", "debug")];

struct Tool<'a> {
    site: &'a Scratch,
    program: PathBuf,
    tree: PathBuf,
}

fn tools<'a>(site: &'a Scratch, tree: &str) -> [Tool<'a>; 2] {
    MODULE_TOOLS.map(|tool| Tool { site, program: tool.program(), tree: site.path(tree) })
}

impl Tool<'_> {
    fn run(&self, commands: &str) -> Ran {
        let script = format!("module() {{ eval \"$(\"$0\" bash \"$@\")\"; }}\n{commands}");
        let mut bash = self.site.program("/bin/bash");
        bash.args(["-c", &script]).arg(&self.program).envs(INHERITED).env("MODULEPATH", &self.tree);
        Ran::of(bash.env("LMOD_IGNORE_CACHE", "1").env("LMOD_PAGER", "none"))
    }

    /// The variables that differ after each of the commands, but for the tool's own.
    fn changes<const N: usize>(&self, commands: [&str; N]) -> [Variables; N] {
        let show = "/usr/bin/env -0; printf '\\001'\n";
        let ran =
            self.run(&format!("{show}{}", commands.map(|it| format!("{it}\n{show}")).concat()));
        assert!(
            !ran.stderr.to_lowercase().contains("error"),
            "{commands:?} {:?}: {}",
            self.program,
            ran.stderr
        );
        let mut all = ran.stdout.split('\u{1}').map(|dump| {
            let pairs = dump.split_terminator('\0').filter_map(|pair| pair.split_once('='));
            let is_own = |name: &str| {
                ["_", "LMOD", "MODULE", "LOADEDMODULES"].iter().any(|it| name.starts_with(it))
                    || name.ends_with("_modshare")
            };
            pairs
                .filter(|(name, _)| !is_own(name))
                .map(|(name, value)| (name.to_owned(), value.to_owned()))
                .collect::<Variables>()
        });
        let before = all.next().unwrap();
        commands.map(|_| {
            all.next()
                .unwrap()
                .into_iter()
                .filter(|(name, it)| !it.is_empty() && before.get(name) != Some(it))
                .collect()
        })
    }

    #[track_caller]
    fn gives(&self, module: &str, expected: &Variables) {
        let [loaded, unloaded] =
            self.changes([&format!("module load {module}"), &format!("module unload {module}")]);
        assert_eq!(tidied(&loaded), tidied(expected), "{module} in {:?}", self.program);
        assert_eq!(unloaded, Variables::new(), "{module} in {:?}", self.program);
    }
}

/// Lmod takes `/bin/` for `/bin`.
fn tidied(variables: &Variables) -> Vec<(&String, Vec<&str>)> {
    let mut met = std::collections::HashSet::new();
    let mut elements = |name, list| {
        str::split(list, ':')
            .map(|it| it.trim_end_matches('/'))
            .filter(|it| met.insert((name, *it)))
            .collect()
    };
    variables.iter().map(|(name, list)| (name, elements(name, list))).collect()
}

/// What `env` gives, with the inherited PATH behind it.
fn from_env(site: &Scratch, arguments: &str) -> Variables {
    let before = SHELLS[1].variables(site, "", &INHERITED);
    let mut variables = SHELLS[1].after_env(site, arguments, &INHERITED);
    variables.retain(|name, value| !value.is_empty() && before.get(name) != Some(value));
    variables.entry("PATH".into()).and_modify(|path| *path += ":/own/bin");
    variables
}

const SITE: &str = r#"targets: [modulefiles]
accumulate: [LIBS, FLAGS]
separators: { FLAGS: ";" }
allowCommands: true
initialize: { capture: { BITS: echo 64 } }
keys:
  gcc-13: { description: "GCC [13] costs $5", path: [/gcc13, /shared], env: { CC: gcc13, ROOT: $HOME/gcc, LIBS: $ROOT/lib$BITS:$UNSET }, family: c++ }
  gcc-14: { path: [/gcc14], env: { CC: gcc14, FLAGS: -a;-b }, family: c++ }
  gcc: { pointer: gcc-13 }
  mpi: { path: [/mpi, /shared], env: { CC: mpicc, MPI: $ROOT/mpi }, requires: [gcc] }
  ed: { path: [/ed/$ARCH], when: [{ if: MODE = debug, path: [/ed/debug, $$] }], conflicts: [vi] }
  ed-1: { path: [/ed1], deprecated: use ed }
  vi: { path: [/vi], hidden: true, arch: { irix-6: { inherit: false } } }
  plugin: { path: [$ROOT/plugin] }
  c++-tools-2: { path: [/tools] }
  odd: { conflicts: [gcc], capture: { LINES_OF: 'printf "a\necho ran"', SLOW: /bin/sleep 20; echo late } }
macros:
  all: { members: [ed, mpi, gcc, tool] }
  cross: { members: [plugin, gcc] }
  eds: { members: [ed-1, ed] }
  vi: { members: [tool, vi] }
"#;

#[test]
fn loading_gives_what_env_gives_and_unloading_takes_it_away() {
    let site = Scratch::site_with(SITE);
    site.ok("rollout --deny-warnings");
    let names = "gcc=gcc gcc-14=gcc/14 mpi=mpi ed=ed vi=vi c++-tools-2=cxx-tools/2 @all=all @cross=cross @eds=eds @vi=vi-macro @default=StdEnv";
    for (name, module) in names.split(' ').filter_map(|pair| pair.split_once('=')) {
        let expected = from_env(&site, &format!("--arch sun4 {name}"));
        tools(&site, "late/current/modulefiles")
            .iter()
            .for_each(|tool| tool.gives(module, &expected));
    }
    for tool in tools(&site, "late/current/modulefiles") {
        tool.run("module -t avail")
            .prints_on_stderr("gcc/13")
            .prints_on_stderr("vi-macro")
            .never_says("vi\n")
            .never_says("initialize");
        tool.run("module whatis gcc").prints_on_stderr("GCC [13] costs $5");
        tool.run("module load ed/1").prints_on_stderr("`ed-1` is deprecated: use ed");
        tool.run("module load all; module -t list")
            .prints_on_stderr("gcc/13")
            .prints_on_stderr("mpi");
        tool.run("module load ed; module load vi; echo $PATH").never_says("/vi:");
        tool.run("module load vi; module load ed; echo $PATH").never_says("/ed/debug");
        tool.run("module load gcc/13; module load gcc/14; echo $PATH").never_says("/gcc14:/gcc13");
        tool.run("module load odd; module load gcc; echo $PATH").never_says("/gcc13");
        tool.run("PATH=/own/bin:/gcc13; module load gcc; echo $PATH")
            .prints("/gcc13:/shared:/own/bin\n");
        tool.run("PATH=/shared; module load all; module unload all; echo $PATH.")
            .prints("/shared.");
        tool.run("module load odd; echo \"<$LINES_OF|$SLOW>\"").prints("<a echo ran|>");
    }
}

#[test]
fn modulefiles_go_to_beta_first() {
    let site = Scratch::site_with("targets: [modulefiles]\n");
    site.ok("rollout");
    site.set_tool(2);
    site.write("keys/new.yaml", "keys: { tool-3: { path: [/tool-3/bin] } }");
    site.run("diff").exits(1).never_says("modulefiles/");
    site.ok("apply");
    for (host, version) in [("early", 2), ("late", 1)] {
        for tool in tools(&site, &format!("{host}/current/modulefiles")) {
            tool.run("module load tool; echo $PATH").prints(&format!("/tool-{version}/bin:"));
        }
    }
    site.ok("build --out built");
    std::fs::remove_file(site.path("keys/new.yaml")).unwrap();
    site.ok("build --out built");
    assert!(site.path("built/sun4/modulefiles/tool").is_file());
}

#[test]
fn tcls_special_characters_stay_text() {
    let values = samples(
        r#"([a-c é\[\]{}"'$\\;#!`*~()<>&|%\t\n-]|\[exec touch ran\]|\$env\(HOME\)){1,8}"#,
        150,
    );
    let variables: Variables =
        values.into_iter().enumerate().map(|(n, value)| (format!("V{n}"), value)).collect();
    let typed: Variables =
        variables.iter().map(|(name, it)| (name.clone(), it.replace('$', "\\$"))).collect();
    let lists: Vec<_> = typed.keys().step_by(2).collect();
    let site = Scratch::site_with(&format!("targets: [modulefiles]\naccumulate: {lists:?}\n"));
    let odd = serde_json::json!({ "env": typed, "description": "]===]) os.execute('touch ran') --", "deprecated": "]===] $x" });
    site.write("keys/odd.json", serde_json::json!({ "keys": { "odd": odd } }).to_string());
    let warnings = site.ok("build --out built").stderr;
    let mut expected = variables;
    expected.retain(|name, _| !warnings.contains(&format!("`env.{name}`")));
    assert!(expected.len() > 70);
    for tool in tools(&site, "built/sun4/modulefiles") {
        let [loaded] = tool.changes(["module load odd"]);
        expected
            .iter()
            .for_each(|(name, it)| assert_eq!(loaded.get(name), Some(it), "{:?}", tool.program));
    }
    assert!(!site.path("ran").exists());
}

#[test]
fn lmod_loads_the_keys_of_a_real_softenv_site() {
    let Some((site, _)) = imported("mcs") else { return };
    site.ok("build --target modulefiles --out built");
    let [lmod, _] = tools(&site, "built/linux-rh73/modulefiles");
    let listed = site.json("software --all --arch linux-rh73");
    let available: Vec<_> =
        listed.as_array().unwrap().iter().filter(|it| it["available"] == true).collect();
    assert!(available.len() > 50);
    for name in available.iter().map(|it| it["name"].as_str().unwrap()) {
        let is_version = |at: &usize| name[at + 1..].starts_with(|c: char| c.is_ascii_digit());
        let module = match name.match_indices('-').map(|(at, _)| at).find(is_version) {
            Some(at) => format!("{}/{}", &name[..at], &name[at + 1..]),
            None if name == "@default" => "StdEnv".into(),
            None => name.trim_start_matches('@').into(),
        };
        lmod.gives(&module, &from_env(&site, &format!("--arch linux-rh73 {name}")));
    }
}

#[test]
fn the_tools_show_a_keys_help_and_follow_the_pointer_of_a_conflict() {
    let site = Scratch::site_with(
        "keys:
  one: { path: [/one], conflicts: [cc], help: \"First {line.\\n\\n[exec id] $HOME ]===]\" }
  cc: { pointer: other-2 }
  other-2: { path: [/other] }
",
    );
    site.ok("build --target modulefiles --out built");
    for tool in tools(&site, "built/sun4/modulefiles") {
        tool.run("module help one")
            .prints_on_stderr("First {line.\n")
            .prints_on_stderr("[exec id] $HOME");
        assert_eq!(
            tool.run("module load other/2; module load one; echo $PATH").stdout,
            "/other:/own/bin\n"
        );
    }
}

#[test]
fn a_module_unloads_whole_after_a_switch_and_on_another_architecture() {
    let site = Scratch::site_with(
        "  other: { arch: irix-6, groups: [beta], dir: other }\ntargets: [modulefiles]\n",
    );
    site.write(
        "keys/more.yaml",
        "keys:
  lib-1: { path: [/lib/$ARCH] }
  mpi-4: { path: [/old/mpi], env: { OLD: é y }, requires: [lib-1], family: mpi }
  gone-1: { path: [/old/gone] }
  sun-1: { arch: { sun4: { path: [/sun] } } }",
    );
    site.ok("rollout");
    for (number, tool) in tools(&site, "tree").iter().enumerate() {
        site.sh("ln -sfn late/current/modulefiles tree");
        tool.run(&format!("module load mpi gone sun; export -p >job{number}; echo $PATH"))
            .prints("/sun:/old/gone:/old/mpi:/lib/sun4:");
    }
    let unloads_whole = || {
        for (number, tool) in tools(&site, "tree").iter().enumerate() {
            let script = format!(". ./job{number}; module purge; echo $PATH $OLD $LOADEDMODULES");
            let ran = tool.run(&(script + " ${!__SOFTPROV*}"));
            assert_eq!(ran.stdout, "/own/bin\n", "{:?}: {ran}", tool.program);
        }
    };
    site.sh("ln -sfn other/current/modulefiles tree");
    unloads_whole();
    site.sh("ln -sfn late/current/modulefiles tree");
    site.write("keys/more.yaml", "keys: { mpi-4: { path: [/new/mpi] }, gone-0: { path: [/0] } }");
    site.ok("rollout");
    unloads_whole();
    for tool in tools(&site, "tree") {
        tool.run("module -t avail").prints_on_stderr("gone/0").never_says("gone/1");
        tool.run("module load gone; echo $PATH").prints("/0:");
        tool.run("module load gone/1").prints_on_stderr("has been removed");
    }
}

#[test]
fn a_member_of_a_macro_can_be_swapped_or_unloaded() {
    let site = Scratch::site_with(
        "targets: [modulefiles]
keys:
  lib: { path: [/lib] }
  app: { path: [/app], requires: [lib] }
  cc: { path: [/cc] }
  mpi: { path: [/mpi] }
  other: { path: [/other] }
macros: { all: { members: [cc, mpi, app] } }
",
    );
    site.ok("build --out built");
    for tool in tools(&site, "built/sun4/modulefiles") {
        let ran = tool.run("module load all; module swap mpi other; module unload cc; echo $PATH");
        assert_eq!(ran.stdout, "/other:/app:/lib:/own/bin\n", "{:?}: {ran}", tool.program);
    }
}

#[test]
fn a_beta_key_is_never_the_default_and_diff_shows_a_default_that_moves() {
    let site = Scratch::site_with("targets: [modulefiles]\n");
    site.write("keys/cc.yaml", "keys:\n  cc-9: { path: [/9] }\n");
    site.ok("rollout");
    site.edit("keys/cc.yaml", "keys:", "keys:\n  cc-10: { beta: true, path: [/10] }");
    site.run("diff").exits(1).never_says("the default of");
    site.ok("build --out built");
    for tool in tools(&site, "built/sun4/modulefiles") {
        tool.run("module load cc; echo $PATH").prints("/9:");
    }
    site.edit("keys/cc.yaml", "beta: true,", "");
    site.run("diff").prints("the default of cc moves from cc/9 to cc/10");
}

#[test]
fn a_long_chain_of_requirements_loads_as_a_login_does_from_short_modulefiles() {
    let key = |n: usize| {
        let requires = if n == 1 { String::new() } else { format!("k{}", n - 1) };
        let env = format!("{{ OWN{n}: x, SHARED: k{n} }}");
        format!(
            "  k{n}: {{ path: [/k{n}, /shared{}], env: {env}, requires: [{requires}] }}\n",
            n % 3
        )
    };
    let keys: String = (1..=24).map(key).collect();
    let site = Scratch::site_with(&format!("targets: [modulefiles]\nkeys:\n{keys}"));
    site.ok("build --out built");
    let text = site.read("built/sun4/modulefiles/k24");
    let needed: Vec<_> =
        text.lines().filter_map(|line| line.trim().strip_prefix("need ")).collect();
    assert_eq!(needed, ["k16", "k20", "k22", "k23"]);
    for tool in tools(&site, "built/sun4/modulefiles") {
        tool.gives("k24", &from_env(&site, "--arch sun4 k24"));
    }
}
