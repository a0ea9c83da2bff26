//! The ways in which a request names a registered prompt and gives its variables.

use http::HeaderMap;
use percent_encoding::percent_decode_str;
use uuid::Uuid;

use crate::domain::prompt::reference::parse_locator;
use crate::domain::prompt::{AccessScope, Catalog, Label, Resolver, SelectedVersion, Selector, Variables};
use crate::proxy::headers;
use crate::util::error::{Error, Result};
use crate::util::text::quoted;
use crate::wire::json::{ObjectEdit, Raw, Reader};

const PROMPT_HEADER: &str = "x-promptgate-prompt";

#[derive(Default)]
pub struct PromptFields<'a> {
    /// The name or UUID from each form that the request used. They must agree.
    keys: Vec<String>,
    selector: Selector,
    pub variables: Variables<'a>,
    pub fallback_to_latest: bool,
}

impl<'a> PromptFields<'a> {
    /// Removes the gateway's own fields from the request. The body overrides the headers.
    pub fn take(fields: &mut ObjectEdit<'a>, headers: &'a HeaderMap) -> Result<Self> {
        let mut prompt_fields = Self::default();
        prompt_fields.read_variables_header(headers)?;
        prompt_fields.take_openai_form(fields)?;
        prompt_fields.take_fields(fields)?;
        let model = fields.get("model").and_then(Raw::as_str);
        if let Some(locator) = model.as_ref().and_then(|model| model.strip_prefix("prompt:")) {
            fields.take("model");
            prompt_fields.read_locator(locator, "model")?;
        }
        if let Some(locator) = headers::text(headers, PROMPT_HEADER) {
            prompt_fields.read_locator(&percent_decode_str(&locator).decode_utf8_lossy(), PROMPT_HEADER)?;
        }
        Ok(prompt_fields)
    }

    /// The version that the request names, if it names one.
    pub fn locate(
        &self,
        resolver: &mut Resolver<'_>,
        catalog: &Catalog,
        access: &AccessScope,
    ) -> Result<Option<SelectedVersion>> {
        let selected = match (self.keys.first(), &self.selector) {
            (Some(key), selector) => resolver.locate(key, selector)?,
            (None, Selector::Default) => return Ok(None),
            (None, Selector::VersionId(id)) if catalog.by_version_id(access, *id).is_some() => {
                resolver.locate(&id.to_string(), &self.selector)?
            }
            (None, Selector::VersionId(id)) => {
                return Err(Error::not_found(
                    "version_not_found",
                    format!("No prompt in project '{}' has a version with the ID {id}.", access.project),
                ));
            }
            (None, _) => {
                return Err(invalid(
                    "`prompt_label` and `prompt_version` need `prompt_id`. A reference takes its own, as \
                     in @@@prompt:NAME|LABEL@@@.",
                ));
            }
        };
        let is_the_same = |key: &&String| {
            **key == *selected.prompt.name
                || key.parse().is_ok_and(|id: Uuid| id == selected.prompt.id || id == selected.version.id)
        };
        match self.keys.iter().find(|key| !is_the_same(key)).filter(|_| self.keys.len() > 1) {
            Some(other) => Err(invalid(format!(
                "The request names two prompts, '{}' and {}. Name one, and use references for more.",
                selected.prompt.name,
                quoted(other)
            ))),
            None => Ok(Some(selected)),
        }
    }

    fn read_variables_header(&mut self, headers: &'a HeaderMap) -> Result<()> {
        let Some(value) = headers::value(headers, headers::VARIABLES) else { return Ok(()) };
        let not_json = |cause: &dyn std::fmt::Display| {
            Error::bad_request(
                "invalid_json",
                format!("The {} header must be a JSON object: {cause}.", headers::VARIABLES),
            )
        };
        let text = std::str::from_utf8(value.as_bytes())
            .map_err(|_| not_json(&"it is not UTF-8, so write other characters as \\u escapes"))?;
        self.variables.extend(Reader::document(text).map_err(|error| not_json(&error))?, headers::VARIABLES)
    }

    fn take_openai_form(&mut self, fields: &mut ObjectEdit<'a>) -> Result<()> {
        let Some(prompt) = fields.get("prompt").filter(|prompt| prompt.is_object()) else { return Ok(()) };
        fields.take("prompt");
        let mut unknown = None;
        prompt.each_member(|member| {
            if !matches!(&*member.name, "id" | "version" | "label" | "variables") {
                unknown = Some(member.name);
            }
        });
        if let Some(name) = unknown {
            return Err(invalid(format!(
                "`prompt` takes `id`, `version`, `label` and `variables`, not {}.",
                quoted(&name)
            )));
        }
        self.keys.push(string(
            prompt.get("id").ok_or_else(|| invalid("`prompt` needs an `id`: a prompt's name or UUID."))?,
            "prompt.id",
        )?);
        self.read_selector(prompt.get("version"), "prompt.version", version)?;
        self.read_selector(prompt.get("label"), "prompt.label", label)?;
        prompt
            .get("variables")
            .map_or(Ok(()), |variables| self.variables.extend_from_openai(variables, "prompt.variables"))
    }

    fn take_fields(&mut self, fields: &mut ObjectEdit<'a>) -> Result<()> {
        if let Some(id) = fields.take("prompt_id") {
            self.keys.push(string(id, "prompt_id")?);
            // Without `prompt_id`, `inputs` may be a provider's own field.
            fields.take("inputs").map_or(Ok(()), |inputs| self.variables.extend(inputs, "inputs"))?;
        }
        self.read_selector(fields.take("prompt_version_id"), "prompt_version_id", version_id)?;
        self.read_selector(fields.take("prompt_version"), "prompt_version", version)?;
        self.read_selector(fields.take("prompt_label"), "prompt_label", label)?;
        self.fallback_to_latest = match fields.take("prompt_fallback_to_latest").map(|value| value.text) {
            Some("true") => true,
            Some("false") | None => false,
            Some(_) => return Err(Error::invalid("`prompt_fallback_to_latest` must be true or false.")),
        };
        fields
            .take("prompt_variables")
            .map_or(Ok(()), |variables| self.variables.extend(variables, "prompt_variables"))?;
        fields
            .take("prompt_parts")
            .map_or(Ok(()), |parts| self.variables.extend_with_parts(parts, "prompt_parts"))
    }

    fn read_selector(
        &mut self,
        value: Option<Raw<'_>>,
        field: &str,
        parse: fn(&str) -> Result<Selector>,
    ) -> Result<()> {
        let Some(value) = value else { return Ok(()) };
        let selector = parse(value.as_str().as_deref().unwrap_or(value.text).trim())
            .map_err(|cause| invalid(format!("`{field}` is not valid. {cause}")))?;
        self.selector = std::mem::take(&mut self.selector).or(selector);
        Ok(())
    }

    fn read_locator(&mut self, locator: &str, source: &str) -> Result<()> {
        let (key, selector) = parse_locator(locator)
            .map_err(|cause| invalid(format!("`{source}` does not name a prompt as NAME|LABEL. {cause}")))?;
        self.keys.push(key.to_owned());
        self.selector = std::mem::take(&mut self.selector).or(selector);
        Ok(())
    }
}

fn string(value: Raw<'_>, field: &str) -> Result<String> {
    value
        .as_str()
        .map(|text| text.trim().to_owned())
        .ok_or_else(|| invalid(format!("`{field}` must be a string: a prompt's name or UUID.")))
}

fn label(text: &str) -> Result<Selector> {
    Label::parse(text).map(Selector::Label)
}

fn version(text: &str) -> Result<Selector> {
    Selector::version(text).or_else(|error| version_id(text).map_err(|_| error))
}

fn version_id(text: &str) -> Result<Selector> {
    text.parse()
        .map(Selector::VersionId)
        .map_err(|_| Error::invalid(format!("{} is not a UUID.", quoted(text))))
}

fn invalid(message: impl Into<String>) -> Error {
    Error::bad_request("invalid_reference", message)
}
