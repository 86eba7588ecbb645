//! Modules.

use crate::harness::{EXAMPLES, Scratch};

const MODULE: &str = "description: A tool
inputs:
  name: { type: name }
  note: { default: 'for {{name}}' }
  dirs: { type: list, default: [bin] }
  trial: { type: flag, default: false }
keys:
  '{{name}}':
    beta: '{{trial}}'
    path: ['/{{ name }}/{{dirs}}']
    env: { NOTE: '{{note}}' }
";

fn using(uses: &str) -> Scratch {
    let site = Scratch::site_with(&format!("modules:\n{uses}"));
    site.write("lib/tool.yaml", MODULE);
    site
}

#[test]
fn one_module_serves_many_times_and_an_input_stays_text() {
    let site = using(
        "  - { use: lib/tool.yaml, with: { name: 1.10 } }\n  - { use: lib/tool.yaml, with: { name: b, dirs: [x, y], trial: true, note: \"', Z: {{name}}\" } }\n",
    );
    assert_eq!(
        site.json("env --arch sun4 1.10")["variables"].to_string(),
        r#"{"NOTE":"for 1.10","PATH":"/1.10/bin"}"#
    );
    assert_eq!(
        site.json("env --arch sun4 b")["variables"].to_string(),
        r#"{"NOTE":"', Z: {{name}}","PATH":"/b/x:/b/y"}"#
    );
    site.ok("software --arch sun4 b").prints("[beta]");
}

#[test]
fn a_mistake_in_a_use_is_named_at_the_use() {
    for (used, finding) in [
        ("use: builtin:gc", "did you mean `gcc`?"),
        ("use: lib/none.yaml", "cannot read"),
        ("use: lib/tool.yaml", "needs the input `name`"),
        ("use: lib/tool.yaml, with: { name: a, dir: [x] }", "did you mean `dirs`?"),
        ("use: lib/tool.yaml, with: { name: a, dirs: x }", "the input `dirs` is a list"),
        ("use: lib/tool.yaml, with: { name: a b }", "the input `name` is a name"),
    ] {
        using(&format!("  - {{ {used} }}\n"))
            .run("validate")
            .exits(2)
            .prints_on_stderr(finding)
            .prints_on_stderr("softprov.yaml:8:")
            .prints_on_stderr("1 error");
    }
}

#[test]
fn an_error_inside_names_the_modules_line_and_the_line_that_used_it() {
    let site = using(
        "  - { use: lib/tool.yaml, with: { name: a } }\n  - { use: builtin:package, with: { name: p, versions: [1], default: 2 } }\n",
    );
    site.edit("lib/tool.yaml", "{{note}}", "{{nte}}");
    let ran = site
        .run("validate")
        .exits(2)
        .prints_on_stderr("unknown input `nte`")
        .prints_on_stderr("lib/tool.yaml:11:")
        .prints_on_stderr("softprov.yaml:8:");
    ran.prints_on_stderr("unknown pointer `p-2` in `p`")
        .prints_on_stderr("--> builtin:package:")
        .prints_on_stderr("softprov.yaml:9:");
}

#[test]
fn the_built_in_modules_are_listed_and_the_cluster_example_uses_them_all() {
    let scratch = Scratch::new();
    let (cluster, modules) = (format!("-C {EXAMPLES}/cluster"), scratch.json("modules"));
    scratch.ok(&format!("{cluster} validate --deny-warnings"));
    assert_eq!(modules.as_array().unwrap().len(), 8);
    for module in modules.as_array().unwrap() {
        assert!(
            include_str!("../../../modules/examples/cluster/softprov.yaml")
                .contains(module["name"].as_str().unwrap())
        );
        assert!(
            module["inputs"].as_array().unwrap().iter().all(|input| input["description"] != "")
        );
    }
    let variables =
        scratch.json(&format!("{cluster} env gcc-14 python-3.10 cuda @default"))["variables"]
            .clone();
    assert_eq!(
        variables["LD_LIBRARY_PATH"],
        "/soft/gcc-14/lib64:/usr/local/cuda-12.6/lib64:/soft/openmpi-5.0/lib"
    );
    assert!(
        variables["PATH"].as_str().unwrap().starts_with("/soft/gcc-14/bin:/soft/python-3.10/bin:")
    );
}

#[test]
fn a_version_can_be_a_folder_and_tex_live_has_programs_for_each_architecture() {
    let site = using(
        "  - { use: builtin:texlive, with: { versions: [2025], default: 2025, separator: / } }\n",
    );
    site.edit("softprov.yaml", "irix-6: {}", "linux-ARM64: {}, pc: { match: { machine: i686 } }");
    let path =
        |arch: &str| site.json(&format!("env --arch {arch} texlive"))["variables"]["PATH"].clone();
    assert_eq!(path("sun4"), "/soft/texlive/2025/bin/x86_64-linux");
    assert_eq!(path("linux-ARM64"), "/soft/texlive/2025/bin/aarch64-linux");
    assert_eq!(path("pc"), "/soft/texlive/2025/bin/i386-linux");

    site.edit("softprov.yaml", "separator: /", "platform: all");
    assert_eq!(path("pc"), "/soft/texlive-2025/bin/all");
    site.edit("softprov.yaml", "platform: all", "platform: [sun4=sparc, 'l*=arm']");
    site.run("validate").exits(2).prints_on_stderr("the input `platform` has no text for `pc`");
    site.edit("softprov.yaml", "'l*=arm'", "'*=other'");
    assert_eq!(
        [path("sun4"), path("pc")],
        ["/soft/texlive-2025/bin/sparc", "/soft/texlive-2025/bin/other"]
    );
}
