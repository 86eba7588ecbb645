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

#[test]
fn files_read_the_same_however_they_were_saved() {
    const YAML: &str = "# Café\nkeys:\n  tool:\n    path: [/tool]\n    env:\n      A: b\n";
    const DB: &str = "# Café\n(tool) /tool - \\\n  A b\n";
    const USER: &str = "# Café\ntool\nB=c\n";
    let ways: [fn(&str) -> Vec<u8>; 6] = [
        |text| text.into(),
        |text| format!("\u{feff}{}", text.replace('\n', "\r\n")).into(),
        |text| format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
        |text| text.chars().map(|c| c as u8).collect(),
        |text| text.replace('\n', " \t\n").into(),
        |text| text.trim_end().into(),
    ];
    for saved in ways {
        let site = Scratch::site();
        for (file, text) in [("keys/tool.yaml", YAML), ("old.db", DB), ("user", USER)] {
            site.write(file, saved(text));
        }
        site.ok("import old.db --into imported --arch sun4").never_says("Latin-1");
        for dir in [".", "imported"] {
            let variables = &site
                .json(&format!("-C {dir} env --arch sun4 --file user --deny-warnings"))["variables"];
            assert_eq!(variables.to_string(), r#"{"A":"b","B":"c","PATH":"/tool"}"#);
        }
    }
}

#[test]
fn a_list_of_products_that_someone_else_wrote_stays() {
    let site = Scratch::site();
    site.write("built/shop/products.index", "distribution\n  tag mine\n");
    site.ok("build --out built");
    assert!(site.path("built/shop/products.index").exists());
}
