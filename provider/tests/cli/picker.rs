//! `soft edit`, typed at in tmux.

use std::time::{Duration, Instant};

use crate::{
    harness::{Ran, Scratch, filler},
    shells::{SHELLS, Shell},
};

const KEYS: &str = "keys:
  old: { description: The old compiler, path: [$HOME/old] }
  new: { description: The new compiler, path: [$HOME/new], help: Needs no licence. }
  secret: { hidden: true }
";

/// A terminal of 80 by 24, in which a shell runs `soft edit` and then shows its PATH.
struct Terminal<'a>(&'a Scratch);

impl<'a> Terminal<'a> {
    fn open(site: &'a Scratch, shell: Shell) -> Self {
        let script = shell.hook(site, "late")
            + "soft edit\n/usr/bin/printenv PATH > path\necho FINISHED\n/bin/sleep 300\n";
        let terminal = Self(site);
        let mut arguments =
            Vec::from(["new-session", "-d", "-x", "80", "-y", "24"].map(String::from));
        arguments.extend(shell.words(site, &script));
        terminal.tmux(&arguments).exits(0);
        terminal.wait_for("s save");
        terminal
    }

    fn tmux(&self, arguments: &[impl AsRef<std::ffi::OsStr>]) -> Ran {
        Ran::of(self.0.program("tmux").args(["-f", "/dev/null", "-S", "socket"]).args(arguments))
    }

    /// Presses keys, which are separated by spaces, and returns the screen once it has the text.
    #[track_caller]
    fn press(&self, keys: &str, expected: &str) -> String {
        self.tmux(&["send-keys"].into_iter().chain(keys.split(' ')).collect::<Vec<_>>()).exits(0);
        self.wait_for(expected)
    }

    #[track_caller]
    fn wait_for(&self, expected: &str) -> String {
        let home = self.0.path("home").display().to_string();
        let started = Instant::now();
        loop {
            let screen = self.tmux(&["capture-pane", "-p"]).stdout.replace(&home, "~");
            // Where lines break depends on the length of the home's path.
            let words = screen.split_whitespace().collect::<Vec<_>>().join(" ");
            if words.contains(expected) {
                return words;
            }
            assert!(started.elapsed() < Duration::from_secs(30), "no `{expected}` in:\n{screen}");
            std::thread::sleep(Duration::from_millis(30));
        }
    }

    /// Presses the keys that end the picker, and returns the shell's PATH.
    #[track_caller]
    fn finish(self, keys: &str) -> String {
        self.press(keys, "FINISHED");
        self.0.read("path").trim().replace(self.0.path("home").to_str().unwrap(), "~")
    }
}

impl Drop for Terminal<'_> {
    fn drop(&mut self) {
        self.tmux(&["kill-server"]);
        // The next server must not meet this one while it is going.
        let _ = std::fs::remove_file(self.0.path("socket"));
    }
}

fn site(file: &str) -> Scratch {
    let site = Scratch::with_user(KEYS, file);
    for program in ["old/cc", "old/f77", "new/cc"] {
        site.write_program(&format!("home/{program}"), "");
    }
    site
}

#[test]
fn a_user_searches_reads_adds_reorders_and_saves_in_every_shell() {
    let site = site("");
    for shell in SHELLS {
        site.write("home/.software", "# Mine\nold  # trusted\ntool\nif A = b then secret\n");
        let terminal = Terminal::open(&site, shell);
        let screen = terminal.press("/ LICENCE Enter", "1 key with");
        assert!(screen.contains("Needs no licence.") && !screen.contains("The old"), "{screen}");
        let screen = terminal.press("Enter", "cc now comes from ~/new (was ~/old)");
        assert!(screen.contains("+~/new ~/old /tool-1/bin"), "{screen}");
        terminal.press("o ~/bin Enter", "+~/bin +~/new");
        terminal.press("d d", "+~/new ~/old +~/bin /tool-1/bin");
        terminal.press("Up r", "f77 is no longer found");
        assert_eq!(terminal.finish("s"), "~/new:~/bin:/tool-1/bin", "{}", shell.name);
        assert_eq!(
            site.read("home/.software"),
            "# Mine\nnew\n# trusted\nPATH=$HOME/bin\ntool\nif A = b then secret\n"
        );
    }
}

#[test]
fn quitting_changes_nothing() {
    let site = site("old");
    for (shell, keys) in SHELLS.into_iter().zip(["q y", "C-c"].iter().cycle()) {
        let terminal = Terminal::open(&site, shell);
        let screen = terminal.press("/ new Enter Enter q", "Quit without saving");
        assert!(!screen.contains("secret"));
        terminal.press("n", "(not saved)");
        assert_eq!(terminal.finish(keys), "~/old", "{}", shell.name);
        assert_eq!(site.read("home/.software"), "old");
    }
}

#[test]
fn the_file_keeps_its_encoding_and_its_syntax() {
    let site = site("");
    let utf16 = |text: &str| text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>();
    for (name, before, after) in [
        (".software", utf16("\u{feff}# é\r\nold\r\n"), utf16("\u{feff}# é\r\nnew\r\nold\r\n")),
        (".software", b"# caf\xe9\nold".to_vec(), b"# caf\xe9\nnew\nold\n".to_vec()),
        (".soft", b"+old\nA = \"b c\"\n".to_vec(), b"+new\n+old\nA = \"b c\"\n".to_vec()),
    ] {
        site.sh("rm -f home/.software");
        site.write(format!("home/{name}"), before);
        assert_eq!(Terminal::open(&site, SHELLS[1]).finish("/ new Enter Enter s"), "~/new:~/old");
        assert_eq!(std::fs::read(site.path("home").join(name)).unwrap(), after);
    }
}

#[test]
fn a_new_user_starts_from_the_default_and_can_take_a_key_out_of_it() {
    let site = site("");
    site.sh("rm home/.software");
    let terminal = Terminal::open(&site, SHELLS[1]);
    terminal.press("/ tool Enter", "You have it through @default.");
    assert_eq!(terminal.finish("/ old Enter Enter / tool Enter r s"), "~/old");
    assert_eq!(site.read("home/.software"), "@remove tool\nold\n@default\n");
}

#[test]
fn nothing_is_lost_when_saving_fails_or_the_file_has_changed_meanwhile() {
    let site = site("old");
    let terminal = Terminal::open(&site, SHELLS[1]);
    terminal.press("o bin Enter", "start it with / or ~/");
    terminal.press("C-u /mine Enter", "+/mine");
    site.write("home/.software", "tool");
    site.sh("chmod a-w home/.software");
    terminal.press("s", "Overwrite it?");
    terminal.press("y", "is read-only");
    site.sh("chmod u+w home/.software");
    assert_eq!(terminal.finish("s y"), "/mine:~/old");
}

#[test]
fn it_works_with_25000_keys_without_colour_and_at_any_size() {
    let site = Scratch::site_with(KEYS);
    site.write("auto.yaml", filler(25_000));
    site.ok("apply --stage sitewide --force --reason test");
    site.write("home/.software", "tool");
    let terminal = Terminal::open(&site, SHELLS[1]);
    terminal.press("End", "> * tool");
    let styled = terminal.tmux(&["capture-pane", "-pe"]).stdout;
    let mut codes =
        styled.split("\u{1b}[").skip(1).flat_map(|rest| rest.split('m').next().unwrap().split(';'));
    assert!(codes.all(|code| ["0", "1", "7", "39", "49"].contains(&code)), "{styled}");
    assert!(styled.is_ascii());
    for (width, height) in [("3", "2"), ("120", "40")] {
        terminal.tmux(&["resize-window", "-x", width, "-y", height]).exits(0);
        terminal.press("i Down x p x", "");
    }
    terminal.press("/ Package Space 24999 Enter i", "HOME_24999=/soft/24999");
    assert_eq!(terminal.finish("x Enter s"), "/soft/24999/bin:/tool-1/bin");
}

#[test]
fn without_a_terminal_it_says_what_to_use() {
    let site = site("old");
    SHELLS[1].after_login(&site, "soft edit").exits(2).prints_on_stderr("soft add --save");
}

#[test]
fn a_new_warning_is_shown_at_once() {
    let keys = "keys: { system: { path: [/usr/bin] }, gone: { deprecated: Use tool. } }";
    let site = Scratch::with_user(keys, "system\ntool\n");
    let terminal = Terminal::open(&site, SHELLS[1]);
    terminal.wait_for("gone (deprecated)");
    terminal.press("Tab r", "Warning: basic commands such as ls would no longer be found");
}
