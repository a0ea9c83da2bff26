//! Translation between dialects. Each pair of dialects is one module that implements [`Translator`].

mod chat_history;
mod chat_to_messages;
mod conversation;
mod fields;
mod gemini;
mod messages_to_chat;
mod reply;
mod responses_to_chat;
mod responses_to_messages;
mod signature;
#[cfg(test)]
mod tests;
mod token_count;
mod tool_names;
mod translator;

pub use chat_to_messages::attachment_block;
pub use conversation::chat_messages;
pub use gemini::GeminiFixes;
pub use signature::MARKER as SIGNATURE_MARKER;
pub use token_count::TokenCount;
pub use translator::{ReplyTranslator, Settings, Translation, Translator, UNTRANSLATABLE};

/// If a provider speaks more than one target dialect, the earlier translator is used.
pub const TRANSLATORS: &[&dyn Translator] = &[
    &chat_to_messages::ChatToMessages,
    &messages_to_chat::MessagesToChat,
    &responses_to_chat::ResponsesToChat,
    &responses_to_messages::ResponsesToMessages,
];
