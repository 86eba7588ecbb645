//! The old workflow, on plain `.db` files and under the old names.

use crate::{
    harness::{Ran, Scratch, binary},
    shells::{SHELLS, assert_has},
};

fn linked(scratch: &Scratch, line: &str) -> Ran {
    let mut words = line.split(' ');
    let link = scratch.path(words.next().unwrap());
    let _ = std::os::unix::fs::symlink(binary(), &link);
    Ran::of(scratch.program(link).args(words))
}

#[test]
fn the_three_scripts_take_a_tree_and_plain_files_to_a_users_caches() {
    let folder = Scratch::new();
    crate::scan::tree(&folder);
    folder.write("sw.db", "(system) \"Unix\" { [] /bin }\n(@default) \"\" { emacs-19 system }");
    folder.write("beta.db", "(next) \"Soon\" { [] /next }");
    folder.write("home/.software", "next @default");
    for line in ["make-auto-db software", "make-sw-db", "make-sw-cache --arch sun4"] {
        linked(&folder, line).exits(0);
    }
    let emacs = folder.path("software/sun4/gnu/packages/emacs-19/bin");
    for (shell, source) in [(SHELLS[0], "."), (SHELLS[4], "source")] {
        let variables = shell.variables(
            &folder,
            &format!("{source} home/.software-cache.{}", shell.family),
            &[],
        );
        assert_has(
            shell,
            &variables,
            &format!("PATH=/next:{}:/bin\nEDITOR=emacs", emacs.display()),
        );
    }
    assert_eq!(folder.ok("software --arch sun4 editor").stdout, "emacs-19  The editor\n");
    folder.write("sw.database", "the old tools' own");
    linked(&folder, "make-sw-db").exits(2).prints_on_stderr("belongs to the old tools");
}

#[test]
fn whatami_asks_the_host_then_the_site_then_the_machine() {
    let site = Scratch::rolled_out();
    assert_eq!(linked(&site, "whatami -C late").stdout, "sun4\n");
    site.edit("softprov.yaml", "irix-6: {}", "irix-6: { match: { os: '*' } }");
    assert_eq!(linked(&site, "whatami").stdout, "irix-6\n");
    site.write("plain/sw.db", "");
    linked(&site, "whatami -C plain").exits(0).prints("linux-");
}

#[test]
fn an_argument_is_honoured_or_refused() {
    let site = Scratch::site_with("keys: { sun: { arch: { sun4: { path: [/sun] } } } }");
    site.ok("softenv -a sun4").prints("+sun");
    site.ok("softenv -a irix-6").prints("+tool").never_says("+sun");
    site.run("-C mistyped whatami").exits(2).prints_on_stderr("mistyped is neither");
    assert!(site.sh("ln -s \"$0\" softenv; ! ./softenv -v 2>&1").contains("has no option -v"));
}
