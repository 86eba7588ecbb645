//! Scripts and jobs that a login starts, and `soft run`.

use crate::{
    harness::{Ran, Scratch},
    shells::SHELLS,
};

const KEYS: &str = "  odd: { arch: sun4, dir: 'a $b `c` \"d\\' }
allowCommands: true
accumulate: [LD_LIBRARY_PATH]
keys:
  system: { path: [/usr/bin, /bin] }
  mpi: { path: [$HOME/mpi], env: { MPI: one, LD_LIBRARY_PATH: /mpi/lib } }
  vendor: { run: [{ source: $HOME/vendor }] }
";

fn site() -> Scratch {
    let site = Scratch::with_user(KEYS, "system");
    site.write_program(
        "home/mpi/mpirun",
        r#"printf '[%s]' "$MPI" "$LD_LIBRARY_PATH" "$@"; cat; exit 7"#,
    );
    site
}

#[test]
fn a_bash_script_has_the_commands_whichever_shell_starts_it() {
    let site = site();
    site.write("job", "set -eu\nsoft add mpi\necho $MPI\nresoft\necho ${MPI-gone}\nsoftware mpi\n");
    for shell in SHELLS {
        // dash drops the functions that bash exports.
        for start in ["bash job", "dash -c 'bash job'"] {
            assert_eq!(
                shell.after_login(&site, start).exits(0).stdout,
                "one\ngone\nmpi\n",
                "{}",
                shell.name
            );
        }
        let script = shell.hook(&site, "a $b `c` \"d\\").replace("d\\/", "d'\\\\'/") + "bash job\n";
        assert_eq!(
            shell.run(&site, &script, &[]).exits(0).stdout,
            "one\ngone\nmpi\n",
            "{}",
            shell.name
        );
    }
    // An interactive bash does not read BASH_ENV.
    SHELLS[1].after_login(&site, "bash --norc -ic 'soft add mpi; echo $MPI'").prints("one");
}

#[test]
fn the_file_that_bash_env_named_is_still_read() {
    let site = site();
    site.write("home/earlier", "module() { echo loaded; }\nREAD=${READ-}x");
    for shell in SHELLS {
        let hooks = shell.hook(&site, "early") + &shell.hook(&site, "late").repeat(2);
        let script = hooks + "bash -c 'module; soft list; echo $READ'\n";
        let ran = shell.run(&site, &script, &[("BASH_ENV", "$HOME/earlier")]).exits(0);
        assert_eq!(ran.stdout, "loaded\nsystem\nx\n", "{}", shell.name);
    }
}

#[test]
fn a_job_keeps_the_stage_of_its_user() {
    let site = site();
    site.set_tool(2);
    site.ok("apply");
    site.write("home/.software-beta", "");
    for shell in SHELLS {
        let ran = shell.after_login(&site, "bash -c 'soft add tool; echo $PATH'");
        assert_eq!(ran.stdout, "/tool-2/bin:/usr/bin:/bin\n", "{}", shell.name);
    }
}

#[test]
fn soft_run_gives_one_command_the_keys_its_arguments_its_input_and_its_status() {
    let site = site();
    site.write("input", "typed");
    for shell in SHELLS {
        let command = "soft run mpi -- mpirun '' 'a  b' '$x*' --help < input";
        let ran = shell.after_login(&site, command).exits(7);
        assert_eq!(ran.stdout, "[one][/mpi/lib][][a  b][$x*][--help]typed", "{}", shell.name);
        assert_eq!(ran.stderr, "");
        shell.after_login(&site, "soft run mpi -- true\nsh -c 'echo ${MPI-none}'").prints("none");
        shell
            .after_login(&site, "soft run mpi -- nothing")
            .exits(127)
            .prints_on_stderr("cannot run nothing");
        shell
            .after_login(&site, "soft run mip -- echo ran")
            .exits(2)
            .prints_on_stderr("unknown key `mip`")
            .never_says("ran");
    }
}

#[test]
fn softprov_soft_run_needs_no_hook() {
    let site = site();
    site.write("home/vendor.sh", "[[ $# = 0 ]] && declare -x SOURCED=yes");
    assert_eq!(site.run("-C late soft run mpi -- mpirun x").exits(7).stdout, "[one][/mpi/lib][x]");
    site.write("home/.software", "vendor system");
    let ran = Ran::of(site.command("-C late soft run -- sh -c").args([
        "echo $SOURCED $PATH $1",
        "sh",
        "it's",
    ]));
    assert_eq!((&*ran.stdout, &*ran.stderr), ("yes /usr/bin:/bin it's\n", ""));
    site.run("-C late soft run -- ./softprov.yaml").exits(126);
    site.run("-C late soft add mpi").exits(2).prints_on_stderr("softprov soft run");
    site.run("-C keys soft run -- true").exits(2).prints_on_stderr("-C ROOT");
}
