//! The commands of the README, the tutorial and the page of tasks run, and print what those pages say.

use crate::{
    harness::{EXAMPLES, Scratch, binary},
    module_tools::ModuleTool,
};

/// Whether a line is as the pattern has it, where `...` stands for anything.
fn fits(pattern: &str, line: &str) -> bool {
    let expression = pattern.split("...").map(regex_lite::escape).collect::<Vec<_>>().join(".*");
    regex_lite::Regex::new(&format!("^{expression}$")).unwrap().is_match(line)
}

#[test]
fn the_tutorial_is_true() {
    assert_transcripts_hold(include_str!("../../../docs/tutorial.md"), &Scratch::new());
}

#[test]
fn the_tutorial_for_an_lmod_site_is_true() {
    let with_lmod = format!(
        "```console\n$ export LMOD_CMD={:?}; module() {{ eval \"$($LMOD_CMD sh \"$@\")\"; }}\n```\n{}",
        ModuleTool::Lmod.program(),
        include_str!("../../../docs/lmod-tutorial.md")
    );
    assert_transcripts_hold(&with_lmod, &Scratch::new());
}

#[test]
fn the_tasks_are_true() {
    let scratch = Scratch::new();
    scratch.write("home/.gitconfig", "[user]\nname = test\nemail = test@example.org\n");
    assert_transcripts_hold(include_str!("../../../docs/tasks.md"), &scratch);
}

#[test]
fn the_readme_is_true() {
    let campus = Scratch::new();
    campus.copy(format!("{EXAMPLES}/campus/."), ".");
    campus.sh("rm -rf .softprov; chmod -R a+rX root");
    assert_transcripts_hold(include_str!("../../../README.md"), &campus);
}

/// Runs the page's `console` blocks in one shell. The lines that a block shows must be among those printed, in order.
fn assert_transcripts_hold(page: &str, scratch: &Scratch) {
    let blocks = page.split("```console\n").skip(1);
    let (mut script, mut expected) =
        (format!("set +e; exec 2>&1; PATH={:?}:$PATH\n", binary().parent().unwrap()), Vec::new());
    for line in blocks.flat_map(|block| block.lines().take_while(|line| *line != "```")) {
        match (line.strip_prefix("$ "), line.strip_prefix("> ")) {
            (Some(command), _) => {
                script += &format!("echo NEXT\n{command}\n");
                expected.push(Vec::new());
            }
            (_, Some(more)) => script += &format!("{more}\n"),
            _ => expected.last_mut().unwrap().push(line),
        }
    }
    let printed = scratch.sh(&(script + "exit 0"));
    assert_eq!(printed.matches("NEXT\n").count(), expected.len());
    for (printed, expected) in printed.split("NEXT\n").skip(1).zip(expected) {
        let mut lines = printed.lines();
        expected.iter().for_each(|pattern| {
            assert!(lines.any(|line| fits(pattern, line)), "no `{pattern}` in:\n{printed}")
        });
    }
}

#[test]
fn every_link_in_the_manual_leads_to_a_file_and_a_heading() {
    let (top, scratch) =
        (std::path::Path::new(concat!(env!("CARGO_MANIFEST_DIR"), "/..")), Scratch::new());
    let docs = scratch
        .contents(&top.join("docs").to_string_lossy())
        .into_keys()
        .map(|it| top.join("docs").join(it));
    let anchor = |line: &str| {
        line.trim_start_matches(['#', ' '])
            .to_lowercase()
            .replace(' ', "-")
            .replace(|c: char| c != '-' && !c.is_alphanumeric(), "")
    };
    for page in docs.chain([top.join("README.md")]) {
        for link in std::fs::read_to_string(&page)
            .unwrap()
            .split("](")
            .skip(1)
            .map(|it| it.split(')').next().unwrap())
        {
            let (file, heading) = link.split_once('#').unwrap_or((link, ""));
            let text = std::fs::read_to_string(if file.is_empty() {
                page.clone()
            } else {
                page.with_file_name(file)
            })
            .expect(link);
            assert!(
                heading.is_empty()
                    || text.lines().any(|it| it.starts_with('#') && anchor(it) == heading),
                "{page:?}: {link}"
            );
        }
    }
}
