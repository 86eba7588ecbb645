//! What the site's git repository has to say.

use std::{
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context, Result, ensure};

fn run(git: &mut Command) -> Result<String> {
    let output = git.output().context("cannot run git")?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr).trim());
    Ok(String::from_utf8_lossy(&output.stdout).trim_end_matches('\n').to_owned())
}

fn git(dir: &Path, arguments: &[&str]) -> Command {
    let mut git = Command::new("git");
    git.arg("--no-optional-locks").args(arguments).current_dir(dir);
    git
}

/// The site's commit, with `-dirty` if its files differ from that.
pub fn commit(site: &Path) -> Option<String> {
    let commit = run(&mut git(site, &["rev-parse", "--verify", "HEAD"])).ok()?;
    let is_clean = run(&mut git(site, &["status", "--porcelain", "--", "."]))
        .is_ok_and(|changes| changes.is_empty());
    Some(if is_clean { commit } else { commit + "-dirty" })
}

/// The top of the repository, and the way from there to the site.
pub fn top_and_prefix(site: &Path) -> Result<(PathBuf, String)> {
    Ok((
        run(&mut git(site, &["rev-parse", "--show-toplevel"]))?.into(),
        run(&mut git(site, &["rev-parse", "--show-prefix"]))?,
    ))
}

/// Writes a revision's files under `scratch`, and gives the site's folder among them. The
/// repository is not touched.
pub fn export(site: &Path, revision: &str, scratch: &Path) -> Result<PathBuf> {
    let (top, prefix) = top_and_prefix(site)?;
    let tree = run(&mut git(
        site,
        &["rev-parse", "--verify", "--quiet", "--end-of-options", &format!("{revision}^{{tree}}")],
    ));
    let tree = tree.ok().context("git has no such revision; in CI, fetch the history")?;
    let (index, files) = (scratch.join("index"), scratch.join("files"));
    run(git(&top, &["read-tree", &tree]).env("GIT_INDEX_FILE", &index))?;
    run(git(&top, &["checkout-index", "--all", &format!("--prefix={}/", files.display())])
        .env("GIT_INDEX_FILE", &index))?;
    Ok(files.join(prefix))
}
