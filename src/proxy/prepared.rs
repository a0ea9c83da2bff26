//! An expanded request. Only the edits that depend on the provider are left to make.

use std::borrow::Cow;

use bytes::Bytes;
use indexmap::IndexSet;

use crate::net::body::block_if_large;
use crate::wire::json::{Edits, ObjectEdit, Raw, quote};
use crate::wire::multipart::Form;
use crate::wire::{gemini, object_ids, stored_state};

#[derive(Clone)]
pub struct Prepared<'a> {
    pub body: &'a Bytes,
    /// The model as the request, or its prompt's config, names it.
    pub model: Option<String>,
    pub missing_variables: IndexSet<String>,
    pub kind: BodyKind<'a>,
}

#[derive(Clone)]
pub enum BodyKind<'a> {
    Json { root: Raw<'a>, fields: ObjectEdit<'a>, edits: Edits },
    Form(Form),
    Opaque,
}

impl<'a> Prepared<'a> {
    pub fn form(body: &'a Bytes, content_type: &str, model: Option<String>) -> Self {
        let kind = Form::read(body, content_type).map_or(BodyKind::Opaque, BodyKind::Form);
        let prepared = Self { body, model: None, missing_variables: IndexSet::new(), kind };
        Self { model: model.or_else(|| prepared.text("model").map(String::from)), ..prepared }
    }

    pub fn root(&self) -> Option<Raw<'a>> {
        if let BodyKind::Json { root, .. } = &self.kind { Some(*root) } else { None }
    }

    pub fn fields(&self) -> Option<&ObjectEdit<'a>> {
        if let BodyKind::Json { fields, .. } = &self.kind { Some(fields) } else { None }
    }

    pub fn with_fields(&self, new: ObjectEdit<'a>) -> Self {
        let mut prepared = self.clone();
        if let BodyKind::Json { fields, .. } = &mut prepared.kind {
            *fields = new;
        }
        prepared
    }

    /// Whether it starts or changes something that the provider keeps.
    pub fn has_effects(&self) -> bool {
        self.is_background() || self.fields().is_some_and(stored_state::changes_existing)
    }

    /// The IDs of the stored objects that it names, with any that a prompt's config has added.
    pub fn named_objects(&self, is_thorough: bool) -> Vec<String> {
        let may_name = |fields: &ObjectEdit<'_>| {
            fields.new_value("tools").is_some() || object_ids::may_name_objects(fields, self.body)
        };
        if !self.fields().is_some_and(|fields| is_thorough || may_name(fields)) {
            return Vec::new();
        }
        block_if_large(self.body.len(), || {
            object_ids::named_in(&self.edits_for(None, false).0.apply(self.body).concat())
        })
    }

    /// A member of a JSON body, as the client sent it.
    pub fn member(&self, name: &str) -> Option<Raw<'a>> {
        self.fields()?.get(name)
    }

    /// The value of a form's field or of a JSON member, as the client sent it.
    pub fn text(&self, name: &str) -> Option<Cow<'a, str>> {
        match &self.kind {
            BodyKind::Form(form) => std::str::from_utf8(&self.body[form.span_of(name)?]).ok().map(Cow::from),
            _ => self.member(name).map(|value| value.as_str().unwrap_or(value.text.into())),
        }
    }

    pub fn asks_for_usage(&self) -> bool {
        self.member("stream_options")
            .and_then(|options| options.get("include_usage"))
            .is_some_and(Raw::is_true)
    }

    /// It also counts if the prompt's config sets it.
    pub fn is_background(&self) -> bool {
        let BodyKind::Json { fields, .. } = &self.kind else { return false };
        fields
            .original("background")
            .map_or_else(|| fields.has("background"), |value| !["false", "null"].contains(&value.text))
    }

    pub fn is_json(&self) -> bool {
        matches!(self.kind, BodyKind::Json { .. })
    }

    /// All the edits for one provider, and whether they ask for usage that the client did not ask for.
    pub fn edits_for(&self, model: Option<&str>, wants_usage: bool) -> (Edits, bool) {
        match &self.kind {
            BodyKind::Json { fields, edits, .. } => {
                let (mut fields, mut edits) = (Cow::Borrowed(fields), edits.clone());
                if let Some(model) =
                    model.filter(|model| fields.get("model").and_then(Raw::as_str).as_deref() != Some(model))
                {
                    fields.to_mut().set("model", quote(model));
                }
                let has_added_usage = wants_usage && ask_for_usage(fields.to_mut(), &mut edits);
                fields.write_to(&mut edits);
                (edits, has_added_usage)
            }
            BodyKind::Form(form) if model.is_some() && model != self.text("model").as_deref() => {
                let mut edits = Edits::default();
                match form.span_of("model") {
                    Some(span) => edits.replace(span, model.unwrap_or_default().to_owned()),
                    None => edits.insert(
                        0,
                        form.first_field("model", &model.unwrap_or_default().replace(['\r', '\n'], "")),
                    ),
                }
                (edits, false)
            }
            BodyKind::Form(_) | BodyKind::Opaque => (Edits::default(), false),
        }
    }

    /// Gemini's path names the model. If the body names it too, the two must agree.
    pub fn edits_for_gemini(&self, model: &str, is_count: bool) -> Edits {
        let BodyKind::Json { root, fields, edits } = &self.kind else { return Edits::default() };
        let (mut fields, mut edits) = (fields.clone(), edits.clone());
        if self.text("model").is_some_and(|named| named.trim_start_matches("models/") != model)
            && fields.has("model")
        {
            fields.set("model", quote(&format!("models/{model}")));
        }
        if is_count {
            gemini::wrap_for_counting(*root, &mut fields, model, &mut edits);
        }
        fields.write_to(&mut edits);
        edits
    }
}

/// Asks for the usage chunk, and returns whether that changed the request. The client's other stream options stay.
fn ask_for_usage(fields: &mut ObjectEdit<'_>, edits: &mut Edits) -> bool {
    match fields.get("stream_options") {
        None => fields.set("stream_options", r#"{"include_usage":true}"#),
        Some(options) if options.is_object() && !options.get("include_usage").is_some_and(Raw::is_true) => {
            edits.set_member(options, "include_usage", "true")
        }
        Some(_) => return false,
    }
    true
}
