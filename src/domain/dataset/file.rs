//! Reads a file of items: CSV, TSV, JSON or JSON Lines.

use std::collections::HashSet;

use encoding_rs::Encoding;
use serde_json::value::RawValue;
use serde_json::{Map, Value};

use super::columns::{Column, Notes};
use super::model::{ItemContent, MAX_ITEMS};
use super::table;
use crate::util::encoding::{decode_guessing, decode_text};
use crate::util::text::quoted;

const ITEM_FIELDS: [&str; 4] = ["variables", "messages", "expected", "metadata"];
/// An export has these too.
const ASSIGNED_FIELDS: [&str; 4] = ["id", "call_id", "user", "created_at"];
const MAX_NOTES: usize = 20;

#[derive(Default)]
pub struct FileOptions {
    /// A label such as `windows-1251`.
    pub encoding: Option<String>,
    pub header_line: Option<std::num::NonZeroUsize>,
    pub keeps_case: bool,
}

/// Every item, or the first fault. The content decides the format, since names such as `.txt` say nothing.
pub fn read_items(bytes: &[u8], options: &FileOptions) -> Result<(Vec<ItemContent>, Notes), String> {
    let (mut items, mut notes) = (Vec::new(), Notes::new());
    let text = decode(bytes, options.encoding.as_deref(), &mut notes)?;
    let text = without_fence(&text);
    let mut add = |line: usize, item: ItemContent| {
        item.check().map_err(|cause| format!("the item on line {line} cannot be stored: {cause}"))?;
        if items.len() == MAX_ITEMS {
            return Err(format!(
                "it has more than {MAX_ITEMS} items, which is the most that a dataset may have"
            ));
        }
        items.push(item);
        Ok(())
    };
    let is_commented =
        text.starts_with(['#', '/']) && text.split_once('\n').is_some_and(|(_, rest)| is_json(rest));
    if is_json(text) || is_commented {
        read_json(text, options.keeps_case, &mut notes, &mut add)?;
    } else {
        table::read(text, options.header_line.map(usize::from), options.keeps_case, &mut notes, &mut add)?;
    }
    if items.is_empty() {
        return Err("it has no items".to_owned());
    }
    // Changed capitals matter least.
    notes.sort_by_key(|note| note.contains("--keep-case"));
    notes.truncate(MAX_NOTES);
    if items.iter().all(|item| item.expected.is_none()) {
        notes.insert("No item has an expected output. It goes in a column named `expected`.".to_owned());
    }
    Ok((items, notes))
}

/// A title such as `[Draft]` is not JSON.
fn is_json(text: &str) -> bool {
    let after_bracket = text.trim_start().strip_prefix('[').map(str::trim_start);
    text.trim_start().starts_with('{')
        || after_bracket.is_some_and(|rest| rest.starts_with(['{', '[', '"', ']']))
}

/// Text that was copied from a chat may be in a Markdown code block. The lines keep their numbers.
fn without_fence(text: &str) -> &str {
    let inside =
        || text.strip_prefix("```")?.trim_start_matches(char::is_alphabetic).trim_end().strip_suffix("```");
    inside().unwrap_or(text)
}

fn decode(bytes: &[u8], label: Option<&str>, notes: &mut Notes) -> Result<String, String> {
    if [&b"PK\x03\x04"[..], b"\xd0\xcf\x11\xe0"].iter().any(|magic| bytes.starts_with(magic)) {
        return Err("it is a workbook or an archive. Save the sheet as CSV".to_owned());
    }
    if let Some(label) = label {
        let encoding = Encoding::for_label_no_replacement(label.as_bytes()).ok_or_else(|| {
            format!("{} is not an encoding such as windows-1251 or shift_jis", quoted(label))
        })?;
        let (text, used, has_errors) = encoding.decode(bytes);
        if has_errors {
            return Err(format!("it is not valid {}", used.name()));
        }
        return decode_text(text.as_bytes()).map_err(|cause| cause.to_string());
    }
    let (text, guess) = decode_guessing(bytes).map_err(|cause| format!("{cause}, or give its --encoding"))?;
    notes.extend(guess.map(|name| {
        format!("It is not UTF-8, and is read as {name}. If that is wrong, give its --encoding.")
    }));
    Ok(text)
}

/// Each value in the text is an item, a list of items, or an object with such a list in `items`, `data` or `examples`.
fn read_json(
    text: &str,
    keeps_case: bool,
    notes: &mut Notes,
    add: &mut dyn FnMut(usize, ItemContent) -> Result<(), String>,
) -> Result<(), String> {
    let values = serde_json::Deserializer::from_str(text).into_iter::<&RawValue>();
    let values =
        values.collect::<Result<Vec<_>, _>>().map_err(|cause| format!("it is not valid JSON: {cause}"))?;
    let (mut line, mut counted) = (1, 0);
    for &value in &values {
        let list = list_in(value, values.len() == 1, notes);
        if values.len() == 1 && list.is_none() {
            notes.insert(
                "The file is one JSON object, so it is one item. For more, write a list of objects."
                    .to_owned(),
            );
        }
        for entry in list.unwrap_or_else(|| vec![value]) {
            let offset = entry.get().as_ptr().addr() - text.as_ptr().addr();
            line += text[std::mem::replace(&mut counted, offset)..offset].matches('\n').count();
            let item = match serde_json::from_str(entry.get()) {
                Ok(Value::Object(members)) => item_of(members, keeps_case, notes),
                Ok(_) => Err("an item must be a JSON object".to_owned()),
                Err(cause) => Err(cause.to_string()),
            };
            add(line, item.map_err(|cause| format!("line {line}: {cause}"))?)?;
        }
    }
    Ok(())
}

fn list_in<'a>(value: &'a RawValue, is_whole_file: bool, notes: &mut Notes) -> Option<Vec<&'a RawValue>> {
    if value.get().starts_with('[') || !is_whole_file {
        return serde_json::from_str(value.get()).ok();
    }
    let members: indexmap::IndexMap<String, &RawValue> = serde_json::from_str(value.get()).ok()?;
    let is_item = members.keys().any(|name| Column::of(name, true) == Column::Expected);
    let key = members.keys().find(|name| ["items", "data", "examples"].contains(&&*name.to_lowercase()))?;
    let list: Vec<&RawValue> = serde_json::from_str(members[key].get()).ok()?;
    if is_item || !list.iter().all(|entry| entry.get().starts_with('{')) {
        return None;
    }
    notes.extend(
        (members.len() > 1)
            .then(|| format!("The items are those in {}. The rest of the file is left out.", quoted(key))),
    );
    Some(list)
}

/// An object is an item as the API has it, or else a row whose members are columns.
fn item_of(members: Map<String, Value>, keeps_case: bool, notes: &mut Notes) -> Result<ItemContent, String> {
    let has = |field: &str, test: fn(&Value) -> bool| {
        members.iter().any(|(name, value)| name.eq_ignore_ascii_case(field) && test(value))
    };
    let is_known = |name: &String| {
        ITEM_FIELDS.iter().chain(&ASSIGNED_FIELDS).any(|field| name.eq_ignore_ascii_case(field))
    };
    let mut names = HashSet::new();
    if let Some(name) = members.keys().find(|name| is_known(name) && !names.insert(name.to_ascii_lowercase()))
    {
        return Err(format!("it has {} twice, in different letter case", quoted(name)));
    }
    if has("variables", Value::is_object) || has("messages", Value::is_array) && members.keys().all(is_known)
    {
        let is_export = ASSIGNED_FIELDS.iter().all(|field| names.contains(*field));
        let unused = ASSIGNED_FIELDS.iter().filter(|field| !is_export && names.contains(**field));
        notes.extend(unused.map(|field| format!("`{field}` is left out. To keep it, put it in `metadata`.")));
        let fields = members.into_iter().map(|(name, value)| (name.to_ascii_lowercase(), value));
        let fields = fields.filter(|(name, _)| !ASSIGNED_FIELDS.contains(&name.as_str()));
        return serde_path_to_error::deserialize(Value::Object(fields.collect()))
            .map_err(|cause| cause.to_string());
    }
    let (mut item, mut seen) = (ItemContent::default(), HashSet::new());
    for (name, value) in members {
        let column = Column::noted(&name, keeps_case, notes);
        column.set(&mut item, value)?;
        if !seen.insert(column) {
            return Err(format!("it has {} twice, in different letter case", quoted(&name)));
        }
    }
    Ok(item)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::json;

    use super::*;
    use crate::domain::dataset::CsvLayout;
    use crate::util::testing::{awkward_text, seeded};

    proptest! {
        #![proptest_config(seeded(300))]

        #[test]
        fn an_exported_table_reads_back(
            names in prop::collection::btree_set("[a-cA-C =;'.-]{1,3}|expected|variables[.]a", 1..4),
            texts in prop::collection::vec(prop_oneof![awkward_text(), "['=\",;\t\n a-]{0,4}"], 4..24),
        ) {
            let text = |text: &String| json!(text.replace(['\r', '\0'], ""));
            let items = Vec::from_iter(texts.chunks_exact(names.len()).map(|values| ItemContent {
                variables: names.iter().cloned().zip(values.iter().map(text)).collect(),
                expected: Some("=1".into()),
                ..ItemContent::default()
            }));
            let mut layout = CsvLayout::default();
            layout.add(&items[0]);
            let file = layout.header() + &String::from_iter(items.iter().map(|item| layout.row(item)));
            prop_assert_eq!(read_items(file.as_bytes(), &FileOptions::default()).map(|read| read.0), Ok(items), "{}", file);
        }

        #[test]
        fn any_text_gives_items_or_a_cause(text in "([ab\",;\t\n é{}\\[\\]:]|expected|sep=){0,30}") {
            match read_items(text.as_bytes(), &FileOptions::default()) {
                Ok((items, _)) => prop_assert!((1..=text.len()).contains(&items.len())),
                Err(cause) => prop_assert!(cause.starts_with("it") || cause.contains("line "), "{}", cause),
            }
        }
    }
}
