//! What a login does for the users of Lmod and Environment Modules.

use crate::{
    harness::Scratch,
    module_tools::{AT, MODULE_TOOLS, ModuleTool, adopted, write_modulefiles},
    shells::SHELLS,
};

/// Beta has another library in the compiler's branch.
fn site_in_beta() -> Scratch {
    let opener = ("Core/cc/9", "module use \"AT/On/cc\"");
    let site = adopted("roots: [Core]", &[opener, ("On/cc/lib/1", "setenv LIB sitewide")]);
    write_modulefiles(&site, &[("On/cc/lib/1", "setenv LIB beta")]);
    site.ok("apply");
    site
}

#[test]
fn opting_in_and_out_changes_only_the_trees_entry_in_every_shell() {
    let site = site_in_beta();
    let usual = format!("/first:{}/Core:/last", site.path(AT).display());
    let beta =
        format!("/first:{}/Core:/last", site.path("late/stages/beta/as-beta/apps").display());
    let inherited = [("MODULEPATH", &*usual)];
    for shell in SHELLS {
        let module_path =
            |commands: &str| shell.login(&site, commands, &inherited)["MODULEPATH"].clone();
        assert_eq!(module_path(""), usual, "{}", shell.name);
        site.write("home/.software-beta", "");
        assert_eq!(module_path(""), beta, "{}", shell.name);
        assert_eq!(module_path(&shell.hook(&site, "late")), beta, "{}", shell.name);
        assert_eq!(module_path("/bin/rm home/.software-beta\nresoft\n"), usual, "{}", shell.name);
    }
}

#[test]
fn a_compiler_opens_the_branch_of_its_own_stage() {
    let site = site_in_beta();
    let script = "MODULEPATH=$AT/Core; . late/software-env.sh; module load cc lib; echo $LIB";
    for tool in MODULE_TOOLS {
        tool.run(&site, script).prints("sitewide");
        tool.run(&site, &format!("SOFTPROV_STAGE=beta; {script}")).prints("beta");
    }
    site.write("home/.software-beta", "");
    let loaded_first = "MODULEPATH=$AT/Core; module load cc lib; . late/software-env.sh; echo $LIB";
    ModuleTool::Lmod.run(&site, loaded_first).prints("beta");

    // A shell that has beta's paths keeps working when its release goes sitewide.
    site.ok("promote");
    ModuleTool::Lmod.run(&site, script).prints("beta");
}

#[test]
fn the_hook_keeps_the_directories_of_modules_that_were_loaded_before_it() {
    let site = Scratch::with_user("", "tool");
    let inherited = [("PATH", "/module/bin:/usr/bin:/bin"), ("LOADEDMODULES", "cc/9")];
    for shell in SHELLS {
        assert_eq!(shell.login(&site, "", &inherited[..1])["PATH"], "/tool-1/bin");
        for commands in ["", "resoft\n"] {
            let path = &shell.login(&site, commands, &inherited)["PATH"];
            assert_eq!(path, "/module/bin:/tool-1/bin", "{}", shell.name);
        }
    }
}
