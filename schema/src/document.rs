//! One file of a site.

use crate::{
    Architecture, Check, Entries, Host, Initialize, Key, Macro, ModulefileTree, Notify, Product,
    Stage, Text, Use,
};

resource! {
    /// A file of a softprov site: `softprov.yaml`, or one that it includes.
    #[schemars(title = "softprov site")]
    pub struct Document {
        /// The version of the site format: 1. Required in `softprov.yaml`.
        pub version: Option<Text>,
        /// The site's name. Hosts take only heads that carry it. Required, and only in `softprov.yaml`.
        pub name: Option<Text>,
        /// Globs of the files to read, relative to the site. By default, all in `keys/`, `macros/`,
        /// `hosts/` and `products/`. `auto.yaml` is always read. Only in `softprov.yaml`.
        pub include: Option<Vec<Text>>,
        /// Where releases, the head and reports are kept: a directory, by default `.softprov/store`,
        /// or `s3://bucket/prefix`. Only in `softprov.yaml`.
        pub store: Option<Text>,
        /// The OpenSSH ed25519 public keys that may sign the head. Needed for any store but the
        /// default. Only in `softprov.yaml`.
        pub signers: Option<Vec<Text>>,
        /// How long hosts accept a head after it was signed, such as `30d` (the default).
        pub head_lifetime: Option<Text>,
        /// The architectures, by their `whatami` strings.
        pub architectures: Entries<Architecture>,
        /// Variables whose values are joined across keys, as PATH and MANPATH always are.
        pub accumulate: Option<Vec<Text>>,
        /// What joins an accumulated variable, where that is not `:`. One of `;` `,` `|` or a space.
        pub separators: Entries<Text>,
        /// Whether the login's own PATH and MANPATH stay, behind those of the keys. Default: false.
        pub keep_inherited: Option<bool>,
        /// Whether keys may have `run` and `capture`, and products `scripts`. Default: false. Only in
        /// `softprov.yaml`.
        pub allow_commands: Option<bool>,
        /// What every login starts from, before its keys.
        pub initialize: Option<Initialize>,
        /// The file in SoftEnv's syntax that serves users who have no `.software`. Default: `.soft`.
        pub soft_file: Option<Text>,
        /// Whether that file wins over a `.software`, as under SoftEnv. Default: false.
        pub prefer_soft_file: Option<bool>,
        /// Whether a user who has neither file gets `@default`, as under SoftEnv. Default: false.
        pub default_without_file: Option<bool>,
        /// The old tools' login script, for users whose stage has no release yet: an absolute path, to
        /// which `.sh` or `.csh` is added.
        pub legacy_hook: Option<Text>,
        /// The files to write for other tools: `sw` (the default), `software-env`, `softenv`, `modulefiles`, `udb`, `html`.
        pub targets: Option<Vec<Text>>,
        /// The hosts, by name. `web[01:20]` stands for twenty.
        pub hosts: Entries<Host>,
        /// An OpenSSH known_hosts file, relative to the site, with the keys of the hosts that pull.
        pub known_hosts: Option<Text>,
        /// The site's own checks, by name. They run only on hosts whose `host.yaml` allows it.
        pub checks: Entries<Check>,
        /// The audiences that a release reaches, in order. Default: admins, beta, sitewide.
        pub stages: Option<Vec<Stage>>,
        /// Posts an event when a release is promoted, is rolled back or fails a gate.
        pub notify: Option<Notify>,
        /// Modules that give the site keys and macros. One may be used many times.
        pub modules: Option<Vec<Use>>,
        /// The keys, by name: letters, digits and `. - + _`.
        pub keys: Entries<Key>,
        /// The macros, by name without the `@`. `default` serves users whose file is empty or unusable.
        pub macros: Entries<Macro>,
        /// The site's own trees of modulefiles, by name.
        pub modulefiles: Entries<ModulefileTree>,
        /// The products, by name: letters, digits and `- + _`.
        pub products: Entries<Product>,
    }
}

resource! {
    /// `host.yaml` in a host's ROOT: what the host's own administrator allows.
    pub struct HostConfiguration {
        /// Whether the site's check commands run here, and its own modulefiles in a trial.
        pub allow_checks: Option<bool>,
        /// Whom they run as when the installer is root. Default: `nobody`.
        pub check_user: Option<Text>,
        /// The absolute path of Lmod's `lmod` or of `modulecmd.tcl`, if it is not in a usual place.
        pub module_command: Option<Text>,
        /// The folders beneath which products may be delivered.
        pub destinations: Option<Vec<Text>>,
        /// Folders on shared storage, to which another host delivers.
        pub shared: Option<Vec<Text>>,
        /// Whether this host gets the products of every stage, for those that share its storage.
        pub every_stage: Option<bool>,
        /// Whether files may have set-id modes.
        pub allow_set_id: Option<bool>,
        /// Whether the control scripts of products run here, as the installer's user.
        pub allow_scripts: Option<bool>,
    }
}
