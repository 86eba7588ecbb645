//! The real Lmod and Environment Modules, and a site that has a modulefile tree of its own.

use std::path::{Path, PathBuf};

use crate::harness::{PEERS, Ran, SITE, Scratch};

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum ModuleTool {
    Lmod,
    Modules,
}

pub const MODULE_TOOLS: [ModuleTool; 2] = [ModuleTool::Lmod, ModuleTool::Modules];

impl ModuleTool {
    fn path_in_package(self) -> &'static str {
        match self {
            Self::Lmod => "usr/share/lmod/lmod/libexec/lmod",
            Self::Modules => "usr/lib/modulecmd.tcl",
        }
    }

    pub fn program(self) -> PathBuf {
        Path::new(PEERS).join(self.path_in_package())
    }

    /// Returns a copy in the scratch folder, since another user may be unable to enter the checkout.
    pub fn public_copy(self, scratch: &Scratch) -> PathBuf {
        if !scratch.path("tools").exists() {
            scratch.sh(&format!(
                "chmod 755 .; mkdir -p tools/usr/share; cp -a '{PEERS}/usr/lib' tools/usr
                cp -a '{PEERS}/usr/share/lmod' tools/usr/share"
            ));
        }
        scratch.path("tools").join(self.path_in_package())
    }

    /// Makes this the tool of a host. `more` is the rest of its `host.yaml`.
    pub fn give_to(self, scratch: &Scratch, host: &str, more: &str) {
        let program = self.public_copy(scratch);
        scratch.write(format!("{host}/host.yaml"), format!("moduleCommand: {program:?}\n{more}"));
    }

    /// Runs commands in a bash that has `module`, and `AT` in MODULEPATH.
    pub fn run(self, scratch: &Scratch, commands: &str) -> Ran {
        let script = format!("module() {{ eval \"$(\"$0\" bash \"$@\")\"; }}\n{commands}");
        let mut bash = scratch.program("/bin/bash");
        bash.args(["-c", &script]).arg(self.program()).env("PATH", "/usr/bin:/bin");
        if self == Self::Lmod {
            bash.env("LMOD_CMD", self.program()).env("LMOD_PAGER", "none");
        }
        Ran::of(bash.env("MODULEPATH", scratch.path(AT)).env("AT", scratch.path(AT)))
    }
}

/// Where users have the tree.
pub const AT: &str = "apps/all";

/// Writes files into the site's tree. In their texts, `AT` and `SOFT` stand for folders of the
/// scratch folder. A file whose name does not end in `.lua` gets the first line that Tcl needs.
pub fn write_modulefiles(site: &Scratch, files: &[(&str, &str)]) {
    for (path, text) in files {
        let text = text.replace("\"AT/", &format!("\"{}/", site.path(AT).display()));
        let text = text.replace("SOFT/", &format!("{}/", site.path("soft").display()));
        let cookie = if path.ends_with(".lua") { "" } else { "#%Module\n" };
        site.write(format!("tree/{path}"), format!("{cookie}{text}\n"));
    }
}

/// The hosts of [`SITE`], with the tree `apps` and no keys. `more` has further fields of the tree.
pub fn site_with_tree(more: &str, files: &[(&str, &str)]) -> Scratch {
    let site = Scratch::new();
    let at = site.path(AT);
    let tree = format!("modulefiles:\n  apps: {{ from: tree, at: {at:?}, {more} }}\n");
    site.write("softprov.yaml", format!("{SITE}{tree}"));
    site.sh("mkdir -p home apps soft/old/bin soft/new/bin");
    write_modulefiles(&site, files);
    site
}

/// Like [`site_with_tree`], with the tree on every host and `AT` linked to that of `late`.
pub fn adopted(more: &str, files: &[(&str, &str)]) -> Scratch {
    let site = site_with_tree(more, files);
    site.ok("rollout");
    site.sh(&format!("ln -s \"$PWD/late/current/modulefiles.d/apps\" {AT}"));
    site
}
