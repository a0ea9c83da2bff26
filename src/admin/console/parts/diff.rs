//! Two texts side by side, with the words that differ marked.

use std::ops::Range;

use maud::{Markup, html};
use similar::DiffTag;

use crate::domain::prompt::{Differ, Version};
use crate::util::text::name_of;

/// The unchanged lines that are shown on each side of a change.
const CONTEXT: usize = 3;

pub fn versions(old: &Version, new: &Version) -> Markup {
    let [old_config, new_config] =
        [old, new].map(|version| format!("{:#}", serde_json::Value::Object(version.config.to_map())));
    let [old_name, new_name] = [old, new].map(|version| format!("v{}", version.number));
    html! {
        @if old.template_format != new.template_format { p { "The format changes from " (name_of(&old.template_format)) " to " (name_of(&new.template_format)) "." } }
        (texts([&old_name, &new_name], &old.content.readable(), &new.content.readable()))
        @if old_config != new_config { (texts([&format!("Config of {old_name}"), &format!("Config of {new_name}")], &old_config, &new_config)) }
    }
}

pub fn texts(names: [&str; 2], old: &str, new: &str) -> Markup {
    let differ = Differ::default();
    let (old, new): (Vec<_>, Vec<_>) = (old.split('\n').collect(), new.split('\n').collect());
    let same = |lines: &[&str]| html! { tr { @for _ in 0..2 { td { (lines.join("\n")) } } } };
    let operations = tokio::task::block_in_place(|| differ.operations(&old, &new));
    html! {
        table.diff {
            thead { tr { @for name in names { th scope="col" { (name) } } } }
            tbody {
                @for (tag, old_lines, new_lines) in operations.iter().map(|operation| operation.as_tag_tuple()) {
                    @let (old, new) = (&old[old_lines], &new[new_lines]);
                    @if tag != DiffTag::Equal {
                        (changed(&old.join("\n"), &new.join("\n"), tag, &differ))
                    } @else if old.len() > 3 * CONTEXT {
                        (same(&old[..CONTEXT]))
                        tr.gap { td colspan="2" { (old.len() - 2 * CONTEXT) " lines are the same" } }
                        (same(&old[old.len() - CONTEXT..]))
                    } @else {
                        (same(old))
                    }
                }
            }
        }
    }
}

fn changed(old: &str, new: &str, tag: DiffTag, differ: &Differ) -> Markup {
    let (old, new) = marked_words(old, new, differ);
    html! { tr { td.removed[tag != DiffTag::Insert] { (old) } td.added[tag != DiffTag::Delete] { (new) } } }
}

/// Both texts, each with the words marked that the other lacks.
pub fn marked_words(old: &str, new: &str, differ: &Differ) -> (Markup, Markup) {
    let (old, new) = (words(old), words(new));
    let operations = tokio::task::block_in_place(|| differ.operations(&old, &new));
    // A lone space between two changes is marked too, so that a changed phrase reads as one.
    let is_gap =
        |range: &Range<usize>| old[range.clone()] == [" "] && range.start > 0 && range.end < old.len();
    let parts = || {
        let parts = operations.iter().map(|operation| operation.as_tag_tuple());
        parts.map(|(tag, before, after)| {
            (if tag == DiffTag::Equal && is_gap(&before) { DiffTag::Replace } else { tag }, before, after)
        })
    };
    let removed = html! {
        @for (tag, range, _) in parts().filter(|(_, range, _)| !range.is_empty()) {
            @if tag == DiffTag::Equal { (old[range].concat()) } @else { del { (old[range].concat()) } }
        }
    };
    let added = html! {
        @for (tag, _, range) in parts().filter(|(.., range)| !range.is_empty()) {
            @if tag == DiffTag::Equal { (new[range].concat()) } @else { ins { (new[range].concat()) } }
        }
    };
    (removed, added)
}

/// Splits text into runs of letters and digits. Any other character, or one from a script without spaces, stands alone.
fn words(text: &str) -> Vec<&str> {
    let is_joined =
        |character: char| character.is_alphanumeric() && !crate::domain::pattern::is_unspaced(character);
    let (mut words, mut rest) = (Vec::new(), text);
    while let Some(first) = rest.chars().next() {
        let length = if is_joined(first) {
            rest.find(|character| !is_joined(character)).unwrap_or(rest.len())
        } else {
            first.len_utf8()
        };
        words.push(&rest[..length]);
        rest = &rest[length..];
    }
    words
}

/// Shows a unified diff from the API side by side.
pub fn unified(names: [&str; 2], diff: &str) -> Markup {
    let side = |mark: char| {
        let lines = diff.lines().skip(1).filter_map(|line| {
            if line.starts_with("@@ ") { Some("…") } else { line.strip_prefix([mark, ' ']) }
        });
        lines.collect::<Vec<_>>().join("\n")
    };
    texts(names, &side('-'), &side('+'))
}
