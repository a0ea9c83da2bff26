//! Reads items from CSV or TSV as people save it.

use std::collections::HashSet;

use super::columns::{Column, Notes, cell_text};
use super::header::{self, HEADER_ADVICE};
use super::model::ItemContent;
use super::rows::{Row, rows};
use crate::util::text::quoted;

/// Calls `add` with each item and its line.
pub fn read(
    text: &str,
    header_line: Option<usize>,
    keeps_case: bool,
    notes: &mut Notes,
    add: &mut dyn FnMut(usize, ItemContent) -> Result<(), String>,
) -> Result<(), String> {
    let (delimiter, line) = header::find(text, header_line, notes)?;
    let mut rows = rows(text, delimiter, line);
    let header = rows.next().ok_or("it has no header")??;
    let columns = columns(&header, keeps_case, notes)?;
    // As in `name, city`.
    let is_padded = header.filled().skip(1).all(|cell| cell.starts_with(' ')) && header.filled().count() > 1;
    let heading = |cell: &String| cell.trim_start_matches('\u{feff}').trim().to_lowercase();
    let headings = Vec::from_iter(header.cells.iter().map(heading));
    let mut sparse_lines = Vec::new();
    for row in rows {
        let Row { line, cells, .. } = row?;
        // A Markdown table has a rule under its header.
        let is_rule =
            delimiter == '|' && cells.iter().all(|cell| cell.trim_matches([' ', '-', ':']).is_empty());
        if is_rule {
            continue;
        }
        if cells.len() == headings.len()
            && cells.iter().zip(&headings).all(|(cell, known)| heading(cell) == *known)
        {
            notes.insert("A row that repeats the header is left out.".to_owned());
            continue;
        }
        let (count, width) = (cells.len(), columns.len());
        let mut absent = columns.iter().skip(count).flatten();
        if absent.clone().any(|column| matches!(column, Column::Variable(_))) {
            return Err(format!("line {line} has cells for only {count} of the {width} columns"));
        }
        if absent.next().is_some() {
            notes.insert(format!("Line {line} has cells for only {count} of the {width} columns."));
        }
        let mut item = ItemContent::default();
        for (index, cell) in cells.into_iter().enumerate() {
            let cell = if is_padded { cell.trim_matches(' ').to_owned() } else { cell };
            if delimiter == '\t' && cell.contains('\n') && cell.contains('\t') {
                notes.insert(format!(
                    "Line {line} opens a quote that takes in more lines and tabs. Check that it is one cell."
                ));
            }
            match columns.get(index) {
                Some(Some(column)) => column
                    .set(&mut item, cell_text(cell).into())
                    .map_err(|cause| format!("line {line}: {cause}"))?,
                _ if cell.trim().is_empty() => {}
                // pandas and R write row numbers there.
                _ if index == 0 && cell.parse::<u32>().is_ok() => {
                    notes
                        .insert("The first column has numbers and no heading, so it is left out.".to_owned());
                }
                _ => {
                    return Err(format!(
                        "line {line} has {} in column {}, which has no heading on line {}. Put quotes around a cell that \
                         has {delimiter:?} in it. {HEADER_ADVICE}",
                        quoted(&cell),
                        index + 1,
                        header.line
                    ));
                }
            }
        }
        if 2 * item.variables.values().filter(|value| *value == "").count() >= item.variables.len().max(1) {
            sparse_lines.push(line);
        }
        add(line, item)?;
    }
    // These may be totals or units.
    if (1..=3).contains(&sparse_lines.len()) {
        let note = |line| format!("Line {line} is added, though half or more of its variables are empty.");
        notes.extend(sparse_lines.into_iter().map(note));
    }
    Ok(())
}

/// None stands for a column with no heading.
fn columns(header: &Row, keeps_case: bool, notes: &mut Notes) -> Result<Vec<Option<Column>>, String> {
    let mut seen = HashSet::new();
    let column = |heading: &String| {
        if heading.trim().is_empty() {
            return Ok(None);
        }
        let column = Column::noted(&cell_text(heading.clone()), keeps_case, notes);
        if !seen.insert(column.clone()) {
            return Err(format!(
                "line {} has the heading {} twice. {HEADER_ADVICE}",
                header.line,
                quoted(heading)
            ));
        }
        Ok(Some(column))
    };
    header.cells.iter().map(column).collect()
}
