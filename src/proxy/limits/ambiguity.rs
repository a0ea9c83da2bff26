//! Refuses a request that a provider might read differently from the gateway.

use http::HeaderMap;
use memchr::memmem;

use crate::domain::key::KeyLimits;
use crate::proxy::headers;
use crate::proxy::prepared::{BodyKind, Prepared};
use crate::util::error::{Error, Result};

/// The fields that the limits depend on.
const CHECKED_FIELDS: &[&str] =
    &["model", "background", "stream", "stream_options", "stream_format", "response_format"];

pub fn refuse_ambiguous(prepared: &Prepared<'_>, headers: &HeaderMap, limits: &KeyLimits) -> Result<()> {
    let refusal = |problem: &str| {
        Err(Error::invalid(format!(
            "{problem}. This key has limits, so the gateway must be sure what the request asks for."
        )))
    };
    let names = match &prepared.kind {
        BodyKind::Json { fields, .. } => {
            if limits.models.is_some() && fields.has("models") {
                return refusal("This request names more than one model");
            }
            if prepared.member("stream").is_some_and(|value| !["true", "false"].contains(&value.text)) {
                return refusal("`stream` must be true or false");
            }
            // curl labels JSON as a form by default. A server that believed the label could find fields in the strings.
            let is_labelled_form = headers::text(headers, "content-type")
                .is_some_and(|kind| kind.to_ascii_lowercase().contains("urlencoded"));
            if is_labelled_form && memmem::find(prepared.body, b"&model=").is_some() {
                return refusal("The body is JSON, but its content type is a form's");
            }
            Vec::from_iter(fields.names())
        }
        BodyKind::Form(form)
            if form.is_unambiguous && headers.get_all("content-type").iter().count() == 1 =>
        {
            form.fields.iter().map(|(name, _)| name.as_str()).collect()
        }
        BodyKind::Form(_) => {
            return refusal("This form does not keep to RFC 7578, and servers may read it in different ways");
        }
        BodyKind::Opaque => return refusal("The body is neither a JSON object nor a multipart form"),
    };
    for field in CHECKED_FIELDS {
        // Some servers take a name in any letter case, or with brackets after it.
        let is_alike =
            |name: &&&str| name.split('[').next().is_some_and(|name| name.trim().eq_ignore_ascii_case(field));
        let mut spellings = names.iter().filter(is_alike);
        if spellings.next().is_some_and(|first| first != field) || spellings.next().is_some() {
            return refusal(&format!(
                "This request has more than one `{field}`, or spells it in another way"
            ));
        }
    }
    Ok(())
}
