//! `build`.

use crate::harness::Scratch;

#[test]
fn the_same_site_written_another_way_gives_the_same_bytes() {
    let (one, two) = (Scratch::site(), Scratch::site());
    one.write("keys/tool.yaml", "keys:\n  tool: { path: [$HOME/a, /b], env: { A: 1, B: 2 }, arch: { sun4|irix-6: { manpath: [/m] } } }\n  z: {}");
    two.write("keys/a/z.yaml", "\u{feff}keys:\r\n  z:\r\n");
    two.write(
        "keys/tool.yaml",
        "keys:
  tool: # a comment
    arch:
      irix-6: { manpath: [/m], path: [$$] }
      sun4: { manpath: [/m] }
    env: { B: '2', A: \"1\" }
    path:
      - ${HOME}/a:/b
",
    );
    for site in [&one, &two] {
        site.ok("build --out out --target sw --target software-env");
    }
    assert_eq!(one.contents("out"), two.contents("out"));
    let files: Vec<_> =
        one.contents("out").into_keys().map(|path| path.display().to_string()).collect();
    assert_eq!(
        files,
        [
            "auto.db",
            "beta.db",
            "irix-6/software-env.db",
            "sun4/software-env.db",
            "sw.database",
            "sw.db"
        ]
    );
}

#[test]
fn a_declared_key_hides_a_scanned_one() {
    let site = Scratch::site();
    site.write("auto.yaml", "keys:\n  TOOL: { path: [/scanned] }\n  found: { path: [/found] }\n");
    site.ok("build --out out --deny-warnings");
    assert!(
        site.read("out/auto.db").contains("/found")
            && !site.read("out/auto.db").contains("/scanned")
    );
}

#[test]
fn files_of_an_earlier_build_go_and_no_others() {
    let site = Scratch::site();
    site.ok("build --out out --target sw,software-env");
    site.write("out/irix-6/software-env.db", "mine");
    site.ok("build --out out");
    assert!(!site.path("out/sun4/software-env.db").exists());
    assert_eq!(site.read("out/irix-6/software-env.db"), "mine");
}
