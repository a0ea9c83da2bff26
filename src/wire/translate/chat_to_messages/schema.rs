//! Reduces a JSON Schema to the part that Claude can enforce. As in Anthropic's SDKs, every other keyword moves into the
//! description, where the model can still follow it.

use serde_json::Value;

use crate::wire::json::Object;
use crate::wire::translate::fields::{items, obj, take, text};
use crate::wire::warnings::Warnings;

const STRING_FORMATS: &[&str] =
    &["date-time", "time", "date", "duration", "email", "hostname", "uri", "ipv4", "ipv6", "uuid"];
const CHOICES: [&str; 3] = ["anyOf", "oneOf", "allOf"];
const DEFINITIONS: [&str; 2] = ["$defs", "definitions"];
/// A longer chain of references is taken for a cycle.
const MAX_REFERENCE_DEPTH: usize = 32;

/// None if Claude cannot enforce the schema at all: it refers to itself, or allows any value somewhere.
pub fn for_strict_mode(schema: &Value, warnings: &mut Warnings) -> Option<Value> {
    if is_recursive(schema, schema, &mut Vec::new(), &mut foldhash::HashSet::default()) {
        return None;
    }
    let mut changes = Changes::default();
    let reduced = changes.reduce(schema.clone())?;
    if changes.has_weakened {
        warnings
            .add("schema keywords that Claude refuses were moved into descriptions, and are not enforced");
    }
    Some(if changes.has_weakened || changes.has_respelled { reduced } else { schema.clone() })
}

/// Anthropic refuses a choice at the top of a tool's schema. Its branches' properties are offered together.
pub fn without_top_level_choice(mut schema: Value, warnings: &mut Warnings) -> Value {
    for keyword in CHOICES {
        let Some(branches) = schema.as_object_mut().and_then(|schema| schema.shift_remove(keyword)) else {
            continue;
        };
        let mut properties = schema["properties"].as_object().cloned().unwrap_or_default();
        for branch in items(&branches).iter().map(|branch| target(&schema, branch).unwrap_or(branch)) {
            for (name, property) in branch["properties"].as_object().into_iter().flatten() {
                match properties.get_mut(name) {
                    Some(known) if known != property => {
                        *known = obj! {"anyOf": vec![known.take(), property.clone()]}
                    }
                    _ => _ = properties.insert(name.clone(), property.clone()),
                }
            }
        }
        schema["properties"] = properties.into();
        describe(&mut schema, Object::from_iter([(keyword.to_owned(), branches)]));
        warnings.add(format!("{keyword} at the top of a tool's schema was moved into its description"));
    }
    schema
}

#[derive(Default)]
struct Changes {
    has_weakened: bool,
    has_respelled: bool,
}

impl Changes {
    fn reduce(&mut self, schema: Value) -> Option<Value> {
        let (Value::Object(mut rest), mut out) = (schema, obj! {}) else { return None };
        self.has_respelled |= rest.shift_remove("$schema").is_some();
        for name in DEFINITIONS {
            if let Some(definitions) = rest.shift_remove(name) {
                out[name] = self.reduce_members(definitions)?;
            }
        }
        let mut keep = |rest: &mut Object, name: &str, is_supported: fn(&Value) -> bool| {
            rest.get(name).is_some_and(is_supported).then(|| out[name] = take(rest, name)).is_some()
        };
        keep(&mut rest, "description", Value::is_string);
        if keep(&mut rest, "$ref", Value::is_string) {
            self.has_respelled |= !rest.is_empty();
            return Some(out);
        }
        keep(&mut rest, "title", Value::is_string);
        let has_literals =
            keep(&mut rest, "enum", |all| all.get(0).is_some() && items(all).iter().all(is_scalar))
                | keep(&mut rest, "const", is_scalar);
        let kind = take(&mut rest, "type");
        let is = |name: &str| !has_literals && (kind == name || items(&kind).iter().any(|kind| kind == name));
        if is("string") {
            keep(&mut rest, "format", |format| STRING_FORMATS.contains(&text(format)));
        }
        if is("array") {
            keep(&mut rest, "minItems", |count| count.as_u64().is_some_and(|count| count <= 1));
        }
        if is("object") {
            keep(&mut rest, "required", Value::is_array);
            let others = take(&mut rest, "additionalProperties");
            self.has_respelled |= others != false;
            self.has_weakened |= others != false && !others.is_null();
            // Closing it would forbid every property, or those of its branches.
            let has_choice = CHOICES.iter().any(|keyword| rest.contains_key(*keyword));
            if has_choice || others != false && !rest.contains_key("properties") {
                return None;
            }
            out["properties"] = self.reduce_members(rest.shift_remove("properties").unwrap_or(obj! {}))?;
            out["additionalProperties"] = false.into();
        }
        if let Some(item) = is("array").then(|| rest.shift_remove("items")).flatten() {
            out["items"] = self.reduce(item)?;
        }
        match CHOICES.into_iter().find(|keyword| rest.get(*keyword).is_some_and(Value::is_array)) {
            Some(keyword) => {
                self.has_respelled |= keyword == "oneOf";
                let branches =
                    items(&take(&mut rest, keyword)).to_vec().into_iter().map(|branch| self.reduce(branch));
                out[keyword.replace("oneOf", "anyOf")] = branches.collect::<Option<Value>>()?;
            }
            None if has_literals => self.has_respelled |= kind.is_array(),
            None if kind.is_null() => return None,
            None => out["type"] = kind,
        }
        self.has_weakened |= !rest.is_empty();
        describe(&mut out, rest);
        Some(out)
    }

    fn reduce_members(&mut self, schemas: Value) -> Option<Value> {
        let Value::Object(mut schemas) = schemas else { return None };
        for schema in schemas.values_mut() {
            *schema = self.reduce(schema.take())?;
        }
        Some(schemas.into())
    }
}

fn is_scalar(value: &Value) -> bool {
    !value.is_object() && !value.is_array()
}

fn describe(schema: &mut Value, keywords: Object) {
    if keywords.is_empty() {
        return;
    }
    let written = |(name, value): (String, Value)| match value {
        Value::String(text) => format!("{name}: {text}"),
        value => format!("{name}: {value}"),
    };
    let keywords = Vec::from_iter(keywords.into_iter().map(written)).join(", ");
    let before = schema["description"].as_str().map(|text| format!("{text}\n\n")).unwrap_or_default();
    schema["description"] = format!("{before}{{{keywords}}}").into();
}

fn target<'a>(root: &'a Value, schema: &Value) -> Option<&'a Value> {
    root.pointer(schema["$ref"].as_str()?.strip_prefix('#')?)
}

/// `open` has the references that led here, and `checked` those that are known to end.
fn is_recursive<'a>(
    root: &'a Value,
    schema: &'a Value,
    open: &mut Vec<&'a str>,
    checked: &mut foldhash::HashSet<&'a str>,
) -> bool {
    let mut pending = vec![schema];
    while let Some(schema) = pending.pop() {
        pending.extend(items(schema).iter().chain(schema.as_object().into_iter().flat_map(Object::values)));
        let Some((name, target)) = schema["$ref"].as_str().zip(target(root, schema)) else { continue };
        if open.contains(&name) || open.len() == MAX_REFERENCE_DEPTH {
            return true;
        }
        open.push(name);
        if !checked.contains(name) && is_recursive(root, target, open, checked) {
            return true;
        }
        checked.extend(open.pop());
    }
    false
}
