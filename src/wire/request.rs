//! One pass over a request body: its top-level fields, and where its authored text is.

use super::dialect::Dialect;
use super::gemini;
use super::json::{Member, ObjectEdit, Raw, Reader, SyntaxError};
use super::turns::Role;
use crate::util::error::{Error, Result};

/// Far more than any API has; it bounds the memory that a body of tiny fields can take.
const MAX_FIELDS: usize = 4096;
/// Bounds the memory that a body of tiny messages or parts can take.
const MAX_TEXTS: usize = 100_000;

#[derive(
    Debug, Clone, Copy, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize, utoipa::ToSchema,
)]
#[serde(rename_all = "lowercase")]
pub enum Author {
    /// The `system` and `developer` roles.
    #[default]
    System,
    User,
}

impl From<Author> for Role {
    fn from(author: Author) -> Self {
        if author == Author::System { Self::System } else { Self::User }
    }
}

#[derive(Debug, Clone, Copy)]
pub enum TextLocation<'a> {
    /// `instructions` or `system`.
    SystemField,
    /// All the content of this message.
    WholeMessage(Raw<'a>),
    /// A Responses `input` that is a string.
    WholeInput,
    /// One of several parts, or a Completions prompt.
    Fragment,
}

/// A JSON string that the caller's program or its user wrote.
#[derive(Debug, Clone, Copy)]
pub struct Text<'a> {
    pub author: Author,
    pub string: Raw<'a>,
    pub location: TextLocation<'a>,
}

pub struct Request<'a> {
    pub root: Raw<'a>,
    pub fields: ObjectEdit<'a>,
    /// All system text, the first user text, and any other text that `worth_keeping` accepted. The system field's text
    /// is first.
    pub texts: Vec<Text<'a>>,
    /// The size of all text in the conversation, for estimating tokens.
    pub text_bytes: usize,
    /// The number of messages, or of items in `input`.
    pub turns: u32,
}

impl<'a> Request<'a> {
    /// With no dialect, only the fields are found.
    pub fn read(body: &'a [u8], dialect: Option<Dialect>, worth_keeping: fn(&str) -> bool) -> Result<Self> {
        let invalid = |problem: &dyn std::fmt::Display| {
            Error::bad_request("invalid_json", format!("The request body must be a JSON object: {problem}."))
        };
        let text = simdutf8::compat::from_utf8(body)
            .map_err(|error| invalid(&format_args!("it is not UTF-8 at byte {}", error.valid_up_to())))?;
        let mut reader = Reader::new(text);
        let request = Self::read_object(&mut reader, dialect, worth_keeping);
        let request =
            request.and_then(|request| reader.end().map(|()| request)).map_err(|error| invalid(&error))?;
        if !request.root.is_object() {
            return Err(invalid(&"it is another kind of value"));
        }
        let inner = gemini::COUNTED_REQUEST.into_iter().take_while(|_| dialect == Some(Dialect::Gemini));
        match inner.filter_map(|name| request.fields.get(name)).find(|inner| inner.is_object()) {
            Some(inner) => Self::read_object(&mut Reader::within(inner), dialect, worth_keeping)
                .map_err(|error| invalid(&error)),
            None => Ok(request),
        }
    }

    fn read_object(
        reader: &mut Reader<'a>,
        dialect: Option<Dialect>,
        worth_keeping: fn(&str) -> bool,
    ) -> Result<Self, SyntaxError> {
        let (mut system, mut turns) = (Texts::new(worth_keeping), Texts::new(worth_keeping));
        let mut members = Vec::with_capacity(8);
        let root = reader.object(|reader, key| {
            if members.len() == MAX_FIELDS {
                return Err(reader.error("more than 4,096 top-level fields"));
            }
            let name = key.name();
            // A repeated field starts afresh, since the last one counts.
            let value = match dialect {
                Some(dialect) if dialect.turns_field() == name => {
                    turns = Texts::new(worth_keeping);
                    turns.read_turns(reader, dialect)?
                }
                Some(Dialect::Gemini) if gemini::SYSTEM_FIELDS.contains(&&*name) => {
                    system = Texts::new(worth_keeping);
                    system.read_gemini_content(reader, true)?
                }
                Some(dialect) if dialect.system_field() == Some(&name) => {
                    system = Texts::new(worth_keeping);
                    system.read_system(reader)?
                }
                _ => reader.value()?,
            };
            members.push(Member::new(key, value));
            Ok(())
        })?;
        system.kept.append(&mut turns.kept);
        Ok(Self {
            root,
            fields: ObjectEdit::new(root, members),
            texts: system.kept,
            text_bytes: system.bytes + turns.bytes,
            turns: turns.messages,
        })
    }

    /// The system and developer text, or else the first user text, and which it is.
    pub fn instruction_text(&self) -> Option<(String, Author)> {
        let by = |author| {
            self.texts
                .iter()
                .filter(move |text| text.author == author)
                .filter_map(|text| text.string.as_str())
        };
        let system = by(Author::System).collect::<Vec<_>>().join("\n");
        if !system.trim().is_empty() {
            return Some((system, Author::System));
        }
        by(Author::User)
            .next()
            .filter(|text| !text.trim().is_empty())
            .map(|text| (text.into_owned(), Author::User))
    }
}

struct Texts<'a> {
    worth_keeping: fn(&str) -> bool,
    kept: Vec<Text<'a>>,
    has_user_text: bool,
    messages: u32,
    bytes: usize,
    /// The strings of the content just read. They wait here because `role` may follow `content`.
    strings: Vec<Raw<'a>>,
}

impl<'a> Texts<'a> {
    fn new(worth_keeping: fn(&str) -> bool) -> Self {
        Self {
            worth_keeping,
            kept: Vec::new(),
            has_user_text: false,
            messages: 0,
            bytes: 0,
            strings: Vec::new(),
        }
    }

    fn read_system(&mut self, reader: &mut Reader<'a>) -> Result<Raw<'a>, SyntaxError> {
        let (value, _) = self.read_content(reader)?;
        self.keep_strings(Author::System, TextLocation::SystemField);
        Ok(value)
    }

    fn read_turns(&mut self, reader: &mut Reader<'a>, dialect: Dialect) -> Result<Raw<'a>, SyntaxError> {
        if dialect == Dialect::Gemini && !reader.is_at_array() {
            return self.read_gemini_content(reader, false);
        }
        let value = reader.array(|reader| match dialect {
            _ if self.kept.len() > MAX_TEXTS => Err(reader.error("more than 100,000 texts to expand")),
            Dialect::Completions => reader.value().map(|item| self.keep_string(item, TextLocation::Fragment)),
            Dialect::Gemini => self.read_gemini_content(reader, false).map(drop),
            _ => self.read_message(reader),
        })?;
        match dialect {
            Dialect::Completions => self.keep_string(value, TextLocation::Fragment),
            Dialect::Responses => self.keep_string(value, TextLocation::WholeInput),
            Dialect::Chat | Dialect::Messages | Dialect::Gemini => {}
        }
        Ok(value)
    }

    fn read_message(&mut self, reader: &mut Reader<'a>) -> Result<(), SyntaxError> {
        self.messages += 1;
        let (mut author, mut is_whole) = (None, false);
        let message = reader.object(|reader, key| {
            match &*key.name() {
                "content" if reader.is_at_array() => is_whole = self.read_content(reader)?.1,
                "content" => {
                    self.strings.clear();
                    self.push_string(reader.likely_string()?);
                    is_whole = true;
                }
                "output" | "arguments" => self.bytes += text_bytes(reader.value()?),
                "role" => {
                    author = match &*reader.likely_string()?.name() {
                        "system" | "developer" => Some(Author::System),
                        "user" => Some(Author::User),
                        _ => None,
                    }
                }
                _ => {}
            }
            Ok(())
        })?;
        match author {
            Some(author) => self.keep_strings(
                author,
                if is_whole { TextLocation::WholeMessage(message) } else { TextLocation::Fragment },
            ),
            None => self.strings.clear(),
        }
        Ok(())
    }

    /// Gemini's parts have no type, and a message with no role is the user's.
    fn read_gemini_content(
        &mut self,
        reader: &mut Reader<'a>,
        is_system: bool,
    ) -> Result<Raw<'a>, SyntaxError> {
        let (content, mut parts) = (reader.value()?, 0);
        content.get("parts").into_iter().for_each(|list| {
            gemini::each(list, |part| {
                let text = part.get("text").filter(|text| text.escaped().is_some() && parts < MAX_TEXTS);
                self.bytes += text.or_else(|| part.get("functionResponse")).map_or(0, |text| text.text.len());
                self.strings.extend(text);
                parts += 1;
            })
        });
        self.messages += u32::from(!is_system);
        match content.get("role").map(Raw::name).as_deref() {
            _ if is_system => self.keep_strings(Author::System, TextLocation::SystemField),
            None | Some("user" | "") if parts == 1 => {
                self.keep_strings(Author::User, TextLocation::WholeMessage(content))
            }
            None | Some("user" | "") => self.keep_strings(Author::User, TextLocation::Fragment),
            Some(_) => self.strings.clear(),
        }
        Ok(content)
    }

    /// Reads a string or a list of parts. Also returns whether it is a single text.
    fn read_content(&mut self, reader: &mut Reader<'a>) -> Result<(Raw<'a>, bool), SyntaxError> {
        self.strings.clear();
        let mut parts = 0;
        let content = reader.array(|reader| {
            let (mut is_text, mut text) = (false, None);
            reader.object(|reader, key| {
                match &*key.name() {
                    "type" => is_text = matches!(&*reader.value()?.name(), "text" | "input_text"),
                    "text" => text = Some(reader.value()?),
                    "content" => self.bytes += text_bytes(reader.value()?),
                    _ => {}
                }
                Ok(())
            })?;
            parts += 1;
            if parts > MAX_TEXTS {
                return Err(reader.error("more than 100,000 parts in a message"));
            }
            text.filter(|_| is_text).into_iter().for_each(|text| self.push_string(text));
            Ok(())
        })?;
        self.push_string(content);
        Ok((content, parts <= 1))
    }

    /// Any other kind of value is ignored.
    #[inline(always)]
    fn push_string(&mut self, value: Raw<'a>) {
        if let Some(escaped) = value.escaped() {
            self.bytes += escaped.len();
            self.strings.push(value);
        }
    }

    fn keep_string(&mut self, value: Raw<'a>, location: TextLocation<'a>) {
        self.push_string(value);
        self.keep_strings(Author::User, location);
    }

    fn keep_strings(&mut self, author: Author, location: TextLocation<'a>) {
        for string in self.strings.drain(..) {
            if author == Author::System || !self.has_user_text || (self.worth_keeping)(string.inside()) {
                self.kept.push(Text { author, string, location });
                self.has_user_text |= author == Author::User;
            }
        }
    }
}

/// The size of a tool's result or arguments, which is a string or a list of parts.
fn text_bytes(value: Raw<'_>) -> usize {
    let mut bytes = value.escaped().map_or(0, str::len);
    if value.is_array() {
        value.each_item(|part| bytes += part.get("text").and_then(Raw::escaped).map_or(0, str::len));
    }
    bytes
}
