//! Chat Completions to Anthropic's Messages, and the replies back.

mod block_order;
mod messages;
mod parts;
mod reply;
mod request;
mod schema;
mod stream;
mod tools;
mod turns;
mod unfencer;

pub use parts::attachment_block;
pub use reply::arguments;
pub use request::{NATIVE_FIELDS, to_messages};
pub use stream::add_delta;
pub use unfencer::Unfencer;

use super::translator::{ReplyTranslator, Settings, Translator};
use crate::util::error::Result;
use crate::wire::dialect::Dialect;
use crate::wire::json::Object;
use crate::wire::warnings::Warnings;

pub struct ChatToMessages;

impl Translator for ChatToMessages {
    fn source(&self) -> Dialect {
        Dialect::Chat
    }

    fn target(&self) -> Dialect {
        Dialect::Messages
    }

    fn translate(
        &self,
        request: Object,
        settings: &Settings<'_>,
        warnings: &mut Warnings,
    ) -> Result<(Object, Box<dyn ReplyTranslator>)> {
        let (request, options) = to_messages(request, settings, warnings)?;
        Ok((request, Box::new(stream::Stream::new(settings.created, options))))
    }
}
