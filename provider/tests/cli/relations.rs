//! Relations between keys, `when` sections and `@remove`.

use crate::{
    harness::Scratch,
    shells::{SHELLS, assert_has},
};

const KEYS: &str = "keys:
  gcc: { pointer: gcc-13, arch: { irix-6: { pointer: gcc-4 } } }
  gcc-4: { family: cc, path: [/4], deprecated: use gcc-13 }
  gcc-13: { family: cc, path: [/13], env: { CC: gcc }, arch: { irix-6: { inherit: false } } }
  mpi: { path: [/mpi], requires: [gcc-13], conflicts: [pvm] }
  pvm: { path: [/pvm] }
  icc: { path: [/icc], conflicts: [cc] }
  cc: { pointer: gcc }
  lab:
    path: [/lab]
    env: { A: a }
    arch: { sun4: { path: [/sun] } }
    when:
      - { if: HOST = late, arch: sun4, path: [/late, $$] }
      - { if: MODE != '', env: { A: $$-$MODE } }
macros:
  all: { members: [mpi, lab] }
";

#[test]
fn relations_decide_which_keys_apply() {
    let site = Scratch::site_with(KEYS);
    for (arch, text, path, notice) in [
        ("sun4", "gcc", "/13", ""),
        ("irix-6", "gcc", "/4", "`gcc-4` is deprecated: use gcc-13"),
        ("irix-6", "gcc-13 gcc-4", "/4", "deprecated"),
        ("sun4", "mpi tool", "/mpi:/13:/tool-1/bin", ""),
        ("sun4", "gcc gcc-4", "/13", "`gcc-4` is left out: it conflicts with `gcc-13`"),
        ("sun4", "pvm mpi", "/pvm", "`mpi` is left out: it conflicts with `pvm`"),
        ("sun4", "icc gcc-13", "/icc", "`gcc-13` is left out: it conflicts with `icc`"),
        ("sun4", "gcc-13 icc", "/13", "`icc` is left out: it conflicts with `gcc-13`"),
        ("sun4", "gcc-4 icc", "/4:/icc", "deprecated"),
        ("irix-6", "gcc-4 icc", "/4", "`icc` is left out: it conflicts with `gcc-4`"),
        ("sun4", "mpi pvm", "/mpi:/13", "`pvm` is left out"),
        ("sun4", "pvm\n@remove pvm MPI\n@all", "/pvm:/sun", ""),
        ("sun4", "tool\nif A != b and C != d then pvm", "/tool-1/bin", "not a valid condition"),
        ("sun4", "if A = b then\ntool", "/tool-1/bin", "guards nothing"),
        ("sun4", "if ARCH = sun4 then tool else pvm", "/tool-1/bin", "there is no `else`"),
        ("sun4", "@remove gcc-13\nmpi", "/mpi", "`mpi` requires `gcc-13`, which was removed"),
        (
            "sun4",
            "if ARCH = vax then @remove tool\nif A b then pvm\ntool",
            "/tool-1/bin",
            "not a valid condition",
        ),
    ] {
        site.write("user", text);
        let arguments = format!("env --arch {arch} --file user");
        assert_eq!(site.json(&arguments)["variables"]["PATH"], path, "{text}");
        assert_eq!(
            site.ok(&arguments).prints_on_stderr(notice).stderr.is_empty(),
            notice.is_empty(),
            "{text}"
        );
    }
}

#[test]
fn the_first_when_that_holds_applies_over_the_architectures_section() {
    let site = Scratch::with_user(KEYS, "lab");
    for shell in SHELLS {
        assert_has(shell, &shell.login(&site, "", &[("MODE", "m")]), "PATH=/late:/sun\nA=a");
        assert_has(
            shell,
            &shell.variables(&site, &shell.hook(&site, "early"), &[("MODE", "m")]),
            "PATH=/sun\nA=a-m",
        );
        assert_has(
            shell,
            &shell.after_env(&site, "--host early lab", &[("MODE", "m")]),
            "PATH=/sun\nA=a-m",
        );
        assert_has(shell, &shell.after_env(&site, "--host early lab", &[]), "PATH=/sun\nA=a");
    }
}

#[test]
fn validate_checks_them() {
    let site = Scratch::site_with(
        "keys:
  a: { pointer: b, requires: [tol], conflicts: [a, '@default'] }
  b: { arch: { sun4: { pointer: a } }, when: [{ env: { A: b } }, { if: nonsense }] }
  c: { family: f, requires: [d] }
  d: { family: f }
",
    );
    let mut ran = site.run("validate").exits(2);
    for finding in [
        "keys form a cycle: a -> b -> a",
        "unknown requirement `tol` in `a`",
        "`a` conflicts with itself",
        "name a key here, not a macro",
        "has no `if`",
        "`nonsense` is not a valid condition",
        "`c` requires `d`, and conflicts with it",
    ] {
        ran = ran.prints_on_stderr(finding);
    }
}

#[test]
fn the_old_tools_get_what_a_pointer_comes_to_and_a_warning_for_the_rest() {
    let site = Scratch::site_with(KEYS);
    let built = site.json("build --out out")["release"].clone();
    site.ok("build --out out")
        .prints_on_stderr("cannot express `requires` of the key `mpi`")
        .prints_on_stderr("cannot express `when` of the key `lab`");
    site.ok("import out/sw.db --into legacy --arch sun4");
    for arch in ["sun4", "irix-6"] {
        let variables =
            |dir| site.json(&format!("-C {dir} env --arch {arch} gcc"))["variables"].clone();
        assert_eq!(variables("legacy"), variables("."));
    }
    site.ok("import out/sw.database --into whole");
    assert_eq!(site.json("-C whole build --out again")["release"], built);
}

#[test]
fn diff_shows_them_and_follows_them() {
    let site = Scratch::with_user(KEYS, "");
    site.edit("softprov.yaml", "[/13]", "[/13.1]");
    site.edit("softprov.yaml", "HOST = late", "HOST = early");
    site.run("diff")
        .exits(1)
        .prints("~ key gcc, through gcc-13")
        .prints("~ macro @all, through lab, mpi")
        .prints("+ if HOST = early on sun4: PATH=/late:$$");
}

#[test]
fn a_pointer_that_moves_changes_the_macros_in_which_it_decides_a_conflict() {
    let site = Scratch::site_with(&format!("{KEYS}  both: {{ members: [icc, gcc-4] }}\n"));
    site.ok("rollout");
    site.edit("softprov.yaml", "gcc: { pointer: gcc-13", "gcc: { pointer: gcc-4");
    let reached = site.json("diff")["reached"].to_string();
    assert!(reached.contains("@both"), "{reached}");
}
