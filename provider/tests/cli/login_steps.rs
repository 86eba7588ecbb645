//! The steps of a key's `run`, with and without a cache.

use crate::{
    harness::Scratch,
    shells::{SHELLS, assert_has},
};

const KEYS: &str = "allowCommands: true
keys:
  vendor: { run: [{ source: $HOME/vendor }] }
  second: { run: [{ source: $HOME/vendor }] }
  counted:
    run:
      - { source: $HOME/counted }
      - { command: echo command >> log; echo spoken }
      - { command: echo command >> log; echo spoken, shell: fish }
";

#[test]
fn a_sourced_file_gets_no_arguments_and_leaves_the_callers_arguments_and_options() {
    let site = Scratch::with_user(KEYS, "");
    site.write("home/vendor.sh", "false\nexport GOT=\"${GOT}[$*]\"\nset -eu -- its own");
    site.write(
        "home/vendor.csh",
        "if ( ! $?GOT ) setenv GOT\nsetenv GOT \"${GOT}[$argv]\"\nset argv = ( its own )",
    );
    site.write("home/vendor.fish", "set -gx GOT \"$GOT\"\"[$argv]\"\nset argv its own");
    for shell in SHELLS {
        let (start, show) = match shell.family {
            "sh" => (
                "set -- \"it's\" '' '$a  *'\n",
                "printf '<%s>' \"$@\"; case $- in *e*u* | *u*e*) ;; *) echo lenient ;; esac",
            ),
            "csh" => ("set argv = ( \"it's\" '$a  *' )\n", "/usr/bin/printf '<%s><><%s>' $argv:q"),
            _ => ("set argv \"it's\" '' '$a  *'\n", "printf '<%s>' $argv"),
        };
        let hook = shell.hook(&site, "late");
        let env =
            site.ok(&format!("env --arch sun4 --shell {} vendor second", shell.family)).stdout;
        let added = format!("{hook}soft add vendor second\n");
        // The first login with the keys writes the cache, and the second reads it.
        for (file, commands) in
            [("tool", &added), ("vendor second", &hook), ("vendor second", &hook), ("", &env)]
        {
            site.write("home/.software", file);
            let script = format!("{start}{commands}{show}\n/usr/bin/printenv GOT\n");
            let ran = shell.run(&site, &script, &[]).exits(0);
            assert_eq!(ran.stdout, "<it's><><$a  *>[][]\n", "{} after {commands}", shell.name);
        }
    }
}

#[test]
fn a_sourced_file_cannot_make_a_lenient_shell_strict_and_what_it_declares_stays() {
    let site = Scratch::with_user(KEYS, "vendor");
    site.write("home/vendor.sh", "set -eu; declare -x DECLARED=yes");
    let bash = SHELLS[1];
    for _cold_then_warm in 0..2 {
        let script = format!("set +eu\n{}false; : $UNSET", bash.hook(&site, "late"));
        assert_has(bash, &bash.variables(&site, &script, &[]), "DECLARED=yes");
    }
}

#[test]
fn a_nested_shell_runs_the_commands_again_but_sources_nothing_and_only_a_terminal_sees_output() {
    let site = Scratch::with_user(KEYS, "counted");
    for shell in SHELLS {
        site.write(format!("home/counted.{}", shell.family), "echo source >> log\n");
        site.sh("rm -rf home/.software-cache.d");
        for _cold_then_warm in 0..2 {
            site.write("log", "");
            shell.login(&site, &shell.hook(&site, "late"), &[]);
            assert_eq!(site.read("log"), "source\ncommand\ncommand\n", "{}", shell.name);
        }
        assert_eq!(
            shell.on_terminal(&site, &shell.hook(&site, "late")).stdout,
            "spoken\r\n",
            "{}",
            shell.name
        );
    }
}
