//! SQL statements with their arguments, result rows, and structs that map to rows.

use std::fmt::{Display, Write};
use std::sync::Arc;

use super::{FromValue, Kind, ToValue, Value};

/// Write arguments as `$1`, which both databases accept.
#[derive(Clone)]
pub struct Sql {
    pub(super) text: String,
    pub(super) args: Vec<Value>,
}

impl Sql {
    /// What comes before the first argument of a list. ClickHouse is sent a list as one array.
    pub(super) const LIST_START: &str = "(NULL , ";

    pub fn new(text: impl Into<String>, args: Vec<Value>) -> Self {
        Self { text: text.into(), args }
    }

    pub fn push(mut self, text: impl Display) -> Self {
        let _ = write!(self.text, " {text}");
        self
    }

    pub fn bind(mut self, value: impl ToValue) -> Self {
        self.args.push(value.to_value());
        let number = self.args.len();
        self.push(format_args!("${number}"))
    }

    /// Adds a condition such as `id <`, if there is a value for it.
    pub fn and(self, test: &str, value: Option<impl ToValue>) -> Self {
        match value {
            Some(value) => self.push("AND").push(test).bind(value),
            None => self,
        }
    }

    /// Adds `IN (...)`, which with no values is never true.
    pub fn in_list(self, values: impl IntoIterator<Item = impl ToValue>) -> Self {
        self.push("IN").list(values)
    }

    pub fn list(self, values: impl IntoIterator<Item = impl ToValue>) -> Self {
        values.into_iter().fold(self.push("(NULL"), |sql, value| sql.push(",").bind(value)).push(")")
    }

    /// Wraps the text so far in a larger statement, which may use it more than once.
    pub fn wrap(self, larger: impl FnOnce(&str) -> String) -> Self {
        Self { text: larger(&self.text), ..self }
    }

    pub fn newest_first(self, column: &str, limit: u32) -> Self {
        self.push(format_args!("ORDER BY {column} DESC LIMIT")).bind(limit)
    }
}

impl From<&str> for Sql {
    fn from(text: &str) -> Self {
        Self::new(text, Vec::new())
    }
}

/// Pads to a power of two by repeating the first item, so that a few prepared statements cover every length.
pub fn padded<T: Clone>(items: &[T]) -> impl Iterator<Item = T> {
    items.iter().chain(items.first().into_iter().cycle()).take(items.len().next_power_of_two()).cloned()
}

#[derive(Clone)]
pub struct Row {
    pub names: Arc<[String]>,
    pub values: Vec<Value>,
}

impl Row {
    /// It moves the value out, so each column can be taken once.
    pub fn take<T: FromValue>(&mut self, name: &str) -> sqlx::Result<T> {
        let index = self.names.iter().position(|column| column == name);
        let index = index.ok_or_else(|| sqlx::Error::ColumnNotFound(name.to_owned()))?;
        T::from_value(std::mem::replace(&mut self.values[index], Value::Null(Kind::Int))).ok_or_else(|| {
            sqlx::Error::Decode(format!("the column {name} has a value that it should not").into())
        })
    }

    pub fn read<T: Columns>(mut self) -> sqlx::Result<T> {
        T::from_row(&mut self)
    }
}

pub trait Columns: Sized {
    const NAMES: &[&str];
    fn from_row(row: &mut Row) -> sqlx::Result<Self>;
    fn values(&self) -> Vec<Value>;
}

/// Maps a struct's fields to columns of the same names. Fields after `;` have no column, and load as their default.
macro_rules! columns {
    ($type:ty { $($field:ident $(as $name:literal)?),+ $(; $($other:ident),+)? }) => {
        impl $crate::store::db::Columns for $type {
            const NAMES: &[&str] = &[$([$($name,)? stringify!($field)][0]),+];

            fn from_row(row: &mut $crate::store::db::Row) -> sqlx::Result<Self> {
                Ok(Self {
                    $($field: row.take([$($name,)? stringify!($field)][0])?,)+
                    $($($other: Default::default(),)+)?
                })
            }

            fn values(&self) -> Vec<$crate::store::db::Value> {
                $crate::store::db::args![$(self.$field),+]
            }
        }
    };
}
pub(in crate::store) use columns;
