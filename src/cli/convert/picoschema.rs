//! Dotprompt's short form of JSON Schema.

use serde_json::{Map, Value, json};

use super::file::SourceFile;

const SCALARS: [&str; 5] = ["boolean", "integer", "null", "number", "string"];

/// `schema` may be JSON Schema already. The error is the name of a schema that is defined in code.
pub fn to_json_schema(file: &SourceFile, schema: &Value) -> Result<Value, String> {
    match schema["type"].as_str() {
        Some(kind) if SCALARS.contains(&kind) || ["object", "array"].contains(&kind) => Ok(schema.clone()),
        _ if schema["properties"].is_object() => Ok(with(schema.clone(), "type", Some("object"))),
        _ => expand(file, schema),
    }
}

fn expand(file: &SourceFile, schema: &Value) -> Result<Value, String> {
    let Value::Object(fields) = schema else {
        let (kind, description) = described(schema.as_str().unwrap_or("null"));
        return match kind {
            "any" => Ok(with(json!({}), "description", description)),
            _ if SCALARS.contains(&kind) => Ok(with(json!({"type": kind}), "description", description)),
            _ => Err(kind.to_owned()),
        };
    };
    let (mut properties, mut required, mut others) = (Map::new(), Vec::new(), json!(false));
    for (key, value) in fields {
        if key == "(*)" {
            others = expand(file, value)?;
            continue;
        }
        let (name, kind) =
            key.split_once('(').map_or((&**key, ""), |(name, kind)| (name, kind.trim_end_matches(')')));
        let ((kind, description), is_optional) = (described(kind), name.ends_with('?'));
        let mut property = match kind {
            "" | "object" => expand(file, value)?,
            "array" => json!({"type": "array", "items": expand(file, value)?}),
            "enum" => json!({"enum": value}),
            _ => file.refuse(key, "The type in brackets must be array, object or enum").unwrap_or_default(),
        };
        match property.get_mut(if kind == "enum" { "enum" } else { "type" }).filter(|_| is_optional) {
            Some(Value::Array(values)) if !values.contains(&Value::Null) => values.push(Value::Null),
            Some(kind @ Value::String(_)) => *kind = json!([kind, "null"]),
            _ => {}
        }
        required.extend((!is_optional).then_some(name));
        properties.insert(name.trim_end_matches('?').to_owned(), with(property, "description", description));
    }
    let schema = json!({"type": "object", "properties": properties, "additionalProperties": others});
    Ok(with(schema, "required", Some(required).filter(|required| !required.is_empty())))
}

fn described(text: &str) -> (&str, Option<&str>) {
    text.split_once(',').map_or((text, None), |(kind, description)| (kind, Some(description.trim_start())))
}

fn with(mut schema: Value, name: &str, value: Option<impl Into<Value>>) -> Value {
    schema
        .as_object_mut()
        .into_iter()
        .zip(value)
        .for_each(|(members, value)| _ = members.insert(name.to_owned(), value.into()));
    schema
}
