//! Splits delimited text into rows. The csv crate is not used, because it reads an unclosed quote to the end of the
//! file without an error.

pub struct Row {
    /// The line on which it starts, from 1.
    pub line: usize,
    pub cells: Vec<String>,
    pub is_before_blank: bool,
}

impl Row {
    pub fn filled(&self) -> impl Iterator<Item = &String> {
        self.cells.iter().filter(|cell| !cell.trim().is_empty())
    }
}

/// The rows that are not blank, from `first_line` on. After an error it goes on with the next line.
pub fn rows(text: &str, delimiter: char, first_line: usize) -> impl Iterator<Item = Result<Row, String>> {
    let (mut rest, mut next_line) =
        (text.splitn(first_line, '\n').nth(first_line - 1).unwrap_or_default(), first_line);
    let all = std::iter::from_fn(move || {
        let (start, line) = (Some(rest).filter(|rest| !rest.is_empty())?, next_line);
        let cells = take_row(&mut rest, delimiter).map_err(|cause| {
            rest = start.split_once('\n').map_or("", |(_, after)| after);
            format!("line {line} {cause}")
        });
        next_line += start[..start.len() - rest.len()].matches('\n').count();
        let is_before_blank = rest.trim_start_matches([delimiter, ' ']).starts_with('\n');
        Some(cells.map(|cells| Row { line, cells, is_before_blank }))
    });
    all.filter(|row| !row.as_ref().is_ok_and(|row| row.filled().next().is_none()))
}

fn take_row(rest: &mut &str, delimiter: char) -> Result<Vec<String>, &'static str> {
    let mut cells = Vec::new();
    loop {
        let unquoted = rest.split_at(rest.find([delimiter, '\n']).unwrap_or(rest.len()));
        let (cell, after) =
            match rest.trim_start_matches(' ').strip_prefix('"').map(|inside| quoted(inside, delimiter)) {
                Some(Ok(read)) => read,
                // Most programs that write tab-separated text quote nothing.
                Some(Err(cause)) if delimiter != '\t' => return Err(cause),
                _ => (unquoted.0.to_owned(), unquoted.1),
            };
        cells.push(cell);
        *rest = after.get(1..).unwrap_or_default();
        if !after.starts_with(delimiter) {
            return Ok(cells);
        }
    }
}

fn quoted(inside: &str, delimiter: char) -> Result<(String, &str), &'static str> {
    let mut end = 0;
    loop {
        end += inside[end..].find('"').ok_or("opens a quote that is never closed")?;
        if !inside[end + 1..].starts_with('"') {
            break;
        }
        end += 2;
    }
    let after = inside[end + 1..].trim_start_matches(' ');
    if !after.is_empty() && !after.starts_with([delimiter, '\n']) {
        return Err(
            "has a quoted cell with text after its closing quote. Write a quote inside a cell as \"\"",
        );
    }
    Ok((inside[..end].replace("\"\"", "\""), after))
}
