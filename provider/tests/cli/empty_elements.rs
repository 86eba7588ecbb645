//! An empty element of a list stays if it was typed, unless it would mean the current directory.

use crate::{
    harness::Scratch,
    shells::{SHELLS, assert_has},
};

const KEYS: &str = r#"accumulate: [TEXINPUTS, BIBINPUTS, INFOPATH, LD_LIBRARY_PATH, PYTHONPATH]
keys:
  tex:
    path: ["/tex:"]
    manpath: [/tex/man, ""]
    env:
      TEXINPUTS: "/site/tex:"
      BIBINPUTS: "$UNSET:$MINE::$UNSET:/last"
      INFOPATH: "$UNSET:/info"
      LD_LIBRARY_PATH: ":/lib"
      PYTHONPATH: "/py:"
  sun: { arch: { sun4: { manpath: [$$, /sun] } }, env: { TEXINPUTS: "$MINE/tex" } }
"#;

#[test]
fn a_typed_one_stays_in_every_shell_and_one_from_a_reference_does_not() {
    let site = Scratch::with_user(KEYS, "tex sun");
    let expected = "PATH=/tex\nMANPATH=/tex/man::/sun\nTEXINPUTS=/site/tex::/mine/tex
        BIBINPUTS=/mine::/last\nINFOPATH=/info\nLD_LIBRARY_PATH=/lib\nPYTHONPATH=/py";
    let inherited = [("MINE", "/mine")];
    for shell in SHELLS {
        for commands in ["", "", "resoft\n"] {
            assert_has(shell, &shell.login(&site, commands, &inherited), expected);
        }
        assert_has(shell, &shell.after_env(&site, "--arch sun4 tex sun", &inherited), expected);
        let without_sun = shell.login(&site, "\nsoft delete sun\n", &inherited);
        assert_has(shell, &without_sun, "MANPATH=/tex/man:\nTEXINPUTS=/site/tex:");
    }
    site.edit("softprov.yaml", "/site/tex:", "/site/tex");
    site.run("diff").exits(1).prints("TEXINPUTS  - \"\"");
}

#[test]
fn a_soft_file_keeps_one_too() {
    let site = Scratch::site_with(KEYS);
    site.write("my.soft", "NONE = \"\"\nTEXINPUTS = .:/tex:\nINFOPATH = $NONE:/info\nPATH = /a:");
    let variables = &site.json("env --arch sun4 --file my.soft")["variables"];
    let lists = ["TEXINPUTS", "INFOPATH", "PATH"].map(|name| &variables[name]);
    assert_eq!(lists, [".:/tex:", "/info", "/a"]);
}
