//! The host's own Lmod or Environment Modules, run as the check user on a scratch copy of some trees.

use std::{
    cell::OnceCell,
    collections::BTreeMap,
    path::{Path, PathBuf},
    process::{Command, Stdio},
};

use anyhow::{Context, Result, ensure};
use softprov_core::model::Span;
use softprov_modulefiles::{Move, Tree};
use softprov_schema::HostConfiguration;
use softprov_system::{disk, machine, process::Finished};
use tempfile::TempDir;

use crate::host::{
    check_user::{Output, User},
    configuration::CONFIGURATION,
};

/// Where packages and Lmod's own instructions put the two tools.
const USUAL_PLACES: [&str; 9] = [
    "/usr/share/lmod/lmod/libexec/lmod",
    "/usr/local/lmod/lmod/libexec/lmod",
    "/opt/apps/lmod/lmod/libexec/lmod",
    "/opt/ohpc/admin/lmod/lmod/libexec/lmod",
    "/opt/cray/pe/lmod/lmod/libexec/lmod",
    "/usr/share/Modules/libexec/modulecmd.tcl",
    "/usr/local/Modules/libexec/modulecmd.tcl",
    "/usr/lib/modulecmd.tcl",
    "/usr/lib/*/modulecmd.tcl",
];
/// The variables of a login that tell the tool about the site.
const SITE_VARIABLES: [&str; 6] = [
    "LMOD_PACKAGE_PATH",
    "LMOD_SITE_NAME",
    "LMOD_SYSTEM_NAME",
    "MODULEPATH",
    "MODULEPATH_ROOT",
    "MODULESHOME",
];
const LOGIN_LIMIT: Span = Span::seconds(30);

pub struct ModuleTool {
    program: PathBuf,
    user: User,
    home: TempDir,
    site_variables: OnceCell<BTreeMap<String, String>>,
}

/// Trees in a temporary folder that the check user can read, with their paths leading there.
pub struct ScratchCopy {
    _folder: TempDir,
    pub moves: Vec<Move>,
}

impl ScratchCopy {
    /// Each tree comes with the path that it names in its MODULEPATH lines.
    pub fn of(trees: &[(&str, &Tree)]) -> Result<Self> {
        let folder = crate::host::check_user::temporary_folder()?;
        disk::make_public(folder.path())?;
        // The suffix keeps the path of one copy from being the start of another's.
        let place = |number: usize| format!("{}/{number}.tree", folder.path().display());
        let moves: Vec<_> = trees
            .iter()
            .enumerate()
            .map(|(number, (at, _))| Move { from: (*at).into(), to: place(number) })
            .collect();
        for ((_, tree), Move { to, .. }) in trees.iter().zip(&moves) {
            tree.relocated(&moves).write(Path::new(to), |_| false)?;
        }
        Ok(Self { _folder: folder, moves })
    }

    /// Returns where the copy has what is at a path on the host.
    pub fn path_of(&self, location: &str) -> String {
        Move::apply(&self.moves, location).unwrap_or_else(|| location.to_owned())
    }
}

impl ModuleTool {
    /// Returns `None` if the host has neither tool.
    pub fn find(configuration: &HostConfiguration) -> Result<Option<Self>> {
        let program = match &configuration.module_command {
            Some(named) => {
                let program = PathBuf::from(&named.value);
                ensure!(
                    program.is_absolute() && disk::is_program(&program),
                    "the `moduleCommand` in {CONFIGURATION} is not the absolute path of a program"
                );
                program
            }
            None => {
                let mut found = USUAL_PLACES
                    .into_iter()
                    .flat_map(|place| glob::glob(place).into_iter().flatten().flatten());
                let Some(program) = found.find(|program| disk::is_program(program)) else {
                    return Ok(None);
                };
                program
            }
        };
        let user = User::for_checks(configuration)?;
        Ok(Some(Self { program, home: user.new_home()?, user, site_variables: OnceCell::new() }))
    }

    pub fn is_lmod(&self) -> bool {
        self.program.ends_with("lmod")
    }

    fn plain_command(&self, program: impl AsRef<std::ffi::OsStr>) -> Command {
        let mut command = Command::new(program);
        command.current_dir(self.home.path()).env_clear().envs(self.user.login(self.home.path()));
        command.envs([("LMOD_COLORIZE", "no"), ("LMOD_PAGER", "none"), ("LMOD_IGNORE_CACHE", "1")]);
        command.stderr(Stdio::null());
        command
    }

    /// Asks a login shell, because only the host's startup files know where its other trees are.
    fn site_variables(&self) -> &BTreeMap<String, String> {
        self.site_variables.get_or_init(|| {
            let mut command = self.plain_command(machine::best_shell());
            command.args(["-lc", r"printf '\n'; exec /usr/bin/env"]);
            let output = Output { with_stderr: false, kept: 1 << 20 };
            let printed = self
                .user
                .run(command, LOGIN_LIMIT, output)
                .map(|finished| finished.output)
                .unwrap_or_default();
            let printed = String::from_utf8_lossy(&printed);
            let assignments = printed.lines().filter_map(|line| line.split_once('='));
            assignments
                .filter(|(name, _)| SITE_VARIABLES.contains(name))
                .map(|(name, value)| (name.into(), value.into()))
                .collect()
        })
    }

    fn command_on(&self, copy: &ScratchCopy, program: impl AsRef<std::ffi::OsStr>) -> Command {
        let mut command = self.plain_command(program);
        command.envs(self.site_variables().iter().map(|(name, value)| (name, copy.path_of(value))));
        command
    }

    /// Loads modules in a new shell, whose MODULEPATH has the `branches` and then the host's other
    /// trees. It succeeds only if the shell accepts what the tool prints, and exactly the file at
    /// `location` is loaded: the tools' exit status is not enough, and `x/1` can load `x/1.2`.
    pub fn load(
        &self,
        copy: &ScratchCopy,
        branches: &[String],
        modules: &[String],
        location: &str,
        limit: Span,
    ) -> Result<Finished> {
        const SCRIPT: &str = r#"tool=$1 kind=$2 file=$3; shift 3
            script=$("$tool" "$kind" load "$@") && eval "$script" || exit 1
            case :${_LMFILES_-}: in *:"$file":*) ;; *) echo "it is not among the loaded modules"; exit 1 ;; esac"#;
        let of_host =
            self.site_variables().get("MODULEPATH").into_iter().flat_map(|path| path.split(':'));
        let others =
            of_host.filter(|entry| !entry.is_empty() && Move::apply(&copy.moves, entry).is_none());
        let module_path: Vec<_> = branches
            .iter()
            .map(|branch| copy.path_of(branch))
            .chain(others.map(Into::into))
            .collect();
        let shell = machine::best_shell();
        let kind = shell.trim_start_matches("/bin/");
        let mut command = self.command_on(copy, shell);
        command.env("MODULEPATH", module_path.join(":")).args(["-c", SCRIPT, "module"]);
        command.arg(&self.program).args([kind, &copy.path_of(location)]).args(modules);
        self.user.run(command, limit, Output { with_stderr: true, kept: 16 * 1024 })
    }

    /// Returns Lmod's version, such as `8.6.19`.
    pub fn lmod_version(&self) -> Result<String> {
        let mut command = self.plain_command(&self.program);
        command.args(["sh", "--version"]);
        let printed =
            self.user.run(command, LOGIN_LIMIT, Output { with_stderr: true, kept: 4096 })?.output;
        let printed = String::from_utf8_lossy(&printed);
        let version = printed.split_whitespace().skip_while(|word| *word != "Version").nth(1);
        let is_plain = |version: &&str| {
            version.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-".contains(&byte))
        };
        version
            .filter(is_plain)
            .map(Into::into)
            .with_context(|| format!("{} does not tell its version", self.program.display()))
    }

    /// Returns the spider cache of the `branches` and all that they open, with the paths of the copy.
    pub fn spider(&self, copy: &ScratchCopy, branches: &[String], limit: Span) -> Result<String> {
        const LARGEST: usize = 512 << 20;
        let module_path: Vec<_> = branches.iter().map(|branch| copy.path_of(branch)).collect();
        let mut command = self.command_on(copy, self.program.with_file_name("spider"));
        command.env_remove("MODULEPATH").args(["-o", "spiderT", &module_path.join(":")]);
        let Finished { status, output } =
            self.user.run(command, limit, Output { with_stderr: false, kept: LARGEST })?;
        let is_whole = output.len() < LARGEST;
        if let Some(failure) = (Finished { status, output: Vec::new() }).failure(limit) {
            anyhow::bail!("spider {failure}");
        }
        let cache = String::from_utf8(output)
            .ok()
            .filter(|cache| is_whole && cache.contains("spiderT = {"));
        cache.context("spider printed no cache, or one that is not UTF-8")
    }
}
