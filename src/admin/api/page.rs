//! Lists, a page at a time.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use crate::util::error::{Error, Result};

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Page<T> {
    pub data: Vec<T>,
    pub next_cursor: Option<String>,
}

impl<T> Page<T> {
    /// Takes one extra item to learn whether another page follows. The cursor holds the sort key of the last item, so
    /// that pages stay correct while items are added.
    pub fn of<K: Serialize>(items: impl IntoIterator<Item = T>, limit: Limit, key: impl Fn(&T) -> K) -> Self {
        let mut items = items.into_iter();
        let data: Vec<T> = items.by_ref().take(limit.0 as usize).collect();
        let last = data.last().filter(|_| items.next().is_some());
        Self { next_cursor: last.map(|last| Cursor::at(&key(last))), data }
    }

    pub fn items(&self) -> &[T] {
        &self.data
    }

    /// Replaces the items and keeps the cursor.
    pub fn with_items<U>(self, data: Vec<U>) -> Page<U> {
        Page { data, next_cursor: self.next_cursor }
    }

    pub fn map<U>(self, convert: impl FnMut(T) -> U) -> Page<U> {
        Page { data: self.data.into_iter().map(convert).collect(), next_cursor: self.next_cursor }
    }
}

/// The most items on a page.
#[derive(Clone, Copy, Deserialize, ToSchema)]
#[schema(minimum = 1, maximum = 1000)]
#[serde(try_from = "u32")]
pub struct Limit(u32);

impl Limit {
    pub fn get(self) -> u32 {
        self.0
    }

    pub fn plus_one(self) -> u32 {
        self.0 + 1
    }
}

impl Default for Limit {
    fn default() -> Self {
        Self(100)
    }
}

impl TryFrom<u32> for Limit {
    type Error = &'static str;

    fn try_from(limit: u32) -> Result<Self, Self::Error> {
        if (1..=1000).contains(&limit) { Ok(Self(limit)) } else { Err("expected a number from 1 to 1,000") }
    }
}

/// The `next_cursor` of the page before.
#[derive(Default, Deserialize, ToSchema)]
#[schema(value_type = String)]
pub struct Cursor(Option<String>);

impl Cursor {
    pub fn at(key: &impl Serialize) -> String {
        hex::encode(serde_json::to_vec(key).unwrap_or_default())
    }

    /// The sort key after which the page starts.
    pub fn key<K: DeserializeOwned>(&self) -> Result<Option<K>> {
        let decode = |cursor: &String| serde_json::from_slice(&hex::decode(cursor).ok()?).ok();
        let invalid =
            || Error::invalid("`cursor` is not one that this list gave. Pass its `next_cursor` unchanged.");
        self.0.as_ref().map(|cursor| decode(cursor).ok_or_else(invalid)).transpose()
    }
}

/// The query of a list that has no filters.
#[derive(Default, Deserialize, IntoParams)]
#[serde(default, deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct Paging {
    pub limit: Limit,
    pub cursor: Cursor,
}
