//! A conversation in any dialect as Chat Completions messages, apart from any provider.

use serde_json::{Value, json};

use super::messages_to_chat::MessagesToChat;
use super::responses_to_chat::ResponsesToChat;
use super::translator::{Settings, Translation, Translator};
use crate::wire::dialect::Dialect;
use crate::wire::json::{Object, ObjectEdit, Reader, unescape};
use crate::wire::turns::{self, Role, Turn};

/// `system` and `turns` are the values of the dialect's fields for those. The error is a cause, in lower case.
pub fn chat_messages(
    dialect: Dialect,
    system: Option<&Value>,
    turns: Option<&Value>,
) -> Result<Vec<Object>, String> {
    let empty = json!([]);
    let mut request =
        json!({dialect.turns_field(): turns.filter(|turns| !turns.is_null()).unwrap_or(&empty)});
    if let Some((name, system)) = dialect.system_field().zip(system) {
        request[name] = system.clone();
    }
    let messages = match dialect {
        Dialect::Chat => Some(request["messages"].take()),
        Dialect::Messages => translated(&MessagesToChat, &request),
        Dialect::Responses => translated(&ResponsesToChat, &request),
        Dialect::Completions | Dialect::Gemini => texts(dialect, &request),
    };
    let messages = messages.and_then(|messages| serde_json::from_value(messages).ok());
    messages.ok_or_else(|| "its messages cannot be written as Chat Completions messages".to_owned())
}

fn translated(translator: &dyn Translator, request: &Value) -> Option<Value> {
    let model = &Default::default();
    Translation::new(translator, request.to_string().as_bytes(), &Settings::for_model(model))
        .ok()?
        .request
        .remove("messages")
}

/// None if the conversation has anything but text.
fn texts(dialect: Dialect, request: &Value) -> Option<Value> {
    let json = request.to_string();
    let message = |turn: Turn<'_>| {
        let is_text = turn.role != Role::Other && turn.attachments.is_empty();
        is_text.then(|| json!({"role": turn.role.name(), "content": unescape(&turn.escaped())}))
    };
    turns::all(&ObjectEdit::of(Reader::document(&json).ok()?), dialect).into_iter().map(message).collect()
}
