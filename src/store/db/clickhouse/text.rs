//! Values as ClickHouse writes them in tab-separated rows, and as it reads them there and in parameters.

use std::fmt::Write as _;
use std::io::Write as _;
use std::sync::Arc;

use crate::store::db::{Kind, Row, Sql, Value};

/// ClickHouse limits a parameter to 128 KiB, so a longer list is sent as several.
const MAX_ARRAY_BYTES: usize = 64 << 10;

pub fn write_row(out: &mut Vec<u8>, row: impl IntoIterator<Item = Value>) {
    for value in row {
        write_value(out, &value);
        out.push(b'\t');
    }
    out.pop();
    out.push(b'\n');
}

fn write_value(out: &mut Vec<u8>, value: &Value) {
    match value {
        Value::Null(_) => out.extend(b"\\N"),
        Value::Int(number) => _ = write!(out, "{number}"),
        Value::Bool(flag) => out.push(b'0' + u8::from(*flag)),
        Value::Uuid(id) => _ = write!(out, "{}", id.as_u128()),
        Value::Text(text) => escape(out, text.as_bytes()),
        Value::Blob(bytes) => escape(out, bytes),
    }
}

fn escape(out: &mut Vec<u8>, mut rest: &[u8]) {
    while let Some(at) = rest.iter().position(|byte| matches!(byte, b'\\' | b'\t' | b'\n' | b'\r' | b'\'')) {
        out.extend(&rest[..at]);
        let letter = match rest[at] {
            b'\t' => b't',
            b'\n' => b'n',
            b'\r' => b'r',
            same => same,
        };
        out.extend([b'\\', letter]);
        rest = &rest[at + 1..];
    }
    out.extend(rest);
}

fn unescape(mut rest: &[u8]) -> Vec<u8> {
    let mut out = Vec::with_capacity(rest.len());
    while let Some(at) = memchr::memchr(b'\\', rest).filter(|at| at + 1 < rest.len()) {
        out.extend(&rest[..at]);
        out.push(match rest[at + 1] {
            b'0' => 0,
            b'b' => 8,
            b'f' => 12,
            b't' => b'\t',
            b'n' => b'\n',
            b'r' => b'\r',
            same => same,
        });
        rest = &rest[at + 2..];
    }
    out.extend(rest);
    out
}

/// Reads `TabSeparatedWithNamesAndTypes`. None if the reply is anything else, such as rows and then an error.
pub fn read_rows(reply: &[u8]) -> Option<Vec<Row>> {
    let mut start = 0;
    let mut lines = memchr::memchr_iter(b'\n', reply)
        .map(|end| reply[std::mem::replace(&mut start, end + 1)..end].split(|byte| *byte == b'\t'));
    let names: Arc<[String]> = lines.next()?.map(|name| String::from_utf8_lossy(name).into_owned()).collect();
    let kinds = Vec::from_iter(lines.next()?.map(|name| kind_of(&String::from_utf8_lossy(name))));
    let rows = lines.map(|fields| {
        let values: Vec<_> =
            fields.zip(&kinds).map(|(field, kind)| read_value(field, *kind)).collect::<Option<_>>()?;
        (values.len() == names.len()).then(|| Row { names: names.clone(), values })
    });
    rows.collect::<Option<_>>().filter(|_| reply.ends_with(b"\n"))
}

fn kind_of(type_name: &str) -> Kind {
    let kinds = [("UInt128", Kind::Uuid), ("Int", Kind::Int), ("Bool", Kind::Bool)];
    kinds.into_iter().find(|(name, _)| type_name.contains(name)).map_or(Kind::Text, |(_, kind)| kind)
}

fn read_value(field: &[u8], kind: Kind) -> Option<Value> {
    let number = || std::str::from_utf8(field).ok();
    Some(match kind {
        _ if field == b"\\N" => Value::Null(kind),
        Kind::Int => Value::Int(number()?.parse().ok()?),
        Kind::Bool => Value::Bool(matches!(field, b"true" | b"1")),
        Kind::Uuid => Value::Uuid(uuid::Uuid::from_u128(number()?.parse().ok()?)),
        // ClickHouse has one type for text and for bytes.
        Kind::Text | Kind::Blob => String::from_utf8(unescape(field))
            .map_or_else(|error| Value::Blob(error.into_bytes()), Value::Text),
    })
}

/// A statement with ClickHouse's placeholders, and each parameter's name and value.
pub struct Statement {
    pub text: String,
    pub parameters: Vec<(String, Vec<u8>)>,
}

impl Statement {
    pub fn of(sql: &Sql) -> Self {
        let (mut statement, mut rest) = (Self { text: String::new(), parameters: Vec::new() }, &*sql.text);
        let argument = |text: &str| sql.args.get(text.parse::<usize>().ok()?.checked_sub(1)?);
        while let Some((before, after)) = rest.split_once('$') {
            if let Some(before) = before.strip_suffix(Sql::LIST_START) {
                let (list, after) = after.split_once(')').unwrap_or((after, ""));
                statement.text.push_str(before);
                statement.push_array(list.split([' ', ',', '$']).filter_map(argument));
                rest = after;
                continue;
            }
            let (number, after) = after.split_at(after.bytes().take_while(u8::is_ascii_digit).count());
            statement.text.push_str(before);
            match argument(number) {
                None | Some(Value::Null(_)) => statement.text.push_str("NULL"),
                Some(value) => {
                    let mut bytes = Vec::new();
                    write_value(&mut bytes, value);
                    statement.push_parameter(type_name(value.kind()), bytes);
                }
            }
            rest = after;
        }
        statement.text.push_str(rest);
        statement
    }

    /// A request may have only a thousand parameters, so a list is sent as an array.
    fn push_array<'a>(&mut self, values: impl Iterator<Item = &'a Value>) {
        let mut values = values.filter(|value| !matches!(value, Value::Null(_))).peekable();
        self.text.push_str("arrayConcat([]");
        while let Some(kind) = values.peek().map(|value| value.kind()) {
            let (mut array, quote) =
                (b"[".to_vec(), if matches!(kind, Kind::Text | Kind::Blob) { "'" } else { "" });
            while let Some(value) = values.next_if(|_| array.len() < MAX_ARRAY_BYTES) {
                array.extend(quote.bytes());
                write_value(&mut array, value);
                array.extend(quote.bytes().chain(*b","));
            }
            array.pop();
            array.push(b']');
            self.text.push_str(", ");
            self.push_parameter(&format!("Array({})", type_name(kind)), array);
        }
        self.text.push(')');
    }

    fn push_parameter(&mut self, type_name: &str, value: Vec<u8>) {
        let name = format!("p{}", self.parameters.len());
        let _ = write!(self.text, "{{{name}:{type_name}}}");
        self.parameters.push((format!("param_{name}"), value));
    }
}

fn type_name(kind: Kind) -> &'static str {
    match kind {
        Kind::Int => "Int64",
        Kind::Bool => "Bool",
        Kind::Uuid => "UInt128",
        Kind::Text | Kind::Blob => "String",
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::util::testing::seeded;

    proptest! {
        #![proptest_config(seeded(500))]

        #[test]
        fn rows_come_back_as_they_were_written(text in "(\\\\N|[\\\\\t\n\r'a\u{8}é])*", bytes: Vec<u8>, number: i64, id: u128) {
            let blob = Value::Blob([&[0xff][..], &bytes].concat());
            let row = [Value::Text(text), blob, Value::Int(number), Value::Uuid(uuid::Uuid::from_u128(id)), Value::Null(Kind::Int)];
            let mut reply = b"a\tb\tc\td\te\nLowCardinality(String)\tString\tInt64\tUInt128\tNullable(Int64)\n".to_vec();
            write_row(&mut reply, row.clone());
            prop_assert_eq!(&read_rows(&reply).unwrap()[0].values, &row);
            prop_assert!(read_rows(&reply[..reply.len() - 1]).is_none());
        }

        #[test]
        fn no_value_reaches_a_statements_text(texts in prop::collection::vec("§[$1){}'\\\\]*", 1..40)) {
            let sql = Sql::from("SELECT 1 WHERE a =").bind(&texts[0]).push("AND b").in_list(&texts).push("LIMIT").bind(1_u32);
            prop_assert_eq!(
                Statement::of(&sql).text,
                "SELECT 1 WHERE a = {p0:String} AND b IN arrayConcat([], {p1:Array(String)}) LIMIT {p2:Int64}"
            );
        }
    }
}
