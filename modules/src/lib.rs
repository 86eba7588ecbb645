//! The YAML that softprov carries inside its binary.

/// The files of a new site, by path. `{name}`, `{arch}`, `{os}` and `{machine}` are to be filled in.
#[doc(hidden)]
pub const STARTER: &[(&str, &str)] = &[
    ("softprov.yaml", include_str!("../starter/softprov.yaml")),
    ("keys/base.yaml", include_str!("../starter/keys/base.yaml")),
    ("macros/base.yaml", include_str!("../starter/macros/base.yaml")),
    ("hosts/local.yaml", include_str!("../starter/hosts/local.yaml")),
];
