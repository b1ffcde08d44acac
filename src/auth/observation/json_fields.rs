//! Adds the strings of a JSON body to a message as they are read. No tree is built, so memory follows the longest path.

use std::fmt;

use serde::de::{DeserializeSeed, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor};

use super::field_name::FieldName;
use super::message::{Message, Place};

/// Gives false if `text` is not JSON.
pub fn add_json(message: &mut Message, text: &str) -> bool {
    if serde_json::from_str::<IgnoredAny>(text).is_err() {
        return false;
    }
    message.is_json = true;
    let root = Walk { message, path: &mut String::new(), name: FieldName::default() };
    // This fails on what is nested too deep, and on text that is not Unicode.
    if root.deserialize(&mut serde_json::Deserializer::from_str(text)).is_err() {
        message.is_obscure = true;
    }
    true
}

struct Walk<'a> {
    message: &'a mut Message,
    /// The dotted path of the value that is being read. An array adds nothing to it.
    path: &'a mut String,
    name: FieldName,
}

impl<'de> DeserializeSeed<'de> for Walk<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, input: D) -> Result<(), D::Error> {
        input.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Walk<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a JSON value")
    }

    fn visit_str<E>(self, text: &str) -> Result<(), E> {
        self.message.add_named(Place::Body, self.name, text);
        Ok(())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<(), A::Error> {
        while items.next_element_seed(Walk { message: self.message, path: self.path, name: self.name })?.is_some() {}
        Ok(())
    }

    fn visit_map<A: MapAccess<'de>>(self, mut members: A) -> Result<(), A::Error> {
        let outer = self.path.len();
        while let Some(key) = members.next_key::<String>()? {
            if outer > 0 {
                self.path.push('.');
            }
            self.path.push_str(&key);
            let name = self.name.member(&key, &self.message.names, |full| full == self.path);
            members.next_value_seed(Walk { message: self.message, path: self.path, name })?;
            self.path.truncate(outer);
        }
        Ok(())
    }

    fn visit_bool<E>(self, _: bool) -> Result<(), E> {
        Ok(())
    }

    fn visit_i64<E>(self, _: i64) -> Result<(), E> {
        Ok(())
    }

    fn visit_u64<E>(self, _: u64) -> Result<(), E> {
        Ok(())
    }

    fn visit_f64<E>(self, _: f64) -> Result<(), E> {
        Ok(())
    }

    fn visit_unit<E>(self) -> Result<(), E> {
        Ok(())
    }
}
