//! Finds a table's delimiter and header. Where the header is not clear, it asks and does not guess.

use super::columns::{Column, Notes};
use super::rows::{Row, rows};
use crate::domain::prompt::is_variable_name;

/// In a tie the last wins.
const DELIMITERS: [char; 4] = ['|', '\t', ';', ','];
const SAMPLE_ROWS: usize = 50;
const MAX_TITLE_ROWS: usize = 12;
pub const HEADER_ADVICE: &str = "If the header is on another line, give --header-line";

/// The delimiter, and the header's line.
pub fn find(text: &str, header_line: Option<usize>, notes: &mut Notes) -> Result<(char, usize), String> {
    // Excel reads a first line such as `sep=;`.
    let first = text.lines().next().unwrap_or_default().trim_matches('"');
    let declared =
        DELIMITERS.into_iter().find(|delimiter| first.eq_ignore_ascii_case(&format!("sep={delimiter}")));
    let start = header_line.unwrap_or(1 + usize::from(declared.is_some()));
    let sample = |delimiter| Vec::from_iter(rows(text, delimiter, start).take(SAMPLE_ROWS).flatten());
    let candidate = |delimiter| {
        let rows = sample(delimiter);
        let header = rows.get(if header_line.is_some() { 0 } else { header_index(&rows)? })?;
        let alike = rows.iter().filter(|row| row.cells.len() == header.cells.len()).count();
        let score =
            (header.cells.len() > 1, has_expected(header), is_names(header), alike, header.cells.len());
        Some((score, delimiter, header.line, rows[0].line))
    };
    let candidates =
        DELIMITERS.into_iter().filter(|delimiter| declared.is_none_or(|only| only == *delimiter));
    let Some((_, delimiter, line, first_line)) = candidates.filter_map(candidate).max_by_key(|found| found.0)
    else {
        // The first row's own error says more.
        rows(text, ',', start).next().ok_or("it has no rows")??;
        return Err(format!("its header cannot be told from its other rows. {HEADER_ADVICE}"));
    };
    // A word above `a,b` may be a title, or the only heading.
    let is_ambiguous = |other| match &sample(other)[..] {
        [header, next, ..] if header.line == line && header.cells.len() == 1 && !has_expected(header) => {
            next.cells.len() > 1 && next.cells.iter().all(|cell| is_variable_name(cell))
        }
        _ => false,
    };
    if header_line.is_none()
        && sample(delimiter).iter().all(|row| row.cells.len() == 1)
        && DELIMITERS.into_iter().any(is_ambiguous)
    {
        return Err(format!("line {line} may be a title or a heading. Give --header-line"));
    }
    if line > first_line {
        notes.insert(format!("The header is on line {line}, and the lines above it are left out."));
    }
    Ok((delimiter, line))
}

fn header_index(rows: &[Row]) -> Option<usize> {
    let top = &rows[..rows.len().min(MAX_TITLE_ROWS)];
    let width = |row: &Row| row.filled().count();
    if let Some(index) = top.iter().position(has_expected) {
        // A cell of data may say "expected" too. A title may have a comma, but then a space follows.
        let may_be_header = |row: &Row| {
            width(row) >= width(&top[index])
                && !row.cells.iter().any(|cell| cell.starts_with(' ') && !is_names(row))
        };
        let is_set_apart = index > 0 && top[index - 1].is_before_blank && !top[index].is_before_blank;
        return (is_set_apart || !top[..index].iter().any(may_be_header)).then_some(index);
    }
    let has_length = |length: usize| rows.iter().filter(|row| row.cells.len() == length).count();
    let usual_length =
        rows.iter().map(|row| row.cells.len()).max_by_key(|length| (has_length(*length), *length))?;
    for (index, row) in top.iter().enumerate() {
        let next = rows.get(index + 1);
        // A spreadsheet pads a title with empty cells.
        let is_padded_title =
            width(row) == 1 && next.is_some_and(|next| width(next) > 1) && row.cells.len() > 1;
        let is_short = row.cells.len() < usual_length;
        let is_set_apart = row.is_before_blank && next.is_some_and(is_names);
        if !is_padded_title && is_names(row) && !(is_short && is_set_apart) {
            let is_below_header = |above: &Row| width(above) > 1 && width(above) >= width(row);
            return (!top[..index].iter().any(is_below_header)).then_some(index);
        }
        if !is_padded_title && !is_short && !is_set_apart {
            // In one column, a sentence may be a title, a heading or a value.
            return (width(row) > 1).then_some(index);
        }
    }
    None
}

fn has_expected(row: &Row) -> bool {
    row.cells.iter().any(|cell| Column::of(cell, true) == Column::Expected)
}

fn is_names(row: &Row) -> bool {
    row.filled().all(|cell| is_variable_name(cell.trim()))
}
