//! Writes CSV that spreadsheets open safely.

use serde_json::Value;

/// Text is always quoted, because some spreadsheets split at a semicolon or read `007` as a number. Text that a
/// spreadsheet would run as a formula gets a leading apostrophe.
pub fn cell(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) => {
            format!("\"{}{}\"", if is_formula(text) { "'" } else { "" }, text.replace('"', "\"\""))
        }
        other => other.to_string(),
    }
}

pub fn is_formula(text: &str) -> bool {
    text.starts_with(char::is_control)
        || text.trim_start().starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠'])
}
