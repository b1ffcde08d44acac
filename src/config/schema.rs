//! Generates `docs/gateway.schema.json`: the types come from the code, and the words from `docs/configuration.md`.
//! After a change to either, run the test with `UPDATE_SCHEMA=1`.

use std::borrow::Cow;
use std::collections::BTreeMap;

use schemars::generate::SchemaSettings;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde_json::{Value, json};

use super::claim_rule::ClaimRule;
use super::devices::DeviceLimits;
use super::file::Config;
use super::secret::{Secret, SecretSource};
use super::server::Network;
use super::units::{OneOrMore, Rate, Size, Span};

macro_rules! written_as {
    ($($kind:ty: $schema:tt,)+) => {$(
        impl JsonSchema for $kind {
            fn schema_name() -> Cow<'static, str> {
                stringify!($kind).into()
            }

            fn json_schema(_: &mut SchemaGenerator) -> Schema {
                json_schema!($schema)
            }
        }
    )+};
}

written_as! {
    Span: { "type": "string", "pattern": "^( *[0-9.]+ *[a-zµ]*)+$" },
    Size: { "type": "string", "pattern": "^[0-9]+ *(B|KiB|MiB|GiB)$" },
    Rate: { "type": "string", "pattern": "^[0-9]+ */.+$" },
    Network: { "type": "string" },
    OneOrMore: { "type": ["string", "array"], "items": { "type": "string" } },
    ClaimRule: { "type": ["string", "number", "boolean", "array", "object"] },
    DeviceLimits: { "type": ["integer", "string", "object"] },
    Secret: { "$ref": "#/definitions/secret" },
}

/// Each setting's path, with `NAME` for a table's name, and what its row says.
fn documented(page: &str) -> BTreeMap<String, String> {
    let (mut table, mut rows) = ("", BTreeMap::new());
    for line in page.lines() {
        if let Some(heading) = line.strip_prefix("## `") {
            table = heading.trim_matches(['[', ']', '`']);
        } else if let ["", keys, default, meaning, ""] = line.split('|').map(str::trim).collect::<Vec<_>>()[..] {
            let text = if default.is_empty() { meaning.to_owned() } else { format!("{meaning} Default: {default}.") };
            let keys = keys.split('`').skip(1).step_by(2).filter(|_| !table.is_empty());
            rows.extend(keys.map(|key| (format!("{table}.{key}"), text.clone())));
        }
    }
    rows
}

/// Takes each row that it uses, and drops what TOML cannot have or the code's comments would add.
fn describe(schema: &mut Value, path: &str, rows: &mut BTreeMap<String, String>) {
    let Some(schema) = schema.as_object_mut() else { return };
    schema.retain(|key, _| !matches!(key.as_str(), "description" | "default" | "format"));
    if let Some(Value::Array(types)) = schema.get_mut("type") {
        types.retain(|kind| kind != "null");
    }
    for (key, inner) in schema.iter_mut() {
        match (key.as_str(), inner) {
            ("properties", Value::Object(settings)) => {
                for (name, setting) in settings {
                    let path = format!("{path}.{name}").trim_start_matches('.').to_owned();
                    describe(setting, &path, rows);
                    match rows.remove(&path) {
                        Some(text) => setting["description"] = json!(text),
                        None => assert!(setting.to_string().contains("\"properties\""), "{path} is not in the manual"),
                    }
                }
            }
            ("additionalProperties", inner) => describe(inner, &format!("{path}.NAME"), rows),
            ("items", inner) => describe(inner, path, rows),
            ("anyOf" | "oneOf", Value::Array(forms)) => {
                forms.retain(|form| form["type"] != "null");
                forms.iter_mut().for_each(|form| describe(form, path, rows));
            }
            ("enum", Value::Array(values)) => values.retain(|value| !value.is_null()),
            _ => {}
        }
    }
}

#[test]
fn the_schema_and_the_manual_have_every_setting_and_no_other() {
    let docs = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("docs");
    let generator = || SchemaSettings::draft07().with(|settings| settings.inline_subschemas = true).into_generator();
    let mut schema = generator().into_root_schema_for::<Config>().to_value();
    let mut rows = documented(&std::fs::read_to_string(docs.join("configuration.md")).unwrap());
    describe(&mut schema, "", &mut rows);
    assert_eq!(rows, BTreeMap::new(), "these are not settings");
    let table = generator().subschema_for::<SecretSource>();
    (schema["title"], schema["definitions"]) =
        (json!("gateway.toml"), json!({ "secret": { "anyOf": [{ "type": "string" }, table] } }));

    let (path, text) = (docs.join("gateway.schema.json"), serde_json::to_string_pretty(&schema).unwrap() + "\n");
    if std::env::var_os("UPDATE_SCHEMA").is_some() {
        std::fs::write(&path, &text).unwrap();
    }
    assert!(std::fs::read_to_string(path).unwrap() == text, "run this test with UPDATE_SCHEMA=1");
}
