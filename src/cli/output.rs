//! Tables for people and JSON for scripts. Recorded text is strangers', so it never steers the terminal.

use std::io::{self, BufRead, IsTerminal, Write};

use serde_json::Value;
use unicode_width::{UnicodeWidthChar, UnicodeWidthStr};

use super::exit::Failure;
use crate::config::env_value;

const MAX_CELL_WIDTH: usize = 60;

/// A heading, and the JSON pointer to each row's value.
pub type Column = (&'static str, &'static str);

#[derive(Clone, Copy)]
pub struct Output {
    pub is_json: bool,
}

impl Output {
    /// Prints `value` for a script, or else what `describe` makes of it.
    pub fn show(self, value: &Value, describe: impl FnOnce() -> String) -> anyhow::Result<()> {
        if self.is_json { self.exact(&format!("{value:#}\n")) } else { self.line(&describe()) }
    }

    /// `none` is for people, where there are no rows.
    pub fn list(self, rows: Vec<Value>, columns: &[Column], none: &str) -> anyhow::Result<()> {
        self.list_with(rows, columns, none, |_| ())
    }

    /// As `list`, where `adapt` first reshapes each row for people.
    pub fn list_with(
        self,
        mut rows: Vec<Value>,
        columns: &[Column],
        none: &str,
        adapt: impl Fn(&mut Value),
    ) -> anyhow::Result<()> {
        if self.is_json {
            return self.show(&rows.into(), String::new);
        }
        if rows.is_empty() {
            self.remark(none);
            return Ok(());
        }
        rows.iter_mut().for_each(adapt);
        self.line(&table(&rows, columns))
    }

    pub fn line(self, text: &str) -> anyhow::Result<()> {
        Ok(writeln!(io::stdout(), "{}", harmless(text))?)
    }

    /// To a pipe or a file, every byte as it is.
    pub fn exact(self, text: &str) -> anyhow::Result<()> {
        if io::stdout().is_terminal() {
            return self.line(text.strip_suffix('\n').unwrap_or(text));
        }
        Ok(io::stdout().write_all(text.as_bytes())?)
    }

    pub fn diff(self, diff: &str) -> anyhow::Result<()> {
        let is_coloured = io::stdout().is_terminal() && env_value("NO_COLOR").is_none();
        for line in harmless(diff).lines() {
            match [('-', 31), ('+', 32), ('@', 36)]
                .iter()
                .find(|(mark, _)| is_coloured && line.starts_with(*mark))
            {
                Some((_, colour)) => writeln!(io::stdout(), "\x1b[{colour}m{line}\x1b[0m")?,
                None => writeln!(io::stdout(), "{line}")?,
            }
        }
        Ok(())
    }

    /// To standard error, so that it stays out of what is piped on.
    pub fn remark(self, text: &str) {
        let _ = writeln!(io::stderr(), "{}", harmless(text));
    }

    /// Asks before what cannot be undone.
    pub fn confirm(self, is_confirmed: bool, consequence: &str) -> anyhow::Result<()> {
        if is_confirmed {
            return Ok(());
        }
        if !io::stdin().is_terminal() {
            return Err(Failure::Usage(format!("{consequence} Add --yes to go ahead.")).into());
        }
        write!(io::stderr(), "{} Go ahead? [y/N] ", harmless(consequence))?;
        let answer = io::stdin().lock().lines().next().transpose()?.unwrap_or_default();
        anyhow::ensure!(["y", "yes"].contains(&answer.trim().to_lowercase().as_str()), "nothing was changed");
        Ok(())
    }
}

/// Writes out the characters that would move the cursor, change colours or reverse the text.
pub fn harmless(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for character in text.chars() {
        match character {
            '\n' | '\t' => shown.push(character),
            '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}' => shown.extend(character.escape_default()),
            _ if character.is_control() => shown.extend(character.escape_default()),
            _ => shown.push(character),
        }
    }
    shown
}

/// A value on one line.
pub fn plain(value: &Value) -> String {
    match value {
        Value::Null => "-".to_owned(),
        Value::String(text) if text.is_empty() => "-".to_owned(),
        Value::String(text) => harmless(text).replace(['\n', '\t'], " "),
        Value::Array(items) if items.is_empty() => "-".to_owned(),
        Value::Array(items) => items.iter().map(plain).collect::<Vec<_>>().join(", "),
        Value::Number(number) if number.is_f64() => number.as_f64().unwrap_or_default().to_string(),
        other => other.to_string(),
    }
}

pub fn items(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

/// A column's value. Times lose their milliseconds.
pub fn cell(row: &Value, pointer: &str) -> String {
    let text = plain(row.pointer(pointer).unwrap_or(&Value::Null));
    match text.split_once('.') {
        Some((time, _)) if pointer.ends_with("_at") => format!("{}Z", time.replace('T', " ")),
        _ => text,
    }
}

pub fn table(rows: &[Value], columns: &[Column]) -> String {
    let headings = columns.iter().map(|(heading, _)| (*heading).to_owned()).collect();
    let cells = |row| columns.iter().map(|(_, pointer)| shortened(cell(row, pointer))).collect();
    aligned(std::iter::once(headings).chain(rows.iter().map(cells)).collect())
}

/// One value's members, a line each, apart from those that it lacks.
pub fn fields(value: &Value, members: &[Column]) -> String {
    let lines = members.iter().map(|(heading, pointer)| vec![(*heading).to_owned(), cell(value, pointer)]);
    aligned(lines.filter(|line| line[1] != "-").collect())
}

/// Two texts in columns, each wrapped to its own.
pub fn side_by_side(left: &str, right: &str) -> String {
    let [left, right] = [left, right]
        .map(|text| harmless(text).replace('\t', "    ").lines().flat_map(wrapped).collect::<Vec<_>>());
    let line = |index: usize| {
        let [left, right] = [&left, &right].map(|lines| lines.get(index).map_or("", String::as_str));
        format!("{} | {right}", padded(left, MAX_CELL_WIDTH)).trim_end().to_owned()
    };
    (0..left.len().max(right.len())).map(line).collect::<Vec<_>>().join("\n")
}

/// At spaces, where it has them.
fn wrapped(line: &str) -> Vec<String> {
    let (mut lines, mut last) = (Vec::new(), String::new());
    for character in line.chars() {
        if last.width() + character.width().unwrap_or(0) > MAX_CELL_WIDTH {
            let rest = last.rfind(' ').map_or(String::new(), |space| last.split_off(space + 1));
            lines.push(std::mem::replace(&mut last, rest));
        }
        last.push(character);
    }
    lines.into_iter().chain([last]).collect()
}

pub fn padded(text: &str, width: usize) -> String {
    format!("{text}{}", " ".repeat(width.saturating_sub(text.width())))
}

fn aligned(lines: Vec<Vec<String>>) -> String {
    let width = |column: usize| lines.iter().map(|line| line[column].width()).max().unwrap_or(0);
    let widths: Vec<usize> = (0..lines.first().map_or(0, Vec::len)).map(width).collect();
    let join = |line: &Vec<String>| -> String {
        let cells: String = line.iter().zip(&widths).map(|(cell, width)| padded(cell, width + 2)).collect();
        cells.trim_end().to_owned()
    };
    lines.iter().map(join).collect::<Vec<_>>().join("\n")
}

fn shortened(text: String) -> String {
    if text.width() <= MAX_CELL_WIDTH {
        return text;
    }
    let mut width = 0;
    let fits = |character: &char| {
        width += character.width().unwrap_or(0);
        width < MAX_CELL_WIDTH
    };
    text.chars().take_while(fits).chain(['…']).collect()
}
