//! A real SoftEnv database gives SoftEnv's own answers.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
};

use crate::{
    harness::{Scratch, corpus},
    shells::{SHELLS, Variables, assert_has},
};

pub fn imported(name: &str) -> Option<(Scratch, String)> {
    let (folder, site) = (corpus(&format!("softenv/{name}"))?, Scratch::new());
    let names = fs::read_to_string(format!("{folder}/architectures")).unwrap();
    let names = names.split_whitespace().collect::<Vec<_>>().join(",");
    site.ok(&format!("import {folder}/softenv.db --into . --arch {names}"));
    Some((site, folder))
}

/// For each key, architecture and condition, its variables and, as `run`, its commands.
type Answers = BTreeMap<[String; 3], Variables>;
const ALWAYS: &str = "NO-ECON";

fn compiled(folder: &str) -> Answers {
    let mut answers = Answers::new();
    let text = fs::read_to_string(format!("{folder}/softenv.dbc")).unwrap();
    for (place, value) in
        text.lines().filter_map(|line| line.strip_prefix("ENV:+")?.split_once("->"))
    {
        let [key, arch, condition, name] = place.split(':').collect::<Vec<_>>()[..] else {
            panic!("{place}")
        };
        if arch == "default" || condition == "ECONS" || name == "SOFT_VAR_ORDER" {
            continue;
        }
        let answer = answers.entry([key, arch, condition].map(String::from)).or_default();
        match name.trim_end_matches(|c: char| c.is_ascii_digit()) {
            step @ ("command" | "source") => {
                *answer.entry("run".into()).or_default() += &format!("{step} {value};")
            }
            _ => _ = answer.insert(name.into(), value.into()),
        }
    }
    answers
}

/// What `diff` says that each key gives, and `env` for those with a condition or a command.
fn ours(site: &Scratch, theirs: &Answers) -> Answers {
    let (mut answers, text) =
        (Answers::new(), |json: &serde_json::Value| json.as_str().unwrap().to_owned());
    let diff = site.json("diff");
    let keys = diff["resources"].as_array().unwrap().iter().filter(|it| it["kind"] == "key");
    for (key, effect) in
        keys.flat_map(|key| key["effects"].as_array().unwrap().iter().map(move |it| (key, it)))
    {
        let variables = effect["variables"].as_array().unwrap().iter();
        let variables: Variables = variables
            .map(|it| (text(&it["name"]), text(&it["after"]).replace("\\$", "$")))
            .collect();
        for arch in effect["architectures"].as_array().unwrap() {
            answers.insert([text(&key["name"]), text(arch), ALWAYS.into()], variables.clone());
        }
    }
    for (place, _) in
        theirs.iter().filter(|([.., condition], it)| condition != ALWAYS || it.contains_key("run"))
    {
        let [key, arch, condition] = place;
        let (setting, given) =
            (condition.replace(ALWAYS, "A=b"), answers.entry(place.clone()).or_default());
        let login = site.json(&format!("env --arch {arch} {setting} +{key}"));
        let variables = login["variables"]
            .as_object()
            .unwrap()
            .iter()
            .map(|(name, it)| (name.clone(), text(it)));
        *given = variables
            .filter(|(name, it)| !it.is_empty() && !setting.starts_with(&format!("{name}=")))
            .collect();
        for step in login["commands"]
            .as_array()
            .unwrap()
            .iter()
            .map(text)
            .filter(|it| !it.starts_with("capture"))
        {
            *given.entry("run".into()).or_default() += &format!("{step};");
        }
    }
    answers
}

#[test]
fn every_key_agrees_with_what_softenv_compiled() {
    let Some((site, folder)) = imported("mcs") else { return };
    let theirs = compiled(&folder);
    let ours = ours(&site, &theirs);
    // A login drops a directory that it has already.
    let elements = |value: &String| {
        let mut met = BTreeSet::new();
        value
            .split(':')
            .filter(|it| !it.is_empty() && met.insert(*it))
            .map(String::from)
            .collect::<Vec<_>>()
    };
    let tidy = |all: &Answers, place: &[String; 3]| {
        all.get(place)
            .into_iter()
            .flatten()
            .map(|(name, it)| (name.clone(), elements(it)))
            .collect::<Vec<_>>()
    };
    let places: BTreeSet<_> = theirs.keys().chain(ours.keys()).collect();
    assert!(places.len() > 2000);
    let differing = places.into_iter().filter(|place| tidy(&theirs, place) != tidy(&ours, place));
    let differing: Vec<_> = differing.map(|[key, arch, _]| format!("{key} on {arch}")).collect();
    // Each is of a kind that docs/softenv.md lists.
    let expected = [
        // A selector that was typed with `_` for `|`.
        "adifor on solaris-2",
        "adifor on solaris-2_solaris-9",
        "adifor on solaris-9",
    ];
    assert_eq!(differing, expected);
}

#[test]
fn each_login_gives_softenvs_environment() {
    let Some((site, folder)) = imported("mcs") else { return };
    let answers =
        fs::read_dir(format!("{folder}/logins")).unwrap().map(|entry| entry.unwrap().path());
    let answers: Vec<_> = answers.filter(|path| path.extension().unwrap() == "env").collect();
    assert_eq!(answers.len(), 12);
    let architectures = ["linux-2", "linux-rh73", "solaris-2"];
    let hosts = architectures
        .map(|arch| format!("  {arch}: {{ arch: {arch}, groups: [beta], dir: {arch} }}\n"));
    site.write("hosts/all.yaml", format!("hosts:\n{}", hosts.concat()));
    site.ok("rollout");
    for (path, shell) in answers.iter().flat_map(|path| SHELLS.map(|shell| (path, shell))) {
        let (name, arch) = path.file_stem().unwrap().to_str().unwrap().split_once('.').unwrap();
        let (file, expected) =
            (format!("{folder}/logins/{name}.soft"), fs::read_to_string(path).unwrap());
        site.write("home/.soft", fs::read(&file).unwrap());
        let through_hook = shell.variables(&site, &shell.hook(&site, arch), &[("STACK", "gnu")]);
        assert_has(
            shell,
            &through_hook,
            &expected.replace("/home/u/project", site.path("home/project").to_str().unwrap()),
        );
        if shell.name == "bash" {
            let inherited = [("HOME", "/home/u"), ("STACK", "gnu")];
            let (before, after) = (
                shell.variables(&site, "", &inherited),
                shell.after_env(&site, &format!("--arch {arch} --file {file}"), &inherited),
            );
            // In sh, SoftEnv sets the variables of `%initialize` and forgets to export them.
            let set = after.iter().filter(|(name, it)| {
                !it.is_empty() && before.get(*name) != Some(it) && !name.starts_with("SOLARIS_")
            });
            assert_eq!(
                set.map(|(name, value)| format!("{name}={value}\n")).collect::<String>(),
                expected
            );
        }
    }
}

#[test]
fn writing_it_out_and_importing_again_changes_nothing() {
    for name in ["mcs", "example"] {
        let Some((site, _)) = imported(name) else { return };
        let warnings = site.ok("build --out built").stderr;
        let mut omissions = warnings.lines().filter(|line| line.contains("cannot express"));
        assert!(omissions.all(|line| line.contains("does not export it in sh")), "{warnings}");
        site.ok("apply --stage sitewide --force --reason test");
        ["keys", "macros"].iter().for_each(|folder| fs::remove_dir_all(site.path(folder)).unwrap());
        let _ = fs::remove_file(site.path("auto.yaml"));
        fs::remove_file(site.path("softprov.yaml")).unwrap();
        site.ok("import built/softenv.db --into .");
        site.ok("diff").prints("No change");
    }
}

#[test]
fn the_faults_of_the_real_files_are_named_with_their_lines() {
    let Some(folder) = corpus("softenv") else { return };
    let site = Scratch::new();
    site.ok(&format!("import {folder}/mcs/softenv.db --into a"))
        .prints("488 keys, 6 macros")
        .prints_on_stderr("there is no architecture `solaris-2_solaris-9`")
        .prints_on_stderr("`Python-1.5.1` and `python-1.5.1` differ only in case")
        .prints("idl: command alias idl idlde")
        .prints("initialize: capture WHATAMI from /bin/whatami");
    site.ok(&format!("import {folder}/example/softenv.db --into b"))
        .prints_on_stderr("this `{` is not closed")
        .prints_on_stderr("`ARCH` cannot be set")
        .prints_on_stderr("example/softenv.db:");
    for file in fs::read_dir(format!("{folder}/users")).unwrap() {
        site.ok(&format!("-C a env --arch linux --file {}", file.unwrap().path().display()))
            .never_says("is not a valid");
    }
}
