//! Building the statements whose shape depends on their input.

use sqlx::query_builder::Separated;
use sqlx::sqlite::SqliteRow;
use sqlx::{Encode, Sqlite, Type};

use super::{Query, Transaction};

/// Rows go in groups of these sizes, so that each table needs only a few prepared statements.
const GROUP_SIZES: [usize; 3] = [64, 8, 1];

pub type Values<'a> = Separated<'a, Sqlite, &'static str>;

/// Adds a condition such as `id <`, if there is a value for it.
pub fn and<'a>(query: &mut Query, test: &str, value: Option<impl Encode<'a, Sqlite> + Type<Sqlite>>) {
    if let Some(value) = value {
        query.push(format_args!(" AND {test} ")).push_bind(value);
    }
}

/// Not an `async fn`, so that the iterator and the closure are gone before the first await.
pub fn insert<'t, T>(
    transaction: &'t mut Transaction,
    table: &str,
    clause: &str,
    rows: impl Iterator<Item = T>,
    bind: impl Fn(&mut Values<'_>, &T),
) -> std::pin::Pin<Box<dyn Future<Output = sqlx::Result<Vec<SqliteRow>>> + Send + 't>> {
    let rows: Vec<T> = rows.collect();
    let (mut rest, mut statements) = (&rows[..], Vec::new());
    for size in GROUP_SIZES {
        while let Some(group) = rest.split_off(..size) {
            let mut statement = Query::new(format!("INSERT INTO {table} "));
            statement.push_values(group, |mut values, row| bind(&mut values, row)).push(" ").push(clause);
            statements.push(statement);
        }
    }
    Box::pin(async move {
        let mut returned = Vec::new();
        for mut statement in statements {
            returned.extend(statement.build().fetch_all(&mut **transaction).await?);
        }
        Ok(returned)
    })
}
