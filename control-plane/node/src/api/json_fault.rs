//! Finding the field at fault in a body that is JSON, and does not fit its type.
//!
//! serde_json's errors are only text, which ends in a line and a column. So such a body is read
//! again, with an error that keeps its parts.

use std::fmt;

use serde::de::value::{MapDeserializer, SeqDeserializer};
use serde::de::{self, DeserializeOwned, Error as _, IntoDeserializer, MapAccess, Visitor};
use serde::{Deserialize, Deserializer, forward_to_deserialize_any};
use serde_json::Value;

/// The field, such as `timers.inactivity`, and what is wrong with it.
pub(super) fn find<T: DeserializeOwned>(json: &[u8]) -> Option<(String, String)> {
    let tree: Tree = serde_json::from_slice(json).ok()?;
    let error = serde_path_to_error::deserialize::<_, T>(tree).err()?;
    let mut path: Vec<String> = error.path().iter().map(ToString::to_string).collect();
    let Fault { text, field } = error.into_inner();
    path.extend(field.map(str::to_owned));
    Some((path.join("."), text))
}

#[derive(Debug, thiserror::Error)]
#[error("{text}")]
struct Fault {
    text: String,
    /// For a field that is missing or repeated, serde's path ends at the object around it.
    field: Option<&'static str>,
}

impl de::Error for Fault {
    fn custom<Text: fmt::Display>(text: Text) -> Self {
        Self { text: text.to_string(), field: None }
    }

    fn missing_field(field: &'static str) -> Self {
        Self { text: format!("missing field `{field}`"), field: Some(field) }
    }

    fn duplicate_field(field: &'static str) -> Self {
        Self { text: format!("duplicate field `{field}`"), field: Some(field) }
    }
}

/// Unlike a [`Value`], it keeps fields that are repeated.
#[derive(Deserialize)]
#[serde(untagged)]
enum Tree {
    Object(#[serde(deserialize_with = "fields")] Vec<(String, Tree)>),
    Array(Vec<Tree>),
    Leaf(Value),
}

fn fields<'de, D: Deserializer<'de>>(object: D) -> Result<Vec<(String, Tree)>, D::Error> {
    struct Fields;

    impl<'de> Visitor<'de> for Fields {
        type Value = Vec<(String, Tree)>;

        fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
            formatter.write_str("an object")
        }

        fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
            std::iter::from_fn(|| map.next_entry().transpose()).collect()
        }
    }

    object.deserialize_map(Fields)
}

impl IntoDeserializer<'_, Fault> for Tree {
    type Deserializer = Self;

    fn into_deserializer(self) -> Self {
        self
    }
}

impl<'de> Deserializer<'de> for Tree {
    type Error = Fault;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
        match self {
            Self::Object(all) => MapDeserializer::new(all.into_iter()).deserialize_any(visitor),
            Self::Array(all) => SeqDeserializer::new(all.into_iter()).deserialize_any(visitor),
            Self::Leaf(value) => value.deserialize_any(visitor).map_err(Fault::custom),
        }
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
        match self {
            Self::Leaf(Value::Null) => visitor.visit_none(),
            some => visitor.visit_some(some),
        }
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        visitor: V,
    ) -> Result<V::Value, Fault> {
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &'static str,
        _: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Fault> {
        match self {
            Self::Leaf(Value::String(name)) => visitor.visit_enum(name.into_deserializer()),
            other => other.deserialize_any(visitor),
        }
    }

    forward_to_deserialize_any! {
        bool i8 i16 i32 i64 i128 u8 u16 u32 u64 u128 f32 f64 char str string bytes byte_buf unit
        unit_struct seq tuple tuple_struct map struct identifier ignored_any
    }
}

#[cfg(test)]
mod tests {
    use mcdist_protocol::CallSettings;

    use super::*;

    #[test]
    fn the_field_is_named_and_no_place_in_the_text() {
        for (json, field, fault) in [
            ("{}", "service", "missing field `service`"),
            (r#"{"limits": {"queue": 1, "queue": 2}}"#, "limits.queue", "duplicate field `queue`"),
            (
                r#"{"reception": null, "cut_in": 1}"#,
                "cut_in",
                "invalid type: integer `1`, expected a boolean",
            ),
            (
                r#"{"reception": "no"}"#,
                "reception",
                "unknown variant `no`, expected `automatic` or `manual`",
            ),
        ] {
            assert_eq!(find::<CallSettings>(json.as_bytes()), Some((field.into(), fault.into())));
        }
    }
}
