//! A request's conversation as turns, which look the same in every dialect. A turn is a run of messages with one role.

use super::dialect::Dialect;
use super::json::{ObjectEdit, Raw, Reader};

/// How much of a conversation `opening` keeps after its first user turn.
const OPENING_TURNS: usize = 48;
const OPENING_BYTES: usize = 48 << 10;
/// Bounds the memory that a body of tiny messages can take.
const MAX_MESSAGES: usize = 20_000;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Role {
    /// Also `developer`.
    System,
    User,
    Assistant,
    /// Anything with no text of its own: tool calls and results, reasoning, pictures and placeholders.
    Other,
}

#[derive(Debug, Clone)]
pub struct Turn<'a> {
    pub role: Role,
    /// JSON strings. The turn's text is these, joined by line breaks.
    pub texts: Vec<Raw<'a>>,
    /// The items of the conversation's list. A field such as `system` has none.
    pub messages: Vec<Raw<'a>>,
    /// The parts that are not text.
    pub attachments: Vec<Raw<'a>>,
}

impl Role {
    pub fn name(self) -> &'static str {
        match self {
            Self::System => "system",
            Self::User => "user",
            Self::Assistant => "assistant",
            Self::Other => "placeholder",
        }
    }
}

impl<'a> Turn<'a> {
    fn new(role: Role) -> Self {
        Self { role, texts: Vec::new(), messages: Vec::new(), attachments: Vec::new() }
    }

    fn of_content(role: Role, content: Option<Raw<'a>>) -> Self {
        let mut turn = Self::new(role);
        turn.texts.extend(content.filter(|content| content.escaped().is_some()));
        content.into_iter().for_each(|parts| {
            each_with_members(parts, ["type", "text", "thought"], |part, [kind, text, thought]| {
                let is_text = matches!(&*name(kind), "" | "text" | "input_text" | "output_text")
                    && !thought.is_some_and(Raw::is_true);
                match text.filter(|text| is_text && text.escaped().is_some()) {
                    Some(text) => turn.texts.push(text),
                    None if turn.attachments.len() < OPENING_TURNS => turn.attachments.push(part),
                    None => {}
                }
            })
        });
        if turn.texts.is_empty() { Self::new(Role::Other) } else { turn }
    }

    fn of_message(message: Raw<'a>, [role, content, parts]: [Option<Raw<'a>>; 3]) -> Self {
        let content = content.or(parts);
        let turn = match &*name(role) {
            "" if parts.is_some() => Self::of_content(Role::User, parts),
            "system" | "developer" => Self::of_content(Role::System, content),
            "user" => Self::of_content(Role::User, content),
            "assistant" | "model" => Self::of_content(Role::Assistant, content),
            _ => Self::new(Role::Other),
        };
        Self { messages: vec![message], ..turn }
    }

    /// Whether this stands for the turns that `opening` left out.
    pub fn is_omission(&self) -> bool {
        self.role == Role::Other && self.messages.is_empty()
    }

    /// The turn's text, still escaped.
    pub fn escaped(&self) -> String {
        Vec::from_iter(self.texts.iter().map(|text| text.inside())).join("\\n")
    }

    fn is_blank_system(&self) -> bool {
        self.role == Role::System && self.texts.iter().all(|text| text.name().trim().is_empty())
    }
}

/// Every turn. Of a batch of Completions prompts, only the first is read.
pub fn all<'a>(fields: &ObjectEdit<'a>, dialect: Dialect) -> Vec<Turn<'a>> {
    let system = dialect.system_field_in(fields).and_then(|name| fields.get(name));
    let system =
        system.and_then(|system| if dialect == Dialect::Gemini { system.get("parts") } else { Some(system) });
    let mut turns =
        Vec::from_iter(Some(Turn::of_content(Role::System, system)).filter(|turn| !turn.is_omission()));
    let mut count = 0;
    let mut add = |mut turn: Turn<'a>| match turns.last_mut().filter(|last| last.role == turn.role) {
        _ if turn.is_omission() => {}
        Some(last) => {
            last.texts.append(&mut turn.texts);
            last.messages.append(&mut turn.messages);
            last.attachments.append(&mut turn.attachments);
        }
        None => turns.push(turn),
    };
    match fields.get(dialect.turns_field()) {
        Some(list) if list.is_array() || dialect == Dialect::Gemini => {
            each_with_members(list, ["role", "content", "parts"], |item, members| {
                count += 1;
                match dialect {
                    Dialect::Completions if count == 1 => add(Turn::of_content(Role::User, Some(item))),
                    Dialect::Completions => {}
                    _ if count <= MAX_MESSAGES => add(Turn::of_message(item, members)),
                    _ => {}
                }
            })
        }
        Some(text) if matches!(dialect, Dialect::Responses | Dialect::Completions) => {
            add(Turn::of_content(Role::User, Some(text)))
        }
        _ => {}
    }
    turns.retain(|turn| !turn.is_blank_system());
    turns
}

/// The turns in which a prompt may be: the first ones, the system turns, and the last user turn.
pub fn opening<'a>(fields: &ObjectEdit<'a>, dialect: Dialect) -> Vec<Turn<'a>> {
    let turns = all(fields, dialect);
    let is_user = |turn: &Turn<'_>| turn.role == Role::User;
    let (first_user, last_user) = (turns.iter().position(is_user), turns.iter().rposition(is_user));
    let (mut kept, mut bytes) = (Vec::<Turn<'a>>::with_capacity(turns.len().min(OPENING_TURNS)), 0);
    for (index, turn) in turns.into_iter().enumerate() {
        let is_needed = turn.role == Role::System && kept.len() < 2 * OPENING_TURNS
            || [first_user, last_user].contains(&Some(index));
        if !is_needed {
            bytes += turn.texts.iter().map(|text| text.text.len()).sum::<usize>();
        }
        if is_needed || index < OPENING_TURNS && bytes <= OPENING_BYTES {
            kept.push(turn);
        } else if !kept.last().is_some_and(Turn::is_omission) {
            kept.push(Turn::new(Role::Other));
        }
    }
    kept
}

/// The values of what a message has besides its role and content, such as a name or tool calls.
pub fn other_members(message: Raw<'_>) -> Vec<&str> {
    let mut values = Vec::new();
    message.each_member(|member| {
        let is_other =
            !matches!(&*member.name, "role" | "content" | "parts" | "type") && !member.value.is_null();
        values.extend(is_other.then_some(member.value.text));
    });
    values
}

/// Visits each item with its members of these names, in one pass. For Gemini, one object may stand for a list.
fn each_with_members<'a, const N: usize>(
    list: Raw<'a>,
    names: [&str; N],
    mut visit: impl FnMut(Raw<'a>, [Option<Raw<'a>>; N]),
) {
    let mut read_item = |reader: &mut Reader<'a>| {
        let mut found = [None; N];
        let item = reader.object(|reader, key| {
            let key = key.name();
            if let Some(index) = names.iter().position(|name| *name == key) {
                found[index] = Some(reader.value()?);
            }
            Ok(())
        });
        item.map(|item| visit(item, found))
    };
    // The list was validated when it was found, so reading it again cannot fail.
    if list.is_array() {
        let _ = Reader::within(list).array(read_item);
    } else if list.is_object() {
        let _ = read_item(&mut Reader::within(list));
    }
}

fn name(string: Option<Raw<'_>>) -> std::borrow::Cow<'_, str> {
    string.map(Raw::name).unwrap_or_default()
}
