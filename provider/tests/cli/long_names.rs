//! Names of the greatest length that is allowed work, or are refused with a message.

use crate::{harness::Scratch, shells::SHELLS};

#[test]
fn every_kind_of_name_may_have_its_greatest_length() {
    let long = "n".repeat(200);
    let site = Scratch::new();
    site.write("file", "");
    site.write("tree/a/1.lua", "");
    site.write(
        "softprov.yaml",
        format!(
            "version: 1
name: {long}
targets: [sw, software-env, softenv, modulefiles, udb, html]
architectures: {{ {arch}: {{}} }}
stages: [{{ name: {long}, hosts: [{long}] }}, {{ name: all }}]
hosts: {{ {long}: {{ arch: {arch}, dir: late, files: files }} }}
checks: {{ {long}: {{ run: 'true' }} }}
keys: {{ {long}: {{ path: [/long], env: {{ {long}: x }} }}, {short}: {{ path: [/short] }} }}
macros: {{ {short}: {{ members: [{long}] }} }}
modulefiles: {{ {long}: {{ from: tree, at: /at }} }}
products: {{ {long}: {{ filesets: {{ {long}: {{ entries: [{{ from: file, to: /opt/f }}] }} }} }} }}",
            short = &long[1..],
            arch = &long[..170]
        ),
    );
    site.ok("build --out built").prints_on_stderr(".udb`: that name is too long");
    site.ok("apply").prints("healthy");
    site.write("home/.software", &long);
    for shell in SHELLS {
        assert_eq!(shell.login(&site, "", &[])["PATH"], "/long", "{}", shell.name);
    }
}
