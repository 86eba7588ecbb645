//! Scalars and maps that keep what plain serde types would lose: spelling, place and duplicates.

use std::{borrow::Cow, fmt, marker::PhantomData};

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::de::{Deserialize, Deserializer, Error, MapAccess, SeqAccess, Visitor};

/// A scalar exactly as typed, so that `1.10`, `no` and `0755` are not read as something else.
#[derive(Debug, Default)]
pub struct Text {
    pub value: String,
    /// Where it starts in its file, in bytes. None if a list or map stood there instead, which
    /// the reader has reported.
    pub offset: Option<usize>,
}

impl Text {
    /// A deserializer that is asked for a newtype of this name answers with `[offset, value]`.
    pub const NEWTYPE: &'static str = "softprov::Text";
}

impl<'de> Deserialize<'de> for Text {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct TextVisitor;

        impl<'de> Visitor<'de> for TextVisitor {
            type Value = Text;

            fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
                f.write_str("a scalar with its place")
            }

            fn visit_seq<A: SeqAccess<'de>>(self, mut pair: A) -> Result<Text, A::Error> {
                let offset = pair.next_element()?.ok_or_else(|| Error::missing_field("offset"))?;
                let value = pair.next_element()?.ok_or_else(|| Error::missing_field("value"))?;
                Ok(Text { value, offset })
            }
        }

        deserializer.deserialize_newtype_struct(Self::NEWTYPE, TextVisitor)
    }
}

impl JsonSchema for Text {
    fn inline_schema() -> bool {
        true
    }

    fn schema_name() -> Cow<'static, str> {
        "Text".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({ "type": ["string", "number", "boolean", "null"] })
    }
}

/// A map in the order written, duplicates included, so that both places can be reported.
#[derive(Debug)]
pub struct Entries<T>(pub Vec<(Text, T)>);

impl<T> Default for Entries<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<'de, T: Deserialize<'de>> Deserialize<'de> for Entries<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct EntriesVisitor<T>(PhantomData<T>);

        impl<'de, T: Deserialize<'de>> Visitor<'de> for EntriesVisitor<T> {
            type Value = Entries<T>;

            fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
                f.write_str("a map")
            }

            fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Entries<T>, A::Error> {
                let mut entries = Vec::with_capacity(map.size_hint().unwrap_or(0));
                while let Some(entry) = map.next_entry()? {
                    entries.push(entry);
                }
                Ok(Entries(entries))
            }
        }

        deserializer.deserialize_map(EntriesVisitor(PhantomData))
    }
}

impl<T: JsonSchema> JsonSchema for Entries<T> {
    fn inline_schema() -> bool {
        true
    }

    fn schema_name() -> Cow<'static, str> {
        format!("EntriesOf{}", T::schema_name()).into()
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        // `sun4:` with nothing after it reads as `sun4: {}`.
        let entry = generator.subschema_for::<Option<T>>();
        json_schema!({ "type": ["object", "null"], "additionalProperties": entry })
    }
}
