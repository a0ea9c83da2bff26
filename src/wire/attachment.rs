//! A picture or a file that a caller gives as a value, and how each dialect spells it.

use serde_json::json;

use super::dialect::Dialect;
use super::json::{Raw, unescape};
use super::message::base64_in;
use super::translate::attachment_block;
use crate::util::error::{Error, Result};

/// Every text is a JSON string, as the caller wrote it.
#[derive(Debug)]
pub struct Attachment<'a> {
    is_image: bool,
    source: Source,
    /// A URL, base64 or an ID.
    value: Raw<'a>,
    detail: Option<Raw<'a>>,
    filename: Option<Raw<'a>>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Source {
    ImageUrl,
    FileData,
    FileUrl,
    FileId,
}

impl Source {
    const ALL: [Self; 4] = [Self::ImageUrl, Self::FileData, Self::FileUrl, Self::FileId];

    fn field(self) -> &'static str {
        ["image_url", "file_data", "file_url", "file_id"][self as usize]
    }
}

impl<'a> Attachment<'a> {
    /// Reads a part in the form of Responses or of Chat Completions.
    pub fn read(part: Raw<'a>) -> Result<Self, &'static str> {
        let kind = part.get("type").map(Raw::name).unwrap_or_default();
        let is_image = match &*kind {
            "input_image" | "image_url" => true,
            "input_file" | "file" => false,
            _ => return Err("a part's `type` must be input_text, input_image or input_file"),
        };
        let members = part.get(&kind).filter(|inner| inner.is_object()).unwrap_or(part);
        let string = |name: &str| {
            members.get(name).filter(|value| value.escaped().is_some_and(|text| !text.is_empty()))
        };
        let sources = Source::ALL
            .into_iter()
            .filter(|source| *source == Source::FileId || is_image == (*source == Source::ImageUrl));
        let found = (sources.into_iter().find_map(|source| Some((source, string(source.field())?))))
            .or_else(|| Some((Source::ImageUrl, string("url").filter(|_| is_image)?)));
        let (source, value) = found.ok_or(match is_image {
            true => "a picture needs `image_url` or `file_id`",
            false => "a file needs `file_data`, `file_url` or `file_id`",
        })?;
        Ok(Self { is_image, source, value, detail: string("detail"), filename: string("filename") })
    }

    pub fn size(&self) -> usize {
        self.value.text.len()
            + self.filename.map_or(0, |name| name.text.len())
            + self.detail.map_or(0, |detail| detail.text.len())
    }

    pub fn to_json(&self, dialect: Dialect) -> Result<String> {
        let member =
            |name: &str, value: Option<Raw<'_>>| value.map(|value| format!(r#","{name}":{}"#, value.text));
        let options = [member("detail", self.detail), member("filename", self.filename)];
        let (options, value) = (String::from_iter(options.into_iter().flatten()), self.value.text);
        let field = self.source.field();
        Ok(match (dialect, self.source) {
            (Dialect::Responses, _) => {
                let kind = if self.is_image { "input_image" } else { "input_file" };
                format!(r#"{{"type":"{kind}","{field}":{value}{options}}}"#)
            }
            (Dialect::Chat, Source::ImageUrl) => {
                format!(r#"{{"type":"image_url","image_url":{{"url":{value}{options}}}}}"#)
            }
            (Dialect::Chat, Source::FileData | Source::FileId) if !self.is_image => {
                let filename = member("filename", self.filename).unwrap_or_default();
                format!(r#"{{"type":"file","file":{{"{field}":{value}{filename}}}}}"#)
            }
            (Dialect::Chat, _) => {
                let (what, instead) =
                    if self.is_image { ("picture", "image_url") } else { ("file", "file_data") };
                let message = format!(
                    "Chat Completions cannot take a {what} by `{field}`. Send it as `{instead}`, or use /v1/responses."
                );
                return Err(Error::invalid(message));
            }
            (Dialect::Messages, source) => {
                let kind = if self.is_image { "image" } else { "document" };
                match source {
                    Source::FileId => {
                        json!({"type": kind, "source": {"type": "file", "file_id": self.value.name()}})
                    }
                    _ => attachment_block(kind, &self.value.name(), self.filename.map(Raw::name).as_deref())?,
                }
                .to_string()
            }
            (Dialect::Gemini, source) => {
                let value = unescape(self.value.inside());
                match base64_in(&value)
                    .or((source == Source::FileData).then_some(("application/pdf", &value)))
                {
                    Some((media_type, data)) => json!({"inlineData": {"mimeType": media_type, "data": data}}),
                    None => json!({"fileData": {"fileUri": value}}),
                }
                .to_string()
            }
            (Dialect::Completions, _) => {
                return Err(Error::invalid(
                    "/v1/completions cannot take a picture or a file. Use /v1/chat/completions.",
                ));
            }
        })
    }
}
