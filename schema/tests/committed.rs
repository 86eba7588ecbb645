//! The committed schema is the one that the types make.

use serde_json::Value;

#[test]
fn the_committed_schema_is_current() {
    assert!(
        include_str!("../softprov.schema.json") == softprov_schema::json_schema(),
        "stale: run `cargo run -- schema > schema/softprov.schema.json`"
    );
}

#[test]
fn every_field_has_a_description() {
    let schema: Value = serde_json::from_str(&softprov_schema::json_schema()).unwrap();
    let types = schema["definitions"].as_object().unwrap().values().chain([&schema]);
    let fields: Vec<_> = types.flat_map(|of| of["properties"].as_object().unwrap()).collect();
    assert!(fields.len() > 30);
    for (name, field) in fields {
        assert!(field["description"].is_string(), "`{name}` has no description");
    }
}
