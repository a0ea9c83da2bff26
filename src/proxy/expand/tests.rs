//! The splicer against a reference that parses the request, changes the tree and writes it again.

use std::sync::Arc;

use bytes::Bytes;
use http::HeaderMap;
use proptest::prelude::*;
use serde_json::{Map, Value, json};

use super::*;
use crate::domain::prompt::{Content, Label, Name, Prompt, PromptConfig, Version};
use crate::util::testing::{JsonWriter, any_json, awkward_text, seeded};

const TEXT: &str = "T \"{{x}}\"\n好";

fn stored(name: &str) -> Value {
    match name {
        "text" => json!(TEXT),
        "chat" => json!([{"role": "system", "content": TEXT}, {"role": "assistant", "content": "A"}]),
        "system" => json!([{"role": "system", "content": "S"}]),
        _ => json!([{"type": "placeholder", "name": "unset"}]),
    }
}

fn catalog() -> Catalog {
    let mut catalog = Catalog::default();
    for name in ["text", "chat", "system", "empty"] {
        let content = Content::new(stored(name)).unwrap();
        let prompt = Prompt::new(Default::default(), Name::parse(name).unwrap(), content.prompt_type());
        let config = PromptConfig::new(json!({"temperature": 0.5}).as_object().unwrap()).unwrap();
        catalog.insert(Arc::new(Prompt {
            versions: vec![Arc::new(Version::new(content, Default::default(), config))],
            ..prompt
        }));
    }
    catalog
}

fn splice(dialect: Dialect, body: &str) -> Result<Vec<u8>> {
    let rules = ResolverRules {
        default_label: Label::latest(),
        max_references: 1000,
        max_expanded_bytes: 1 << 20,
        template_fuel: 0,
    };
    let policy = Policy { expand: Expand::All, strict: false };
    let expander = Expander {
        catalog: &catalog(),
        rules: &rules,
        access: &AccessScope::default(),
        policy,
        dialect,
        choice: Default::default(),
        parameters: Accepted::All,
    };
    let (headers, mut out) = (HeaderMap::new(), Expanded::default());
    let mut request = Request::read(body.as_bytes(), Some(dialect), reference::may_be_in)?;
    expander.expand(&mut request, &headers, &mut out)?;
    request.fields.write_to(&mut out.edits);
    Ok(out.edits.apply(&Bytes::from(body.to_owned())).concat())
}

struct Reference {
    dialect: Dialect,
    /// `TEXT` with its variable filled in.
    text: String,
    system_blocks: Vec<Value>,
}

impl Reference {
    fn rebuild(dialect: Dialect, mut request: Map<String, Value>) -> Value {
        let value = request.shift_remove("prompt_variables").map(|mut variables| variables["x"].take());
        let value = value.map_or("{{x}}".to_owned(), |value| {
            value.as_str().map_or_else(|| value.to_string(), str::to_owned)
        });
        let mut reference = Self { dialect, text: TEXT.replace("{{x}}", &value), system_blocks: Vec::new() };
        let named = request.shift_remove("prompt_id");
        let named = named.as_ref().and_then(Value::as_str);
        let is_leading_text = named == Some("text") && dialect == Dialect::Responses;

        let mut turns =
            named.filter(|_| !is_leading_text).map(|name| reference.messages_of(name)).unwrap_or_default();
        if let Some(system) = dialect.system_field().and_then(|field| request.get_mut(field)) {
            reference.expand_content(system);
        }
        for mut turn in request[dialect.turns_field()].as_array().unwrap().clone() {
            let is_authored = ["system", "developer", "user"].contains(&turn["role"].as_str().unwrap());
            match turn["content"]
                .as_str()
                .and_then(|text| text.strip_prefix("@@@prompt:")?.strip_suffix("@@@"))
            {
                Some(name @ ("chat" | "system" | "empty")) if is_authored => {
                    turns.extend(reference.messages_of(name))
                }
                _ if is_authored => {
                    reference.expand_content(&mut turn["content"]);
                    turns.push(turn);
                }
                _ => turns.push(turn),
            }
        }
        request[dialect.turns_field()] = turns.into();

        if is_leading_text {
            let original =
                request.get("instructions").and_then(Value::as_str).filter(|original| !original.is_empty());
            request.insert(
                "instructions".to_owned(),
                original
                    .map_or(reference.text.clone(), |original| format!("{}\n\n{original}", reference.text))
                    .into(),
            );
        }
        if !reference.system_blocks.is_empty() {
            let original = match request.get("system") {
                Some(Value::Array(blocks)) => blocks.clone(),
                Some(Value::String(text)) if !text.is_empty() => vec![json!({"type": "text", "text": text})],
                _ => Vec::new(),
            };
            request.insert("system".to_owned(), [original, reference.system_blocks].concat().into());
        }
        if named.is_some() {
            request.entry("temperature").or_insert(json!(0.5));
        }
        request.into()
    }

    fn messages_of(&mut self, name: &str) -> Vec<Value> {
        let mut messages = match name {
            "text" => vec![json!({"role": "system", "content": self.text})],
            "chat" => vec![json!({"role": "system", "content": self.text}), stored(name)[1].clone()],
            "system" => vec![stored(name)[0].clone()],
            _ => Vec::new(),
        };
        if self.dialect == Dialect::Messages {
            let system = messages.extract_if(.., |message| message["role"] == "system");
            self.system_blocks
                .extend(system.map(|message| json!({"type": "text", "text": message["content"]})));
        }
        messages
    }

    fn expand_content(&self, content: &mut Value) {
        match content {
            Value::String(text) => {
                let mut stretches = text.split("@@@prompt:text@@@").map(str::to_owned).collect::<Vec<_>>();
                let last = stretches.pop().unwrap();
                let joined = stretches.iter().map(|before| match before.strip_suffix('\\') {
                    Some(before) => format!("{before}@@@prompt:text@@@"),
                    None => format!("{before}{}", self.text),
                });
                *text = joined.chain([last]).collect();
            }
            Value::Array(parts) => parts
                .iter_mut()
                .filter(|part| part["type"] == "text")
                .for_each(|part| self.expand_content(&mut part["text"])),
            _ => {}
        }
    }
}

fn text() -> impl Strategy<Value = Value> {
    let stretch = prop_oneof![awkward_text(), Just("@@@prompt:text@@@".to_owned()), Just("\\".to_owned())];
    prop::collection::vec(stretch, 0..5).prop_map(|stretches| stretches.concat().into())
}

fn content() -> impl Strategy<Value = Value> {
    let part = (prop::sample::select(&["text", "other"][..]), text(), any_json())
        .prop_map(|(kind, text, more)| json!({"text": text, "more": more, "type": kind}));
    prop_oneof![text(), prop::collection::vec(part, 0..3).prop_map(Value::from)]
}

fn turns() -> impl Strategy<Value = Value> {
    let chat_reference = prop::sample::select(&["chat", "system", "empty"][..])
        .prop_map(|name| json!(format!("@@@prompt:{name}@@@")));
    let role = prop::sample::select(&["system", "developer", "user", "assistant", "tool"][..]);
    let turn = (role, prop_oneof![content(), chat_reference], any::<bool>()).prop_map(
        |(role, content, is_role_first)| {
            if is_role_first {
                json!({"role": role, "content": content})
            } else {
                json!({"content": content, "role": role})
            }
        },
    );
    prop::collection::vec(turn, 0..4).prop_map(Value::from)
}

fn request() -> impl Strategy<Value = (Dialect, Map<String, Value>)> {
    let optional = |name: &'static str, value: BoxedStrategy<Value>| {
        prop::option::of(value.prop_map(move |value| (name.to_owned(), value))).boxed()
    };
    prop::sample::select(&[Dialect::Chat, Dialect::Responses, Dialect::Messages][..]).prop_flat_map(
        move |dialect| {
            let fields = vec![
                turns().prop_map(move |turns| Some((dialect.turns_field().to_owned(), turns))).boxed(),
                optional("instructions", text().boxed()),
                optional("system", content().boxed()),
                optional(
                    "prompt_id",
                    prop::sample::select(&["text", "chat", "system", "empty"][..])
                        .prop_map(Value::from)
                        .boxed(),
                ),
                optional(
                    "prompt_variables",
                    prop_oneof![text(), any_json()].prop_map(|x| json!({"x": x})).boxed(),
                ),
                optional("temperature", any_json().boxed()),
                optional("vendor_field", any_json().boxed()),
            ];
            fields.prop_shuffle().prop_map(move |fields| (dialect, fields.into_iter().flatten().collect()))
        },
    )
}

/// Written as text, so that a field may be repeated.
fn misshapen_body() -> impl Strategy<Value = String> {
    let names = &[
        "messages",
        "input",
        "prompt",
        "system",
        "instructions",
        "model",
        "prompt_id",
        "inputs",
        "temperature",
    ];
    let telling = vec![json!("text"), json!("chat"), json!({"id": "text"}), json!("@@@prompt:chat@@@")];
    let value = prop_oneof![any_json(), content(), turns(), prop::sample::select(telling)];
    let field = (prop::sample::select(names), value).prop_map(|(name, value)| format!("\"{name}\":{value}"));
    prop::collection::vec(field, 0..6).prop_map(|fields| format!("{{{}}}", fields.join(",")))
}

proptest! {
    #![proptest_config(seeded(1500))]

    #[test]
    fn splicing_gives_what_rebuilding_gives((dialect, request) in request(), seed in any::<u64>()) {
        let original = Value::from(request.clone());
        let body = JsonWriter::new(seed).json(&original);
        let spliced = splice(dialect, &body).unwrap();
        let rebuilt = Reference::rebuild(dialect, request);
        // As text, so that key order counts.
        prop_assert_eq!(serde_json::from_slice::<Value>(&spliced).unwrap().to_string(), rebuilt.to_string());
        if rebuilt == original {
            prop_assert_eq!(spliced, body.as_bytes());
        }
    }

    #[test]
    fn fields_of_any_shape_give_valid_json_or_an_error(
        dialect in prop::sample::select(&Dialect::ALL[..]),
        body in misshapen_body(),
    ) {
        match splice(dialect, &body) {
            Ok(spliced) => prop_assert!(serde_json::from_slice::<Value>(&spliced).is_ok()),
            Err(error) => prop_assert!(error.status.is_client_error()),
        }
    }
}
