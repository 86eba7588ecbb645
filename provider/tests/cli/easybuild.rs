//! A site adopts softprov for a hierarchy that the real EasyBuild wrote, and its users have the real Lmod.

use std::path::Path;

use crate::{
    harness::{PYTHON, Ran, Scratch},
    module_tools::ModuleTool,
};

/// EasyBuild writes a path line only for a folder that has files.
const HOOK: &str = "import os
def pre_module_hook(build, *arguments, **options):
    os.makedirs(build.installdir + '/bin', exist_ok=True)
    open(build.installdir + '/bin/' + build.name.lower(), 'w').close()
";
const SYSTEM: &str = "SYSTEM";
const GCC_12: &str = "{'name': 'GCCcore', 'version': '12.3.0'}";

struct Cluster(Scratch);

impl Cluster {
    /// Has EasyBuild write the modulefile of a package, without building that.
    fn install(&self, modules: &str, name: &str, version: &str, toolchain: &str, more: &str) {
        let scratch = &self.0;
        let suffix = if toolchain == SYSTEM { "" } else { "-GCCcore-12.3.0" };
        let recipe = format!("recipes/{name}-{version}{suffix}.eb");
        let text = format!(
            "easyblock = 'Binary'\nname = '{name}'\nversion = '{version}'\nhomepage = 'none'
description = 'A package'\ntoolchain = {toolchain}\n{more}\n"
        );
        scratch.write(&recipe, text);
        scratch.write("hook.py", HOOK);
        let mut easybuild = scratch.program(Path::new(PYTHON).with_file_name("eb"));
        easybuild.env("EB_PYTHON", PYTHON).env("LMOD_CMD", ModuleTool::Lmod.program());
        easybuild.arg("--prefix").arg(scratch.path("apps"));
        easybuild.arg("--installpath-modules").arg(scratch.path(modules));
        easybuild.arg("--robot-paths").arg(scratch.path("recipes"));
        easybuild.arg("--tmpdir").arg(scratch.path("tmp"));
        easybuild.args(["--hooks=hook.py", "--module-naming-scheme=HierarchicalMNS"]);
        easybuild.args(["--module-only", "--force", "--ignore-osdeps", "--disable-rpath"]);
        easybuild.args(["--allow-use-as-root-and-accept-consequences", &recipe]);
        Ran::of(&mut easybuild).exits(0);
    }

    /// Runs commands after a login on the sitewide host.
    fn user(&self, commands: &str) -> Ran {
        let login = "MODULEPATH=$PWD/apps/modules/all/Core
            [ ! -e main/software-env.sh ] || . main/software-env.sh";
        ModuleTool::Lmod.run(&self.0, &format!("{login}\n{commands}"))
    }

    fn available(&self) -> String {
        self.user("module load GCCcore/12.3.0; module -t avail").stderr
    }
}

#[test]
fn a_site_adopts_its_hierarchy_and_then_changes_it_in_stages() {
    let cluster = Cluster(Scratch::new());
    let scratch = &cluster.0;
    let compiler = "moduleclass = 'compiler'";
    cluster.install("apps/modules", "GCCcore", "12.3.0", SYSTEM, compiler);
    cluster.install("apps/modules", "zlib", "1.2", GCC_12, "");
    cluster.install("apps/modules", "app", "1.0", GCC_12, "dependencies = [('zlib', '1.2')]");
    cluster.user("module load GCCcore/12.3.0 app; module save work").prints_on_stderr("Saved");
    let available = cluster.available();
    assert!(available.contains("app/1.0"), "{available}");

    // Adoption.
    scratch.ok("import apps/modules/all --into site").prints("3 modulefiles");
    let hosts = "hosts: { trial: { groups: [beta], dir: ../trial }, main: { dir: ../main } }";
    scratch.write("site/hosts/local.yaml", hosts);
    for host in ["trial", "main"] {
        ModuleTool::Lmod.give_to(scratch, host, "allowChecks: true");
    }
    scratch.ok("-C site rollout");
    let status = scratch.ok("-C site status").stdout;
    scratch.sh(status.split("is not linked yet: ").nth(1).unwrap().lines().next().unwrap());
    let restore = "module restore work; echo $LOADEDMODULES";
    cluster.user(restore).prints("GCCcore/12.3.0:zlib/1.2:app/1.0");
    assert_eq!(cluster.available(), available);

    // From now on EasyBuild writes into a folder of its own, which the site reads.
    scratch.sh("mkdir staging; mv site/modulefiles/apps staging/all");
    let from = format!("from: {}", scratch.path("staging/all").display());
    scratch.edit("site/keys/apps-modulefiles.yaml", "from: modulefiles/apps", &from);
    cluster.install("staging", "GCCcore", "13.2.0", SYSTEM, compiler);
    scratch.run("-C site diff").prints("moves from GCCcore/12.3.0 to GCCcore/13.2.0");
    scratch.ok("-C site apply").prints("1 loaded");
    assert!(scratch.path("trial/current/modulefiles.d/apps/Core/GCCcore/13.2.0.lua").exists());
    assert_eq!(cluster.available(), available);
    scratch.write("home/.software-beta", "");
    cluster.user("module load GCCcore; echo $PATH").prints("GCCcore/13.2.0/bin");
    cluster.user(restore).prints("app/1.0");
    scratch.sh("rm home/.software-beta");
    scratch.ok("-C site promote");
    let with_new_compiler = scratch.json("-C site history")[0]["stages"]["sitewide"].clone();
    let with_new_compiler = with_new_compiler.as_str().unwrap();
    assert!(cluster.available().contains("GCCcore/13.2.0"));
    cluster.user(restore).prints("GCCcore/12.3.0:zlib/1.2:app/1.0");

    // Two mistakes.
    scratch.sh("mv staging/all/Compiler/GCCcore/12.3.0/zlib zlib");
    let fault = "zlib/1.2 no longer exists, and is needed by apps/Compiler/GCCcore/12.3.0/app/1.0";
    scratch.run("-C site diff").prints(fault);
    scratch.run("-C site apply").exits(1).prints_on_stderr(fault);
    scratch.sh("cd staging/all/Compiler/GCCcore/12.3.0; mv \"$OLDPWD/zlib\" .
        sed 's,/software/,/sofware/,' app/1.0.lua >app/1.1.lua");
    scratch.run("-C site rollout").exits(1).prints("/sofware/").prints("off admins, beta");
    assert!(!cluster.available().contains("app/1.1"));

    scratch.ok(&format!("-C site rollback {with_new_compiler}"));
    assert_eq!(cluster.available(), available);
}
