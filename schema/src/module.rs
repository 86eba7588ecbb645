//! Reusable files of keys and macros, and their use.

use schemars::JsonSchema;
use serde::Deserialize;

use crate::{Entries, Key, Macro, Text};

/// One use of a module.
#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Use {
    /// `builtin:NAME`, which `softprov modules` lists, or a file's path from the site's folder. Required.
    pub r#use: Option<Text>,
    /// The values of the module's inputs.
    pub with: Entries<Argument>,
}

/// The value of an input: text, or a list of it.
#[derive(Debug, Default)]
pub struct Argument {
    pub items: Vec<Text>,
    pub is_list: bool,
}

impl Argument {
    /// A deserializer that is asked for a newtype of this name gives a list as one, and else the newtype.
    pub const NEWTYPE: &'static str = "softprov::Argument";
}

impl<'de> Deserialize<'de> for Argument {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Visitor;

        impl<'de> serde::de::Visitor<'de> for Visitor {
            type Value = Argument;

            fn expecting(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
                f.write_str("text or a list")
            }

            fn visit_newtype_struct<D: serde::Deserializer<'de>>(
                self,
                one: D,
            ) -> Result<Argument, D::Error> {
                Ok(Argument { items: vec![Text::deserialize(one)?], is_list: false })
            }

            fn visit_seq<A: serde::de::SeqAccess<'de>>(
                self,
                list: A,
            ) -> Result<Argument, A::Error> {
                Ok(Argument {
                    items: Vec::deserialize(serde::de::value::SeqAccessDeserializer::new(list))?,
                    is_list: true,
                })
            }
        }

        deserializer.deserialize_newtype_struct(Self::NEWTYPE, Visitor)
    }
}

impl JsonSchema for Argument {
    fn inline_schema() -> bool {
        true
    }

    fn schema_name() -> std::borrow::Cow<'static, str> {
        "Argument".into()
    }

    fn json_schema(generator: &mut schemars::SchemaGenerator) -> schemars::Schema {
        schemars::json_schema!({ "anyOf": [generator.subschema_for::<Text>(), generator.subschema_for::<Vec<Text>>()] })
    }
}

/// A module's file. In its keys and macros, `{{NAME}}` stands for an input.
#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Module {
    pub description: Option<Text>,
    pub inputs: Entries<Input>,
    pub accumulate: Option<Vec<Text>>,
    pub keys: Entries<Key>,
    pub macros: Entries<Macro>,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Input {
    pub description: Option<Text>,
    pub r#type: Option<Text>,
    /// Without one, the input is required.
    pub default: Option<Argument>,
}
