//! Turns a request's references and registered ID into edits of its body. No I/O.

mod prompt_fields;
#[cfg(test)]
mod tests;

use http::HeaderMap;
use prompt_fields::PromptFields;

use super::headers;
use crate::discovery::Interception;
use crate::domain::key::Caller;
use crate::domain::prompt::{
    AccessScope, Catalog, Expand, Expansion, Rendered, Resolver, ResolverRules, SelectedVersion, Variables,
    VersionChoice, is_block_name, reference,
};
use crate::util::error::{Error, Result};
use crate::util::text::quoted;
use crate::wire::defaults::{Accepted, Defaults};
use crate::wire::dialect::Dialect;
use crate::wire::json::{Edits, OffsetMap, unescape};
use crate::wire::placement::Placement;
use crate::wire::request::{Author, Request, Text, TextLocation};
use crate::wire::stored_state;

pub struct Expander<'a> {
    pub catalog: &'a Catalog,
    pub rules: &'a ResolverRules,
    pub access: &'a AccessScope,
    pub policy: Policy,
    pub choice: VersionChoice<'a>,
    pub dialect: Dialect,
    pub parameters: Accepted,
}

#[derive(Debug, Clone, Copy)]
pub struct Policy {
    pub expand: Expand,
    pub strict: bool,
}

/// The result of expansion, even if it failed: a refused call is recorded with the prompts that it reached.
#[derive(Default)]
pub struct Expanded {
    pub edits: Edits,
    pub expansion: Expansion,
    /// The prompt named by ID.
    pub named: Option<SelectedVersion>,
    pub unsent_parameters: Vec<&'static str>,
    /// As `Call::variables` has them.
    pub variable_names: Option<String>,
    /// Whether the named prompt was left out, because the provider's thread has it already.
    pub continues_thread: bool,
    pub interception: Option<Interception>,
    /// The model that replaces the request's.
    pub model: Option<String>,
}

impl Policy {
    /// A key's settings override the config's.
    pub fn of(self, caller: &Caller) -> Self {
        let Some(key) = &caller.key else { return self };
        Self { expand: key.expand.unwrap_or(self.expand), strict: key.strict.unwrap_or(self.strict) }
    }

    /// A header can only make the policy tighter.
    pub fn narrowed_by(self, headers: &HeaderMap) -> Result<Self> {
        let setting = |name| headers::text(headers, name).map(|value| value.to_ascii_lowercase());
        let expand = match setting(headers::EXPAND).as_deref() {
            None | Some("all") => Expand::All,
            Some("standalone") => Expand::Standalone,
            Some("system") => Expand::System,
            Some("none") => Expand::None,
            Some(other) => {
                return Err(Error::invalid(format!(
                    "x-promptgate-expand is {}; use all, standalone, system or none.",
                    quoted(other)
                )));
            }
        };
        let strict = match setting("x-promptgate-strict").as_deref() {
            None | Some("false" | "0") => false,
            Some("true" | "1") => true,
            Some(other) => {
                return Err(Error::invalid(format!(
                    "x-promptgate-strict is {}; use true or false.",
                    quoted(other)
                )));
            }
        };
        Ok(Self { expand: self.expand.min(expand), strict: self.strict || strict })
    }

    fn covers(self, author: Author) -> bool {
        self.expand >= if author == Author::System { Expand::System } else { Expand::Standalone }
    }
}

impl Expander<'_> {
    pub fn expand<'a>(
        &self,
        request: &mut Request<'a>,
        headers: &'a HeaderMap,
        out: &mut Expanded,
    ) -> Result<()> {
        let prompt_fields = PromptFields::take(&mut request.fields, headers)?;
        if out.interception.is_some() {
            self.apply_interception(request, out);
            return Ok(());
        }
        let mut resolver = Resolver::new(
            self.catalog,
            self.rules,
            self.access,
            Some(&prompt_fields.variables),
            prompt_fields.fallback_to_latest,
        )
        .with_choice(self.choice);
        let result = self.place_all(request, &prompt_fields, &mut resolver, out);
        out.expansion = resolver.finish();
        if !out.expansion.versions.is_empty() {
            out.variable_names = prompt_fields.variables.names();
        }
        // A missing variable may be why a template has failed.
        if self.policy.strict && result.as_ref().err().is_none_or(|error| error.code == "invalid_template") {
            out.expansion.require_all_variables()?;
        }
        result
    }

    pub fn apply_interception(&self, request: &mut Request<'_>, out: &mut Expanded) {
        let Some(interception) = &mut out.interception else { return };
        out.edits = std::mem::take(&mut interception.edits);
        let (added, removed) = out
            .edits
            .iter()
            .fold((0, 0), |(added, removed), edit| (added + edit.text.len(), removed + edit.span.len()));
        out.expansion.bytes = added.saturating_sub(removed);
        out.expansion.versions = std::mem::take(&mut interception.versions);
        out.expansion.missing = std::mem::take(&mut interception.missing);
        out.variable_names = Variables::list_names(
            interception.variables.iter().map(String::as_str).filter(|name| !is_block_name(name)),
        );
        if let Some(selected) = out.expansion.versions.first().filter(|_| interception.override_config) {
            let defaults = selected.version.defaults();
            out.unsent_parameters =
                defaults.apply_over(self.dialect, self.parameters, &mut request.fields).to_vec();
            out.model.clone_from(&defaults.model);
        }
    }

    fn place_all(
        &self,
        request: &mut Request<'_>,
        prompt_fields: &PromptFields<'_>,
        resolver: &mut Resolver<'_>,
        out: &mut Expanded,
    ) -> Result<()> {
        let mut placement = Placement::new(self.dialect);
        if out.named.is_none() {
            out.named = prompt_fields.locate(resolver, self.catalog, self.access)?;
        }
        if let Some(named) = &out.named {
            out.continues_thread =
                self.dialect == Dialect::Messages && stored_state::continues_thread(&request.fields);
            match resolver.render(named)? {
                _ if out.continues_thread => {}
                Rendered::Text(text) => {
                    for _ in 0..self.further_copies(request) {
                        resolver.count_reference()?;
                        resolver.count_bytes(text.len())?;
                    }
                    match resolver.parts(&text, self.dialect)? {
                        Some(parts) => placement.lead_with_parts(parts),
                        None => placement.lead_with_text(text),
                    }
                }
                Rendered::Chat(messages) => {
                    placement.lead_with_messages(&resolver.attach_to(messages, self.dialect)?)?
                }
            }
        }
        for text in request.texts.iter().filter(|text| self.policy.covers(text.author)) {
            self.expand_text(text, resolver, &mut placement, &mut out.edits)
                .map_err(|error| self.with_advice(error, text.author))?;
        }
        placement.write_to(&mut request.fields, &mut out.edits)?;
        if let Some(named) = &out.named {
            let filled = resolver.config(named)?.map(|config| Defaults::of(&config.to_map()));
            let unsent = filled.as_ref().unwrap_or_else(|| named.version.defaults()).apply(
                self.dialect,
                self.parameters,
                &mut request.fields,
                &mut out.edits,
            );
            out.unsent_parameters = unsent.to_vec();
            if out.continues_thread && request.fields.original("tools").is_none() {
                request.fields.unset("tools");
            }
        }
        Ok(())
    }

    fn with_advice(&self, mut error: Error, author: Author) -> Error {
        if author == Author::User && self.policy.expand == Expand::All {
            error.message += " The reference is in a user message. If such text may only mention references, as pasted files do, set expand = \"standalone\" in the config or on the key, or send x-promptgate-expand: standalone.";
        }
        error
    }

    /// A Completions batch gets the named prompt once for each of its items.
    fn further_copies(&self, request: &Request<'_>) -> usize {
        let mut items: usize = 0;
        if let (Dialect::Completions, Some(batch)) = (self.dialect, request.fields.get("prompt")) {
            batch.each_item(|_| items += 1);
        }
        items.saturating_sub(1)
    }

    fn expand_text<'a>(
        &self,
        text: &Text<'a>,
        resolver: &mut Resolver<'_>,
        placement: &mut Placement<'a>,
        edits: &mut Edits,
    ) -> Result<()> {
        let escaped = text.string.inside();
        if !reference::may_be_in(escaped) {
            return Ok(());
        }
        let decoded = unescape(escaped);
        if text.author == Author::User
            && self.policy.expand == Expand::Standalone
            && !reference::is_standalone(&decoded)
        {
            return Ok(());
        }
        let (mut offsets, mut replaced) = (OffsetMap::new(escaped), Vec::new());
        for found in reference::find_all(&decoded) {
            let found = found?;
            let span = offsets.escaped_offset(found.span.start)..offsets.escaped_offset(found.span.end);
            let Some(reference) = &found.reference else {
                // Removing a backslash is an edit too, so it counts towards the limit.
                resolver.count_reference()?;
                replaced.push((span, String::new()));
                continue;
            };
            let is_alone = decoded[..found.span.start].trim_end().is_empty()
                && decoded[found.span.end..].trim_start().is_empty();
            let is_whole_message =
                is_alone && matches!(text.location, TextLocation::WholeMessage(_) | TextLocation::WholeInput);
            match resolver.follow(reference, is_whole_message)? {
                Rendered::Text(expanded) => replaced.push((span, expanded)),
                Rendered::Chat(messages) => {
                    match (resolver.attach_to(messages, self.dialect)?, text.location) {
                        (messages, TextLocation::WholeMessage(message)) => {
                            placement.replace_message(message, &messages)
                        }
                        (messages, _) => placement.replace_input(&messages),
                    }
                }
            }
        }
        if replaced.iter().any(|(_, expanded)| resolver.has_attachments(expanded)) {
            let (mut whole, mut copied) = (String::new(), 0);
            for (span, expanded) in replaced {
                whole.extend([&escaped[std::mem::replace(&mut copied, span.end)..span.start], &expanded]);
            }
            let parts = resolver.parts(&(whole + &escaped[copied..]), self.dialect)?;
            placement.divide(*text, parts.unwrap_or_default());
            return Ok(());
        }
        let start = text.string.start + 1;
        replaced
            .into_iter()
            .for_each(|(span, expanded)| edits.replace(start + span.start..start + span.end, expanded));
        Ok(())
    }
}
