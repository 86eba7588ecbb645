//! `validate`, `init` and `schema`.

use crate::harness::{SITE, Scratch};

/// Each finding as `file:line:column severity: message; help`.
fn findings(site: &Scratch) -> Vec<String> {
    let findings = site.json("validate")["findings"].as_array().unwrap().clone();
    let line = |it: &serde_json::Value| {
        let text = |field: &str| it[field].as_str().unwrap_or_default().to_owned();
        format!(
            "{}:{}:{} {}: {}; {}",
            text("file"),
            it["line"],
            it["column"],
            text("severity"),
            text("message"),
            text("help")
        )
    };
    findings.iter().map(line).collect()
}

#[track_caller]
fn assert_findings(site: &Scratch, expected: &[&str]) {
    let found = findings(site);
    let fits = found.len() == expected.len()
        && found.iter().zip(expected).all(|(found, start)| found.starts_with(start));
    assert!(fits, "found:\n{}", found.join("\n"));
}

#[test]
fn one_run_reports_everything_with_its_place() {
    let site = Scratch::new();
    site.write("softprov.yaml", SITE);
    site.write(
        "keys/a.yaml",
        "keys:
  gcc:
    pth: [/a]
    manpath: /b
    env: { 2X: y, UID: 0 }
    arch:
      sun5: {}
      sun4|irix-6: {}
      irix-6: { inherit: no }
macros:
  one: { members: [gc, @two] }
  two: { members: [\"@one\"] }
",
    );
    site.write("keys/b.yml", "keys:\n  gcc: {}\n");
    assert_findings(
        &site,
        &[
            "keys/a.yaml:3:5 error: unknown field `pth`; did you mean `path`?",
            "keys/a.yaml:4:14 error: expected a list in `manpath`, but found text; write it as [/b]",
            "keys/a.yaml:5:12 error: `2X` is not a valid variable name",
            "keys/a.yaml:5:19 error: `UID` cannot be set",
            "keys/a.yaml:7:7 error: unknown architecture `sun5`; did you mean `sun4`?",
            "keys/a.yaml:9:7 error: this key has two sections for `irix-6`",
            "keys/a.yaml:9:26 error: expected true or false in `inherit`",
            "keys/a.yaml:11:20 error: unknown member `gc` in `@one`; did you mean `gcc`?",
            "keys/a.yaml:11:24 error: `@two` needs quotes: YAML reserves the @; quote it: \"@two\"",
            "keys/a.yaml:12:20 error: macros form a cycle: @one -> @two -> @one",
            "keys/b.yml:2:3 error: the key `gcc` is defined twice",
            "softprov.yaml:1:1 warning: the site has no `@default`",
        ],
    );
    let ran = site
        .run("validate")
        .exits(2)
        .prints_on_stderr("--> keys/a.yaml:3:5")
        .prints_on_stderr("    pth: [/a]")
        .prints_on_stderr("--> keys/a.yaml:2:3");
    assert_eq!(ran.stdout, "");
}

#[test]
fn hosts_and_stages_are_checked_too() {
    let site = Scratch::site_with(
        "  web[1:2]: { arch: sun4, dir: one }
  late: { arch: sun4, groups: [bta], dir: x }
stages:
  - { name: beta, groups: [beta], share: 5, gate: { soak: soon, minHealthy: 101% } }
  - name: beta
store: elsewhere
",
    );
    assert_findings(
        &site,
        &[
            "softprov.yaml:7:32 error: `web2` has the same `dir` as another host",
            "softprov.yaml:8:3 error: the host `late` is defined twice",
            "softprov.yaml:8:32 warning: no stage selects the group `bta`; did you mean `beta`?",
            "softprov.yaml:10:42 error: `5` is not a valid share",
            "softprov.yaml:10:59 error: `soon` is not a valid length of time",
            "softprov.yaml:10:77 error: `101%` is not a valid number of hosts",
            "softprov.yaml:11:11 error: the stage `beta` is defined twice",
            "softprov.yaml:12:8 error: any store but the default needs `signers`",
        ],
    );
}

#[test]
fn a_file_that_is_not_yaml_names_its_cause_and_no_false_unknowns() {
    for (text, cause) in [
        ("keys:\n\ttool: {}\n", "2:2 error: this is not valid YAML: a tab is used"),
        ("keys: {}\n---\nkeys: {}\n", "3:1 error: a second YAML document"),
        ("keys:\n<<<<<<< HEAD\n", "2:1 error: a merge conflict"),
        ("keys:\n  tool: !include x\n", "2:18 error: `!include` is a YAML tag"),
    ] {
        let site = Scratch::site();
        site.write("keys/tool.yaml", text);
        assert_findings(&site, &[&format!("keys/tool.yaml:{cause}")]);
    }
}

#[test]
fn scalars_stay_as_typed_and_anchors_merge() {
    let site = Scratch::site();
    site.write("keys/empty.yaml", "# nothing yet\n");
    site.write("keys/more.json", r#"{"keys": {"json": {"env": {"J": 1.50}}}}"#);
    site.write("keys/tool.yaml", "keys:\n  tool: &tool\n    env: { A: 1.10, B: no, C: 0755, D: ~, E: , F: 1e3 }\n  1.10: { <<: *tool }\n");
    let expected = r#"{"A":"1.10","B":"no","C":"0755","D":"~","E":"","F":"1e3","J":"1.50"}"#;
    assert_eq!(site.json("env --arch sun4 1.10 json")["variables"].to_string(), expected);
}

#[test]
fn warnings_pass_unless_denied() {
    let site = Scratch::site();
    site.write("keys/more.yaml", "keys:\n  Tool: {}\n");
    site.ok("validate").prints_on_stderr("`Tool` and `tool` differ only in case");
    site.run("validate --deny-warnings").exits(2);
    site.run("apply --deny-warnings").exits(2);
    assert!(!site.path(".softprov").exists());
}

#[test]
fn a_new_site_works_as_it_is_and_is_never_overwritten() {
    let scratch = Scratch::new();
    scratch.ok("init 2024");
    scratch.ok("-C 2024 rollout --deny-warnings");
    scratch.ok("-C 2024 env").prints("/usr/bin");
    let before = scratch.snapshot("2024");
    scratch.run("init 2024").exits(2).prints_on_stderr("would overwrite");
    assert_eq!(scratch.snapshot("2024"), before);
    scratch.run("validate").exits(2).prints_on_stderr("there is no softprov.yaml");
    assert_eq!(scratch.ok("schema").stdout, softprov_schema::json_schema());
}

#[test]
fn what_is_legal_but_probably_wrong_earns_a_warning_and_an_annotation() {
    let site = Scratch::site_with(
        "keys:
  old: { deprecated: gone soon, path: [/bin] }
  trial: { beta: true, path: [$HOEM/bin] }
  dot: { path: [.] }
macros:
  all: { members: [dot, old, trial] }
",
    );
    assert_findings(
        &site,
        &[
            "softprov.yaml:3:28 warning: no host and no section has the architecture `irix-6`",
            "softprov.yaml:9:3 warning: `trial` refers to $HOEM, which nothing sets; did you mean `HOME`?",
            "softprov.yaml:12:3 warning: `@all` contains the deprecated `old`",
            "softprov.yaml:12:3 warning: `@all` is not beta, but contains the beta `trial`",
            "softprov.yaml:12:3 warning: `@all` puts `.` before /bin in PATH",
        ],
    );
    site.write("sub/softprov.yaml", "version: 1\nname: 5% off\n");
    site.run("-C sub validate --format github").exits(2).prints(
        "::error file=sub/softprov.yaml,line=2,col=7::`5%25 off` is not a valid site name%0A",
    );
}

#[test]
fn an_invisible_character_is_named_whether_or_not_the_site_is_valid() {
    let site = Scratch::site();
    site.write("keys/a.yaml", "keys:\n  a: { description: 1\u{a0}GB, path: [/a\u{200b}/bin] }\n");
    let in_a_value = "keys/a.yaml:2:36 warning: invisible character U+200B ZERO WIDTH SPACE";
    assert_findings(&site, &[in_a_value, "softprov.yaml:3:28 warning: no host and no section"]);
    site.ok("validate").prints_on_stderr("keys/a.yaml:2:36");

    let cases = [
        ("keys:\n  a: { pa\u{ad}th: [/a] }\n", "2:10", "U+00AD SOFT HYPHEN in a name"),
        ("keys:\n  a\u{200d}: {}\n", "2:4", "U+200D ZERO WIDTH JOINER in a name"),
        ("keys:\n  a:\u{a0}{ path: [/a] }\n", "2:5", "U+00A0 NO-BREAK SPACE"),
        ("keys:\n  a: {}\n\u{2003} b: {}\n  c: {}\n", "3:1", "U+2003 EM SPACE in the indentation"),
        ("keys:\n  a: { pa\u{feff}th: [/a] }\n", "2:10", "U+FEFF ZERO WIDTH NO-BREAK SPACE"),
        ("macros:\n  a: { members: [@default, \u{202e}tool] }\n", "2:28", "U+202E RIGHT-TO-LEFT"),
    ];
    for (text, place, name) in cases {
        site.write("keys/a.yaml", text);
        site.run("validate").exits(2);
        let expected = format!("keys/a.yaml:{place} warning: invisible character {name}");
        let found = findings(&site);
        assert!(found.iter().any(|finding| finding.starts_with(&expected)), "{found:#?}");
    }
}

#[test]
fn a_well_known_list_that_is_not_accumulated_is_a_warning() {
    let site = Scratch::site_with(
        "keys:\n  a: { env: { PYTHONPATH: /a, MYPATH: /a } }\n  b: { arch: { irix-6: { env: { PYTHONPATH: /b } } } }\n",
    );
    site.ok("validate")
        .prints_on_stderr(
            "PYTHONPATH is a list, but the site does not accumulate it; it is set by `a`, `b`",
        )
        .prints_on_stderr("softprov.yaml:8:")
        .never_says("MYPATH is");
    site.edit("softprov.yaml", "keys:", "targets: []\naccumulate: [PYTHONPATH]\nkeys:");
    site.ok("validate --deny-warnings");
}
