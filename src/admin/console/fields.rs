//! A query or a form.

use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::admin::api::views::parse_field;
use crate::net::url_path::UrlPath;
use crate::util::error::{Error, Result};
use crate::util::text::quoted;

#[derive(Default)]
pub struct Fields(pub Vec<(String, String)>);

impl Fields {
    /// A browser sends every line break as CRLF.
    pub fn parse(encoded: &[u8]) -> Self {
        Self(
            form_urlencoded::parse(encoded)
                .map(|(name, value)| (name.into_owned(), value.replace("\r\n", "\n")))
                .collect(),
        )
    }

    /// Empty if the field is missing.
    pub fn get(&self, name: &str) -> &str {
        self.0.iter().find(|(field, _)| field == name).map_or("", |(_, value)| value)
    }

    /// The trimmed value, or None if it is blank.
    pub fn non_blank(&self, name: &str) -> Option<&str> {
        Some(self.get(name).trim()).filter(|value| !value.is_empty())
    }

    pub fn string(&self, name: &str) -> Option<String> {
        self.non_blank(name).map(str::to_owned)
    }

    pub fn parsed<T: DeserializeOwned>(&self, name: &str) -> Result<T> {
        parse_field(name, self.non_blank(name))
    }

    pub fn number<T: DeserializeOwned>(&self, name: &str) -> Result<Option<T>> {
        parse_field(name, self.non_blank(name).map(number).transpose()?)
    }

    /// Passes on those of the named fields that have a value.
    pub fn added_to<'a>(&self, route: UrlPath, names: impl IntoIterator<Item = &'a str>) -> UrlPath {
        names.into_iter().fold(route, |route, name| route.with(name, self.non_blank(name)))
    }

    /// The items of a comma-separated value.
    pub fn list(&self, name: &str) -> Vec<String> {
        self.get(name).split(',').map(str::trim).filter(|item| !item.is_empty()).map(str::to_owned).collect()
    }

    /// The fields whose names start with `prefix`, with the prefix removed.
    pub fn prefixed<'a>(&'a self, prefix: &'a str) -> impl Iterator<Item = (&'a str, &'a str)> {
        self.0.iter().filter_map(move |(name, value)| Some((name.strip_prefix(prefix)?, &**value)))
    }

    /// The fields after each `section` of that kind, up to the next section.
    pub fn sections(&self, kind: &str) -> Vec<Self> {
        let chunks = self.0.chunk_by(|_, (name, _)| name != "section");
        chunks
            .filter(|chunk| chunk[0].0 == "section" && chunk[0].1 == kind)
            .map(|chunk| Self(chunk.to_vec()))
            .collect()
    }
}

pub fn number(text: &str) -> Result<Value> {
    let whole = text.parse::<i64>().ok().map(Value::from);
    let any = || text.parse::<f64>().ok().filter(|number| number.is_finite()).map(Value::from);
    whole.or_else(any).ok_or_else(|| Error::invalid(format!("{} is not a number.", quoted(text))))
}
