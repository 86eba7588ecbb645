//! A generated site, and the same packages as modulefiles.

use std::{fmt::Write, fs, path::Path};

use anyhow::Result;
use sha2::{Digest, Sha256};
use ssh_key::{HashAlg, LineEnding, PrivateKey, private::Ed25519Keypair};

pub const ARCHITECTURES: usize = 6;

pub fn write(path: &Path, text: impl AsRef<[u8]>) -> Result<()> {
    if let Some(parent) = path.parent() {
        fs::create_dir_all(parent)?;
    }
    Ok(fs::write(path, text)?)
}

pub fn name(package: usize) -> String {
    module(package).replace('/', "-")
}

/// Ten versions share a folder, as on a real site: the peers pay for each folder.
pub fn module(package: usize) -> String {
    format!("pkg{}/{}", package / 10, package % 10)
}

fn description(package: usize) -> String {
    let subjects =
        ["chemistry", "genomics", "linear algebra", "meshes", "optics", "statistics", "weather"];
    format!("Tools for {}, number {package}", subjects[package % subjects.len()])
}

/// Each key has a description, PATH, MANPATH and two variables; every tenth has a section.
pub fn write_site(dir: &Path, keys: usize, rest: &str) -> Result<()> {
    let architectures: Vec<_> = (0..ARCHITECTURES).map(|n| format!("arch{n}: {{}}")).collect();
    write(
        &dir.join("softprov.yaml"),
        format!(
            "version: 1\nname: bench\narchitectures: {{ {} }}\n{rest}",
            architectures.join(", ")
        ),
    )?;
    let mut yaml = String::from("macros:\n  default: { members: [pkg0-0] }\nkeys:\n");
    for n in 0..keys {
        let name = name(n);
        let description = description(n);
        writeln!(
            yaml,
            "  {name}:\n    description: {description}\n    path: [/soft/{name}/bin]\n    manpath: [/soft/{name}/man]"
        )?;
        writeln!(yaml, "    env: {{ PKG{n}_HOME: /soft/{name}, PKG{n}_VERSION: 1.0 }}")?;
        if n % 10 == 0 {
            writeln!(yaml, "    arch:\n      arch1: {{ path: [/soft/{name}/64/bin, $$] }}")?;
        }
    }
    write(&dir.join("keys/all.yaml"), yaml)
}

/// Each peer gets the language that it reads fastest: `lua/` for Lmod, `tcl/` for Environment Modules.
pub fn write_modulefiles(dir: &Path, keys: usize) -> Result<()> {
    for n in 0..keys {
        let name = name(n);
        let description = description(n);
        let lua = format!(
            "whatis('Description: {description}')\nappend_path('PATH', '/soft/{name}/bin')\nappend_path('MANPATH', '/soft/{name}/man')
setenv('PKG{n}_HOME', '/soft/{name}')\nsetenv('PKG{n}_VERSION', '1.0')\n"
        );
        let tcl = format!(
            "#%Module\nmodule-whatis {{{description}}}\nappend-path PATH /soft/{name}/bin\nappend-path MANPATH /soft/{name}/man
setenv PKG{n}_HOME /soft/{name}\nsetenv PKG{n}_VERSION 1.0\n"
        );
        write(&dir.join(format!("lua/{}.lua", module(n))), lua)?;
        write(&dir.join(format!("tcl/{}", module(n))), tcl)?;
    }
    Ok(())
}

pub fn change_one_key(dir: &Path, version: usize) -> Result<()> {
    write(
        &dir.join("keys/changing.yaml"),
        format!("keys:\n  changing: {{ path: [/soft/changing/{version}/bin] }}\n"),
    )
}

/// The options of `softprov agent` for the host `real` of [`write_agents`].
pub const REAL_AGENT: &str = "--trust trust --root real --host real --identity real.key";

pub fn host_key(name: &str) -> PrivateKey {
    Ed25519Keypair::from_seed(&Sha256::digest(name).into()).into()
}

/// Lists the hosts `n0`, `n1` and so on, and the host `real`, whose key is also written to a file.
pub fn write_agents(dir: &Path, count: usize) -> Result<()> {
    let mut hosts = String::from("hosts:\n");
    for name in (0..count).map(|n| format!("n{n}")).chain(["real".into()]) {
        let key = host_key(&name).public_key().to_openssh()?;
        writeln!(hosts, "  {name}: {{ arch: arch0, publicKey: {key} }}")?;
    }
    write(&dir.join("real.key"), host_key("real").to_openssh(LineEnding::LF)?.as_bytes())?;
    write(&dir.join("hosts/agents.yaml"), hosts)
}

pub fn sign_report(key: &PrivateKey, report: &serde_json::Value) -> Result<String> {
    let record = format!("{report:#}\n");
    let signature = key.sign("softprov-report", HashAlg::Sha512, record.as_bytes())?;
    Ok(record + &signature.to_pem(LineEnding::LF)?)
}
