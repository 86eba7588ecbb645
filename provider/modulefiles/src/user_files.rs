//! Finds the modules that a user loads, in their shell's startup files and saved collections.

use crate::rc;

/// Relative to a home.
pub const STARTUP_FILES: [&str; 13] = [
    ".bash_login",
    ".bash_profile",
    ".bashrc",
    ".config/fish/config.fish",
    ".cshrc",
    ".kshrc",
    ".login",
    ".modules",
    ".profile",
    ".tcshrc",
    ".zprofile",
    ".zshenv",
    ".zshrc",
];
/// Where Lmod, in older and newer versions, and Environment Modules save collections.
pub const COLLECTION_FOLDERS: [&str; 3] = [".lmod.d", ".config/lmod", ".module"];

const LOADING_VERBS: [&str; 4] = ["load", "add", "try-load", "try-add"];
/// After `ml`, any other word is a module to load.
const OTHER_VERBS: &str = "av avail del describe disable display help is-avail is-loaded key keyword li \
    list ov overview purge r refresh reload reset restore rm s save savelist show spider unload unuse \
    update use whatis";

/// Returns the modules that the `module` and `ml` commands of a script load. Names that the shell
/// would have to expand are left out.
pub fn loaded_in_script(text: &str) -> Vec<String> {
    let mut modules = Vec::new();
    for line in text.replace("\\\n", " ").lines() {
        let (line, _) = softprov_core::formats::text::split_comment(line);
        for command in line.split([';', '&', '|', '(', ')', '{', '}']) {
            let is_keyword =
                |word: &&str| ["if", "then", "else", "do", "and", "or", "!"].contains(word);
            let words = command.split_whitespace().skip_while(is_keyword);
            let words = words
                .take_while(|word| !word.contains(['<', '>']))
                .filter(|word| !word.starts_with('-'));
            let words: Vec<_> = words.map(|word| word.trim_matches(['"', '\''])).collect();
            let names = match words[..] {
                ["module" | "ml", verb, ref names @ ..] if LOADING_VERBS.contains(&verb) => names,
                ["module" | "ml", "swap" | "switch" | "sw", .., ref new] => {
                    std::slice::from_ref(new)
                }
                ["ml", first, ..] if OTHER_VERBS.split(' ').all(|verb| verb != first) => {
                    &words[1..]
                }
                _ => continue,
            };
            modules.extend(
                names
                    .iter()
                    .filter(|name| !name.contains(['$', '`']))
                    .map(|name| (*name).to_owned()),
            );
        }
    }
    modules
}

/// Returns the modules of a saved collection. Lmod's is a Lua table, which has for each the name
/// that the user typed, and that is what `module restore` loads. The other kind is a script.
pub fn in_collection(text: &str) -> Vec<String> {
    let words: Vec<_> = text.lines().flat_map(rc::words).collect();
    let typed =
        words.windows(2).filter(|pair| pair[0] == "userName").map(|pair| pair[1].to_owned());
    typed.chain(loaded_in_script(text)).collect()
}

#[test]
fn loads_are_found_wherever_a_command_can_stand() {
    let script = "# module load no
        [ -n \"$PS1\" ] && module -q load a/1 'b' $c 2>/dev/null; module unload no
        if true; then ml d -no e; fi   # ml no
        ml list; ml load f \\\n g; module swap no h; echo module load no";
    assert_eq!(loaded_in_script(script), ["a/1", "b", "d", "e", "f", "g", "h"]);
    assert_eq!(
        in_collection("mT = { a = {\n [\"userName\"] = \"a/1\",\n }, b = { userName = \"b\" } }"),
        ["a/1", "b"]
    );
}
