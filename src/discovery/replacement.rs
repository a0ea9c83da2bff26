//! The request that an app can send in place of a hard-coded prompt, in the dialect that the app uses.

use serde_json::{Map, Value, json};

use crate::wire::dialect::Dialect;
use crate::wire::turns::Role;

/// Where a prompt goes in a request.
pub enum Shape {
    Text(Role),
    Chat { has_question: bool },
}

pub fn request(
    dialect: Dialect,
    shape: Shape,
    reference: &str,
    config: Map<String, Value>,
    variables: Map<String, Value>,
) -> Value {
    let mut request = Value::Object(config);
    let message = |role: Role, text: &str| match dialect {
        Dialect::Gemini => json!({"role": role.name(), "parts": [{"text": text}]}),
        _ => json!({"role": role.name(), "content": text}),
    };
    let (question, named) = (message(Role::User, "..."), |role| message(role, reference));
    let turns = match (shape, dialect.system_field()) {
        _ if dialect == Dialect::Completions => json!(reference),
        (Shape::Text(Role::System), Some(field)) => {
            request[field] = if dialect == Dialect::Gemini { named(Role::User) } else { reference.into() };
            json!([question])
        }
        (Shape::Text(Role::System), None) => json!([named(Role::System), question]),
        (Shape::Chat { has_question: false }, _) => json!([named(Role::User), question]),
        _ => json!([named(Role::User)]),
    };
    request[dialect.turns_field()] = turns;
    if let (Dialect::Gemini, Some(members)) = (dialect, request.as_object_mut()) {
        // It is in the path.
        members.shift_remove("model");
    }
    if !variables.is_empty() {
        request["prompt_variables"] = variables.into();
    }
    request
}
