//! A request from another product's SDK.

use std::sync::Arc;

use bytes::Bytes;
use http::request::Parts;
use percent_encoding::percent_decode_str;

use crate::admin::api::Api;
use crate::domain::key::Caller;
use crate::domain::prompt::{Label, Selector};
use crate::util::error::{Error, Result};

/// Its key has been authenticated.
pub struct CompatRequest {
    pub api: Arc<Api>,
    pub caller: Caller,
    pub head: Parts,
    pub body: Bytes,
}

impl CompatRequest {
    pub fn parameter(&self, name: &str) -> Option<String> {
        let mut pairs = form_urlencoded::parse(self.head.uri.query()?.as_bytes());
        pairs.find(|(key, value)| key == name && !value.is_empty()).map(|(_, value)| value.into_owned())
    }

    /// Reads the parameters with these names. A version overrides a label.
    pub fn selector(&self, version: &str, label: &str) -> Result<Option<Selector>> {
        let by_label = || self.parameter(label).map(|label| Label::parse(&label).map(Selector::Label));
        self.parameter(version).map(|number| Selector::version(&number)).or_else(by_label).transpose()
    }
}

pub fn decoded(segment: &str) -> String {
    percent_decode_str(segment).decode_utf8_lossy().into_owned()
}

pub fn unsupported() -> Error {
    Error::not_found(
        "unknown_route",
        "Promptgate answers only some of this SDK's routes, and not this one. docs/reference/integrations.md lists them.",
    )
}
