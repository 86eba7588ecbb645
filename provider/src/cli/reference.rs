//! `schema` and `modules`

use anyhow::Result;

use super::{
    Context,
    output::{self, STRONG, styled},
};
use crate::{
    site::modules::{self, Described, DescribedInput},
    workflow::review::Review,
};

#[derive(Clone, Copy, Default, clap::ValueEnum)]
pub enum Of {
    /// A site's files
    #[default]
    Site,
    /// What `diff --format json` prints
    Diff,
}

pub fn schema(of: Of) -> Result<bool> {
    let schema = match of {
        Of::Site => softprov_schema::json_schema(),
        Of::Diff => Review::json_schema(),
    };
    output::print(schema).map(|()| true)
}

pub fn modules(context: &Context) -> Result<bool> {
    let input = |DescribedInput { name, r#type, description, default }: &DescribedInput| {
        vec![
            name.clone(),
            r#type.clone(),
            format!(
                "{description} ({})",
                default.as_ref().map_or("required".into(), |it| format!("default: {it}"))
            ),
        ]
    };
    let module = |Described { name, description, inputs }: &Described| {
        format!(
            "{}: {description}\n{}",
            styled(STRONG, name),
            output::table("  ", &inputs.iter().map(input).collect::<Vec<_>>())
        )
    };
    let all = modules::builtin();
    context
        .format
        .show(&all, || all.iter().map(module).collect::<Vec<_>>().join("\n"))
        .map(|()| true)
}
