//! Tables for people and JSON for scripts. Recorded text is untrusted, so control characters are escaped.

use std::io::{self, BufRead, IsTerminal, Write};

use serde::Serialize;
use serde_json::Value;
use unicode_width::{UnicodeWidthChar, UnicodeWidthStr};

use super::failure::Failure;
use super::parsed::Parsed;
use crate::config::env_value;
use crate::util::time::Time;

const MAX_CELL_WIDTH: usize = 60;

/// A heading, and how to get a row's cell.
pub type Column<T> = (&'static str, fn(&T) -> String);

#[derive(Clone, Copy)]
pub struct Output {
    pub is_json: bool,
}

impl Output {
    /// Prints `value` with `--json`, and otherwise the text from `describe`.
    pub fn show(self, value: &impl Serialize, describe: impl FnOnce() -> String) -> anyhow::Result<()> {
        if self.is_json {
            self.exact(&(serde_json::to_string_pretty(value)? + "\n"))
        } else {
            self.line(&describe())
        }
    }

    /// Prints a table, or `if_empty` if there are no rows.
    pub fn list<T>(self, rows: &[Parsed<T>], columns: &[Column<T>], if_empty: &str) -> anyhow::Result<()> {
        if rows.is_empty() && !self.is_json {
            self.note(if_empty);
            return Ok(());
        }
        self.show(&rows, || table(rows.iter().map(|row| &row.view), columns))
    }

    pub fn line(self, text: &str) -> anyhow::Result<()> {
        Ok(writeln!(io::stdout(), "{}", escape_controls(text))?)
    }

    /// Writes the exact bytes, unless the output is a terminal.
    pub fn exact(self, text: &str) -> anyhow::Result<()> {
        if io::stdout().is_terminal() {
            return self.line(text.strip_suffix('\n').unwrap_or(text));
        }
        Ok(io::stdout().write_all(text.as_bytes())?)
    }

    pub fn diff(self, diff: &str) -> anyhow::Result<()> {
        let is_coloured = io::stdout().is_terminal() && env_value("NO_COLOR").is_none();
        for line in escape_controls(diff).lines() {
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

    /// Writes to standard error, so that pipes get only the result.
    pub fn note(self, text: &str) {
        let _ = writeln!(io::stderr(), "{}", escape_controls(text));
    }

    pub fn warn(self, warnings: &[String]) {
        warnings.iter().for_each(|warning| self.note(&format!("warning: {}", plain(warning))));
    }

    /// Asks before what cannot be undone.
    pub fn confirm(self, is_confirmed: bool, consequence: &str) -> anyhow::Result<()> {
        if is_confirmed {
            return Ok(());
        }
        if !io::stdin().is_terminal() {
            return Err(Failure::Usage(format!("{consequence} Add --yes to go ahead.")).into());
        }
        write!(io::stderr(), "{} Go ahead? [y/N] ", escape_controls(consequence))?;
        let answer = io::stdin().lock().lines().next().transpose()?.unwrap_or_default();
        anyhow::ensure!(["y", "yes"].contains(&answer.trim().to_lowercase().as_str()), "nothing was changed");
        Ok(())
    }
}

/// Escapes the characters that would move the cursor, change colours or reverse the text.
pub fn escape_controls(text: &str) -> String {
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

/// A value on one line. A missing or empty value is a dash.
pub fn plain(value: &impl Serialize) -> String {
    plain_json(&serde_json::to_value(value).unwrap_or_default())
}

fn plain_json(value: &Value) -> String {
    match value {
        Value::Null => "-".to_owned(),
        Value::String(text) if text.is_empty() => "-".to_owned(),
        Value::String(text) => escape_controls(text).replace(['\n', '\t'], " "),
        Value::Array(items) if items.is_empty() => "-".to_owned(),
        Value::Array(items) => items.iter().map(plain_json).collect::<Vec<_>>().join(", "),
        Value::Number(number) if number.is_f64() => number.as_f64().unwrap_or_default().to_string(),
        other => other.to_string(),
    }
}

/// A time to the second, or a dash.
pub fn time(time: impl Into<Option<Time>>) -> String {
    let text = plain(&time.into());
    text.split_once('.').map_or(text.clone(), |(seconds, _)| format!("{}Z", seconds.replace('T', " ")))
}

pub fn table<'a, T: 'a>(rows: impl IntoIterator<Item = &'a T>, columns: &[Column<T>]) -> String {
    let headings = columns.iter().map(|(heading, _)| (*heading).to_owned()).collect();
    let cells = |row| columns.iter().map(|(_, cell)| shortened(cell(row))).collect();
    aligned(std::iter::once(headings).chain(rows.into_iter().map(cells)).collect())
}

/// One value's fields, one on each line. Empty fields are left out.
pub fn fields<T>(value: &T, columns: &[Column<T>]) -> String {
    let lines = columns.iter().map(|(heading, cell)| vec![(*heading).to_owned(), cell(value)]);
    aligned(lines.filter(|line| line[1] != "-").collect())
}

/// Two texts in columns, each wrapped to its own.
pub fn side_by_side(left: &str, right: &str) -> String {
    let [left, right] = [left, right].map(|text| {
        escape_controls(text).replace('\t', "    ").lines().flat_map(wrapped).collect::<Vec<_>>()
    });
    let line = |index: usize| {
        let [left, right] = [&left, &right].map(|lines| lines.get(index).map_or("", String::as_str));
        format!("{} | {right}", padded(left, MAX_CELL_WIDTH)).trim_end().to_owned()
    };
    (0..left.len().max(right.len())).map(line).collect::<Vec<_>>().join("\n")
}

/// Wraps at spaces where possible.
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

pub fn aligned(lines: Vec<Vec<String>>) -> String {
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
