//! `--help` in groups and with examples, and the manual pages and completions that are made from it.

use std::path::Path;

use anyhow::Result;
use clap::{Command, CommandFactory};
use softprov_system::disk;

use super::{
    Cli,
    output::{self, STRONG, styled},
};

/// The groups of `--help`. Each command is listed as the example that its own help shows.
const GROUPS: [(&str, &[&str]); 7] = [
    ("Everyday commands", &["diff --users /home", "apply", "status", "promote --wait", "rollback"]),
    (
        "Writing a site",
        &[
            "init mysite",
            "import sw.db beta.db --into mysite",
            "validate",
            "env --arch sun4 --shell csh gcc",
            "build --out built --target modulefiles",
            "scan /software",
            "usage --users /home",
            "modules",
            "schema diff",
        ],
    ),
    (
        "Running a fleet",
        &[
            "rollout",
            "push",
            "history -n 5 gcc",
            "show beta gcc",
            "hold --reason exams",
            "pin node07 --reason benchmark",
            "excuse lab01 --for 2d --reason repair",
            "trust",
            "renew",
            "gc --keep 20",
            "fsck --repair",
            "serve --listen 127.0.0.1:8080",
            "agent --source https://soft.example.org --trust trust",
        ],
    ),
    (
        "A host's catalog (XDSA)",
        &[
            "swlist -l fileset",
            "swverify -F App @ /mnt/root",
            "swmodify -a title=Mine App",
            "swpackage -s app.psf @ app.tar",
            "swcopy -s app.tar App @ /var/spool/sw",
            "swinstall -s app.tar App,l=/opt/app-2 @ web01:/",
            "swremove App,r=1.0",
            "swconfig -u App",
            "swask -s /var/spool/sw App",
        ],
    ),
    (
        "The tools of the Soft system",
        &[
            "software compiler",
            "soft run gcc-14 -- make",
            "softenv -k mpi",
            "whatami",
            "make-auto-db /software",
            "make-sw-db -C /etc/soft",
            "make-sw-cache",
        ],
    ),
    ("The tools of CDE", &["udb --release linux --to lst CDE-RUN.udb"]),
    ("Installing softprov", &["completions bash", "manual /usr/local/share/man/man1"]),
];

fn name_of(example: &str) -> &str {
    example.split(' ').next().unwrap_or(example)
}

/// The command with its examples. Only a run that prints help pays for this.
fn with_examples() -> Command {
    let examples = GROUPS.into_iter().flat_map(|(_, examples)| examples);
    examples.fold(Cli::command(), |all, example| {
        all.mut_subcommand(name_of(example), |command| {
            command.after_help(format!(
                "{}\n  softprov {example}",
                styled(STRONG.underline(), "Example:")
            ))
        })
    })
}

pub fn command() -> Command {
    let all = with_examples();
    let line = |example: &&str| {
        let about = all
            .find_subcommand(name_of(example))
            .and_then(Command::get_about)
            .map(ToString::to_string);
        format!(
            "  {} {}\n",
            styled(STRONG, format!("{:14}", name_of(example))),
            about.unwrap_or_default()
        )
    };
    let groups = GROUPS.map(|(title, examples)| {
        format!(
            "{}\n{}\n",
            styled(STRONG.underline(), format!("{title}:")),
            examples.iter().map(line).collect::<String>()
        )
    });
    let options = styled(STRONG.underline(), "Options:");
    all.help_template(format!(
        "{{about}}\n\n{{usage-heading}} {{usage}}\n\n{}{options}\n{{options}}{{after-help}}",
        groups.concat()
    ))
}

pub fn completions(shell: clap_complete::Shell) -> Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "softprov", &mut script);
    output::print(script)
}

/// Writes the manual pages into `folder`. If that is called `man1`, the page of the users' file
/// goes into the `man5` beside it, where `man` looks for it.
pub fn manual(folder: &Path) -> Result<()> {
    let formats =
        if folder.ends_with("man1") { folder.with_file_name("man5") } else { folder.to_owned() };
    let users_pages = [
        (folder.join("resoft.1"), include_str!("manual/resoft.1")),
        (folder.join("soft.1"), include_str!("manual/soft.1")),
        (formats.join("software.5"), include_str!("manual/software.5")),
    ];
    for (path, text) in users_pages {
        disk::create_dir(disk::parent(&path))?;
        disk::update(&path, text.as_bytes(), disk::Readers::Usual)?;
    }
    Ok(clap_mangen::generate_to(with_examples(), folder)?)
}

#[test]
fn every_command_has_a_group_and_an_example_that_is_valid() {
    let examples = || GROUPS.into_iter().flat_map(|(_, examples)| examples);
    for visible in Cli::command().get_subcommands().filter(|command| !command.is_hide_set()) {
        assert_eq!(
            examples().filter(|example| name_of(example) == visible.get_name()).count(),
            1,
            "{visible}"
        );
    }
    for example in examples() {
        command().try_get_matches_from(["softprov"].into_iter().chain(example.split(' '))).unwrap();
    }

    // A doc comment on a struct of arguments would take the place of its command's.
    let plain = Cli::command();
    let mut built = Cli::command();
    built.build();
    for (before, after) in plain.get_subcommands().zip(built.get_subcommands()) {
        assert_eq!(before.get_about(), after.get_about());
    }
}
