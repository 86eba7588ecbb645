//! What users are told: a key's help, the support page, news of a release, and the manual.

use crate::{
    harness::{Ran, Scratch},
    shells::{SHELLS, Shell, assert_has},
};

const KEYS: &str = "keys:
  gcc: { description: The compiler, pointer: gcc-13, arch: { irix-6: { pointer: gcc-4 } } }
  gcc-4: { path: [/4], deprecated: Use gcc-13 }
  gcc-13:
    description: <script>document.title='owned'</script>
    help: |
      Run `gcc -v`.
        Ask \"$us\" for [more].
    arch: { sun4: { path: [/13] } }
    when: [{ if: HOST = late, env: { LICENCE: early.example.org } }]
  secret: { hidden: true, path: [/secret] }
  sgi: { arch: { irix-6: { path: [/sgi] } } }
macros:
  all: { members: [gcc, secret] }
";

#[test]
fn software_shows_the_help_of_the_key_that_is_named() {
    let site = Scratch::with_user(KEYS, "tool");
    for shell in SHELLS {
        shell
            .after_login(&site, "software GCC-13")
            .prints("\n\ngcc-13\n  Run `gcc -v`.\n    Ask \"$us\" for [more].\n");
        shell.after_login(&site, "software gcc").prints("gcc-13").never_says("Run");
    }
    site.edit("softprov.yaml", "gcc -v", "gcc --version");
    site.run("diff").exits(1).prints("help").prints("gcc --version");
}

#[test]
fn the_support_page_lists_and_searches_the_keys_and_says_nothing_of_hosts() {
    let site = Scratch::site_with(KEYS);
    site.ok("build --target html --out built");
    let url = format!("file://{}", site.path("built/index.html").display());
    site.browse(&format!("{url}?q=RUN+more"))
        .prints("<title>Software at test</title>")
        .prints("<tr id=\"gcc-13\" data-arch=\"irix-6 sun4\">")
        .prints("<tr id=\"sgi\" data-arch=\"irix-6\" hidden=\"\">")
        .prints("&lt;script&gt;")
        .prints("On irix-6, stands for <a href=\"#gcc-4\">")
        .prints("Contains <a href=\"#gcc\">")
        .never_says("secret")
        .never_says("late")
        .never_says("early");
    site.ok("build --out built");
    assert!(!site.path("built/index.html").exists());
}

fn terminal_login(site: &Scratch, shell: Shell) -> String {
    shell.on_terminal(site, &shell.hook(site, "late")).exits(0).stdout.replace('\r', "")
}

#[test]
fn the_next_terminal_login_says_once_what_a_release_changed() {
    let site = Scratch::with_user(KEYS, "@default");
    SHELLS[0].login(&site, "", &[]);
    for (shell, version) in SHELLS.into_iter().zip(2..) {
        site.set_tool(version);
        site.ok("rollout");
        // A login without a terminal does not use the news up.
        shell.login(&site, "", &[]);
        let earlier = version - 1;
        assert_eq!(
            terminal_login(&site, shell),
            format!(
                "softprov: with your site's new release, PATH gains /tool-{version}/bin and loses /tool-{earlier}/bin\n"
            )
        );
        assert_eq!(terminal_login(&site, shell), "");
        assert!(!terminal_login(&site, SHELLS[(version as usize + 2) % 6]).contains("new release"));
    }
    site.write("keys/new.yaml", "keys:\n  new: { env: { A: a, B: b } }");
    site.write("macros/default.yaml", "macros:\n  default: { members: [new, gcc-4] }");
    site.ok("rollout");
    assert!(terminal_login(&site, SHELLS[1]).starts_with(
        "softprov: with your site's new release, your software gains new, gcc-4 and loses tool\n\
         softprov: PATH gains /4 and loses /tool-7/bin; A, B change\n"
    ));
}

#[test]
fn neither_the_users_own_edit_nor_a_condition_nor_another_key_is_news() {
    let site = Scratch::with_user(KEYS, "sgi\nif MODE = x then tool");
    let bash = SHELLS[1];
    bash.login(&site, "", &[("MODE", "x")]);
    site.edit("softprov.yaml", "/secret", "/elsewhere");
    site.ok("rollout");
    site.write("home/.software", "secret");
    assert_eq!(
        terminal_login(&site, bash),
        "softprov: rebuilt your environment from ~/.software\n"
    );
}

#[test]
fn resoft_takes_a_file_which_lasts_until_the_next_plain_resoft() {
    let site = Scratch::with_user(KEYS, "tool");
    site.write("my project", "secret A=1");
    site.write("old.soft", "+secret\nA = \"1 2\"\n");
    for shell in SHELLS {
        let hook = shell.hook(&site, "late");
        let named = format!("resoft 'my project'\ncd /\n{hook}soft append gcc\n");
        assert_has(shell, &shell.login(&site, &named, &[]), "PATH=/secret:/13\nA=1");
        assert_has(
            shell,
            &shell.login(&site, &format!("{named}resoft"), &[]),
            "PATH=/tool-1/bin\nA",
        );
        assert_has(shell, &shell.login(&site, "resoft old.soft", &[]), "A=1 2");
        shell
            .after_login(&site, "resoft missing")
            .exits(2)
            .prints_on_stderr("missing: No such file");
        shell.after_login(&site, "resoft --help").exits(0).prints_on_stderr("Usage: resoft [FILE]");
    }
}

#[test]
fn the_manual_has_the_users_pages_where_man_finds_them() {
    let site = Scratch::new();
    site.ok("manual flat");
    site.ok("manual man/man1");
    for page in [
        "flat/software.5",
        "flat/soft.1",
        "man/man5/software.5",
        "man/man1/resoft.1",
        "man/man1/soft.1",
    ] {
        assert!(site.read(page).starts_with(".TH "), "{page}");
    }
    Ran::of(&mut site.command("soft run --help")).exits(0).prints("-- <COMMAND>");
}
