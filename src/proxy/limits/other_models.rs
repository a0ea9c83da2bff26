//! Finds the models that a request names outside its `model` field.

use crate::net::body::block_if_large;
use crate::proxy::prepared::{BodyKind, Prepared};
use crate::wire::models::OtherModels;

/// It looks at the request as it will be sent, because a prompt's config can add tools.
pub fn other_models(prepared: &Prepared<'_>) -> OtherModels {
    let BodyKind::Form(form) = &prepared.kind else {
        let json = || prepared.edits_for(None, false).0.apply(prepared.body).concat();
        return block_if_large(prepared.body.len(), || OtherModels::in_request(&json()));
    };
    let mut others = OtherModels::default();
    for (name, span) in form.fields.iter().filter(|(name, _)| name != "model") {
        let (name, value) = (name.to_ascii_lowercase(), &prepared.body[span.clone()]);
        // A nested field is written as `svg[model]`, or as JSON.
        if name.split(['[', ']', '.', '_']).any(|word| ["model", "models"].contains(&word)) {
            others.named.push(String::from_utf8_lossy(value).into_owned());
        } else if name != "prompt" && value.trim_ascii_start().starts_with(b"{") {
            others.named.extend(OtherModels::in_request(&[b"{\"field\":", value, b"}"].concat()).named);
        }
    }
    others
}
