//! Changes to a document, as replacements of its spans.

use std::borrow::Cow;
use std::ops::Range;

use bytes::Bytes;

use super::string::quote;
use super::value::{Member, Raw};

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Edit {
    pub span: Range<usize>,
    pub text: Bytes,
}

/// Edits whose spans do not overlap. Insertions at one place keep the order they were made in.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Edits(Vec<Edit>);

impl Edits {
    pub fn replace(&mut self, span: Range<usize>, text: impl Into<Bytes>) {
        self.0.push(Edit { span, text: text.into() });
    }

    pub fn insert(&mut self, at: usize, text: impl Into<Bytes>) {
        self.replace(at..at, text);
    }

    pub fn iter(&self) -> impl Iterator<Item = &Edit> {
        self.0.iter()
    }

    /// Whether the edits are valid for a document of `length` bytes. Stored edits may be damaged.
    pub fn are_valid_for(&self, length: usize) -> bool {
        self.in_order()
            .into_iter()
            .flat_map(|edit| [edit.span.start, edit.span.end])
            .chain([length])
            .is_sorted()
    }

    fn in_order(&self) -> Vec<&Edit> {
        let mut ordered: Vec<&Edit> = self.0.iter().collect();
        ordered.sort_by_key(|edit| (edit.span.start, edit.span.end));
        ordered
    }

    /// The edited document, as slices of `original` around the replacements.
    pub fn apply(&self, original: &Bytes) -> Vec<Bytes> {
        let ordered = self.in_order();
        let mut pieces = Vec::with_capacity(2 * ordered.len() + 1);
        let mut copied = 0;
        for edit in ordered {
            debug_assert!(copied <= edit.span.start, "edits overlap");
            pieces.push(original.slice(copied..edit.span.start.clamp(copied, original.len())));
            pieces.push(edit.text.clone());
            copied = edit.span.end.clamp(copied, original.len());
        }
        pieces.push(original.slice(copied..));
        pieces.retain(|piece| !piece.is_empty());
        pieces
    }

    /// Sets one member of a nested object. Where it is there already, `value` replaces it.
    pub fn set_member(&mut self, object: Raw<'_>, name: &str, value: &str) {
        match object.member(name) {
            Some(old) => self.replace(old.span(), value.to_owned()),
            None => self.append_entries(object, &format!("{}:{value}", quote(name))),
        }
    }

    /// Puts `first` before an array's items, and replaces some of them. Each text is any number of
    /// comma-separated items, none included. `replaced` is in the array's order.
    pub fn rewrite_items(&mut self, array: Raw<'_>, first: &str, replaced: Vec<(Raw<'_>, String)>) {
        let mut any_kept = !separator(array).is_empty();
        if replaced.iter().any(|(_, text)| text.is_empty()) {
            let mut filter = EntryFilter::default();
            let mut removed = replaced.iter().filter(|(_, text)| text.is_empty()).peekable();
            array.each_item(|item| {
                filter.pass(self, item.span(), removed.next_if(|(old, _)| old.start == item.start).is_none())
            });
            any_kept = filter.any_kept;
        }
        for (item, text) in replaced.into_iter().filter(|(_, text)| !text.is_empty()) {
            self.replace(item.span(), text);
        }
        if !first.is_empty() {
            self.insert(array.start + 1, format!("{first}{}", if any_kept { "," } else { "" }));
        }
    }

    /// Puts comma-separated entries at the end of an array or object.
    pub fn append_entries(&mut self, container: Raw<'_>, entries: &str) {
        self.insert(container.end() - 1, format!("{}{entries}", separator(container)));
    }
}

/// Sets and removes the members of one object, and takes care of the commas.
#[derive(Debug, Clone)]
pub struct ObjectEdit<'a> {
    closing_brace: usize,
    members: Vec<Member<'a>>,
    /// A member's new value, or none to remove it.
    changes: Vec<(Cow<'static, str>, Option<Bytes>)>,
}

impl<'a> ObjectEdit<'a> {
    pub fn new(object: Raw<'a>, members: Vec<Member<'a>>) -> Self {
        Self { closing_brace: object.end() - 1, members, changes: Vec::new() }
    }

    pub fn of(object: Raw<'a>) -> Self {
        let mut members = Vec::new();
        object.each_member(|member| members.push(member));
        Self::new(object, members)
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.members.iter().map(|member| &*member.name)
    }

    /// A member's original value, including null.
    pub fn original(&self, name: &str) -> Option<Raw<'a>> {
        self.members.iter().rev().find(|member| member.name == name).map(|member| member.value)
    }

    /// A member's original value, unless it is null.
    pub fn get(&self, name: &str) -> Option<Raw<'a>> {
        self.original(name).filter(|value| !value.is_null())
    }

    /// Whether the edited object has the member.
    pub fn has(&self, name: &str) -> bool {
        self.change(name).map_or_else(|| self.original(name).is_some(), Option::is_some)
    }

    pub fn changed_names(&self) -> impl Iterator<Item = &str> {
        self.changes.iter().map(|(name, _)| &**name)
    }

    /// The value that `set` gave a member.
    pub fn new_value(&self, name: &str) -> Option<&Bytes> {
        self.change(name)?.as_ref()
    }

    pub fn set(&mut self, name: impl Into<Cow<'static, str>>, value: impl Into<Bytes>) {
        self.record(name.into(), Some(value.into()));
    }

    /// Removes a member, and returns its value unless it is null.
    pub fn take(&mut self, name: &'static str) -> Option<Raw<'a>> {
        let value = self.original(name)?;
        self.record(name.into(), None);
        Some(value).filter(|value| !value.is_null())
    }

    /// Undoes any change to a member.
    pub fn unset(&mut self, name: &str) {
        self.changes.retain(|(changed, _)| changed != name);
    }

    pub fn write_to(&self, edits: &mut Edits) {
        let mut filter = EntryFilter::default();
        for member in &self.members {
            let change = self.change(&member.name);
            // If a member is repeated, only the last is set. Setting each could multiply the request's size.
            let is_last = || self.original(&member.name).is_some_and(|last| last.start == member.value.start);
            let value = change.and_then(Option::as_ref).filter(|_| is_last());
            filter.pass(edits, member.start..member.value.end(), change.is_none() || value.is_some());
            if let Some(value) = value {
                edits.replace(member.value.span(), value.clone());
            }
        }
        let mut any_kept = filter.any_kept;
        for (name, value) in &self.changes {
            if let (Some(value), None) = (value, self.original(name)) {
                edits.insert(
                    self.closing_brace,
                    format!("{}{}:", if any_kept { "," } else { "" }, quote(name)),
                );
                edits.insert(self.closing_brace, value.clone());
                any_kept = true;
            }
        }
    }

    fn change(&self, name: &str) -> Option<&Option<Bytes>> {
        self.changes.iter().find(|(changed, _)| changed == name).map(|(_, value)| value)
    }

    fn record(&mut self, name: Cow<'static, str>, value: Option<Bytes>) {
        self.changes.retain(|(changed, _)| *changed != name);
        self.changes.push((name, value));
    }
}

/// Removes some of a container's entries, and the commas that they leave stranded.
#[derive(Default)]
struct EntryFilter {
    previous_end: Option<usize>,
    any_kept: bool,
}

impl EntryFilter {
    fn pass(&mut self, edits: &mut Edits, entry: Range<usize>, is_kept: bool) {
        let comma = self.previous_end.replace(entry.end).unwrap_or(entry.start)..entry.start;
        if !is_kept {
            edits.replace(comma.start..entry.end, "");
        } else if !self.any_kept && !comma.is_empty() {
            edits.replace(comma, "");
        }
        self.any_kept |= is_kept;
    }
}

fn separator(container: Raw<'_>) -> &'static str {
    if container.inside().trim_start().is_empty() { "" } else { "," }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::{Map, Value};

    use super::*;
    use crate::util::testing::{JsonWriter, any_json, seeded};
    use crate::wire::json::Reader;

    const NAMES: [&str; 5] = ["a", "b", "c", "d\"", "é"];

    proptest! {
        #![proptest_config(seeded(500))]

        #[test]
        fn object_edits_match_a_rebuilt_tree(
            members in prop::collection::vec((prop::sample::select(&NAMES[..]), any_json()), 0..6),
            changes in prop::collection::vec(prop::option::of(prop::option::of(any_json())), NAMES.len()),
            seed in any::<u64>(),
        ) {
            let mut tree: Map<String, Value> = members.into_iter().map(|(name, value)| (name.to_owned(), value)).collect();
            let text = JsonWriter::new(seed).json(&Value::Object(tree.clone()));
            let object = Reader::document(&text).unwrap();
            let mut members = Vec::new();
            object.each_member(|member| members.push(member));
            let mut edit = ObjectEdit::new(object, members);
            for (name, change) in NAMES.into_iter().zip(changes) {
                match change {
                    Some(Some(value)) => {
                        edit.set(name, value.to_string());
                        tree.insert(name.to_owned(), value);
                    }
                    Some(None) => {
                        edit.take(name);
                        tree.shift_remove(name);
                    }
                    None => {}
                }
            }
            let mut edits = Edits::default();
            edit.write_to(&mut edits);
            let edited: Value = serde_json::from_slice(&edits.apply(&Bytes::from(text.clone())).concat()).unwrap();
            prop_assert_eq!(edited.to_string(), Value::Object(tree).to_string());
        }
    }
}
