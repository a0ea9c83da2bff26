//! Parses a request's body, expands it, and records what it asks for.

use std::sync::OnceLock;

use bytes::Bytes;
use http::HeaderMap;

use super::expand::{Expanded, Expander};
use super::prepared::{BodyKind, Prepared};
use super::recording::Recording;
use super::route::RouteKind;
use super::{Proxy, headers};
use crate::discovery::Interception;
use crate::domain::call::{LinkMethod, PromptUse, Source, UnlinkedCall};
use crate::domain::pattern::CallText;
use crate::domain::prompt::{
    Assignment, Catalog, Hash, Pin, PromptType, SelectedVersion, VersionChoice, fingerprint, reference,
};
use crate::util::error::{Error, Result};
use crate::util::text::truncate_for_storage;
use crate::wire::defaults::config_in;
use crate::wire::dialect::Dialect;
use crate::wire::history::History;
use crate::wire::json::Raw;
use crate::wire::request::Request;
use crate::wire::toolset::Toolset;
use crate::wire::{claude_code, turns};

/// The most of a call's text that discovery compares.
const MAX_DISCOVERY_BYTES: usize = 256 << 10;

/// What is set apart from a request's body: by its path, the playground or a replay.
#[derive(Clone, Default)]
pub struct Overrides {
    /// A version to put first, as if the request had named it.
    pub named: Option<SelectedVersion>,
    pub pins: Vec<Pin>,
    /// The model that the path names, as on Azure's and Gemini's routes.
    pub model: Option<String>,
    /// The new text of a call that named no prompt.
    pub interception: Option<Interception>,
}

impl Proxy {
    pub(super) fn prepare<'a>(
        &self,
        recording: &mut Recording,
        headers: &'a HeaderMap,
        body: &'a Bytes,
        overrides: Overrides,
    ) -> Result<Prepared<'a>> {
        let dialect = recording.route.dialect();
        let mut request = match (Request::read(body, dialect, reference::may_be_in), dialect) {
            // On a route with no dialect, the provider validates the body.
            (Err(_), None) => {
                let content_type = headers::text(headers, "content-type").unwrap_or_default();
                return Ok(Prepared::form(body, &content_type, overrides.model));
            }
            (request, _) => {
                recording.record_request_body(body, headers);
                request?
            }
        };
        let requested_model =
            request.fields.get("model").and_then(Raw::as_str).filter(|model| !model.is_empty());
        // Azure's clients copy the body's model to the path.
        let in_path = overrides.model.filter(|model| Some(model.as_str()) != requested_model.as_deref());
        recording.record_request(&request, in_path.as_deref().or(requested_model.as_deref()));

        let mut expanded =
            Expanded { named: overrides.named, interception: overrides.interception, ..Expanded::default() };
        if let Some(dialect) = dialect {
            self.expand(recording, dialect, &mut request, headers, &overrides.pins, &mut expanded)?;
        }
        recording.reservation.grow(expanded.expansion.bytes)?;
        let requested_model = requested_model.filter(|_| request.fields.has("model")).map(String::from);
        let model = match (expanded.model.take().or(in_path).or(requested_model), &expanded.named) {
            (None, Some(named)) => Some(configured_model(named)?),
            (model, _) => model,
        };
        Ok(Prepared {
            body,
            model,
            missing_variables: expanded.expansion.missing,
            kind: BodyKind::Json { root: request.root, fields: request.fields, edits: expanded.edits },
        })
    }

    fn expand<'a>(
        &self,
        recording: &mut Recording,
        dialect: Dialect,
        request: &mut Request<'a>,
        headers: &'a HeaderMap,
        pins: &[Pin],
        out: &mut Expanded,
    ) -> Result<()> {
        let (catalog, project) = (self.registry.catalog(), &recording.call.project);
        let is_counting = matches!(recording.route.kind, RouteKind::Count(_));
        let call = &recording.call;
        let (conversation, root) = (OnceLock::new(), request.root);
        let identify = |prompt_id| {
            conversation
                .get_or_init(|| self.conversations.identify(call, prompt_id, History::of(root, dialect)))
                .id
        };
        let assignment =
            match VersionChoice::for_end_user(call.session.as_deref(), call.user.as_deref()).assignment {
                Assignment::Baseline if call.source == Source::Proxy => Assignment::Conversation(&identify),
                assignment => assignment,
            };
        let expander = Expander {
            catalog: &catalog,
            rules: &self.registry.rules,
            access: &recording.caller.access,
            policy: self.policy.of(&recording.caller).narrowed_by(headers)?,
            choice: VersionChoice { assignment, pins },
            dialect,
            parameters: recording.route.parameters(),
        };
        let result = expander.expand(request, headers, out);
        let (mut text, mut was_intercepted) = (None, false);
        if result.is_ok() && out.expansion.versions.is_empty() && call.source == Source::Proxy {
            (text, was_intercepted) = self.intercept(recording, &expander, request, out);
        }

        recording.may_have_stale_reasoning = was_intercepted || !out.expansion.versions.is_empty();
        if let Some(conversation) =
            conversation.into_inner().filter(|_| !is_counting && !out.expansion.versions.is_empty())
        {
            recording.call.conversation = Some(conversation.id.cast_signed());
            recording.conversation = Some(conversation.into());
        }
        let expansion = &out.expansion;
        recording.call.variables = out.variable_names.take();
        if out.continues_thread {
            headers::warn(
                &mut recording.reply_headers,
                ["the prompt was not added, because a thread keeps the system text that it was created with"],
            );
        }
        headers::describe_expansion(&mut recording.reply_headers, expansion, &out.unsent_parameters);
        if recording.call.source == Source::Proxy {
            expansion
                .fallbacks
                .iter()
                .for_each(|(selected, _)| self.metrics.observe_fallback(project, selected));
            if let Some(first) = expansion.versions.first().filter(|_| !expansion.missing.is_empty()) {
                self.metrics.observe_missing_variables(project, first);
            }
        }
        let matched_version = out.interception.as_ref().map(|interception| interception.matched_version);
        let used = |(index, selected)| match index {
            0 if matched_version.is_some() => {
                PromptUse { matched_version, ..PromptUse::new(selected, LinkMethod::Intercept) }
            }
            0 if out.named.is_some() => PromptUse::new(selected, LinkMethod::Id),
            _ => PromptUse::new(selected, LinkMethod::Reference),
        };
        recording.call.prompts = expansion
            .versions
            .iter()
            .enumerate()
            .filter(|(_, selected)| selected.is_saved())
            .map(used)
            .collect();
        recording.call.prompt_hash =
            expansion.versions.first().map(|selected| selected.version.content_hash.to_string());
        recording.input_bytes += expansion.bytes;
        if result.is_ok() && expansion.versions.is_empty() && !is_counting {
            self.link_or_fingerprint(recording, request, dialect, text, &catalog);
        }
        result
    }

    /// Links a call that names no prompt to the version that has its text, or else fingerprints it.
    fn link_or_fingerprint(
        &self,
        recording: &mut Recording,
        request: &Request<'_>,
        dialect: Dialect,
        text: Option<CallText>,
        catalog: &Catalog,
    ) {
        let Some((instruction, author)) = request.instruction_text() else { return };
        let (call, hash) = (&mut recording.call, Hash::of(&instruction));
        // Discovered prompts may share a system text. The writer tells them apart by their other messages and their tools.
        let needs_more = |SelectedVersion { prompt, version, .. }| {
            let has_tools = || {
                !Toolset::of(&request.fields).is_empty()
                    || !Toolset::in_config(version.config.stored()).is_empty()
            };
            prompt.is_discovered && (prompt.prompt_type == PromptType::Chat || has_tools())
        };
        if let Some(selected) = catalog.by_instruction(&call.project, hash)
            && !catalog.with_instruction(&call.project, hash).any(needs_more)
        {
            call.prompts = vec![PromptUse::new(&selected, LinkMethod::Content)];
            call.prompt_hash = Some(selected.version.content_hash.to_string());
            return;
        }
        call.prompt_hash = Some(hash.to_string());
        call.fingerprint = Some(fingerprint(&instruction, Some(hash)));
        let parameters = self.record.discovery_text.then(|| config_in(&request.fields));
        call.unlinked = Some(UnlinkedCall { author, turns: request.turns, parameters });
        let text = text
            .unwrap_or_else(|| CallText::of(&turns::opening(&request.fields, dialect), Toolset::default()));
        recording.instruction_text = text.encode(MAX_DISCOVERY_BYTES);
    }
}

impl Recording {
    fn record_request(&mut self, request: &Request<'_>, model: Option<&str>) {
        let fields = &request.fields;
        self.call.model = model.map(truncate_for_storage);
        self.call.stream = fields.get("stream").is_some_and(Raw::is_true)
            || self.route.template.ends_with(":streamGenerateContent");
        let relayed = fields.get("input").filter(|_| self.route.dialect().is_none());
        self.input_bytes = relayed.map_or(request.text_bytes, |input| input.text.len());
        if self.call.user.is_none() {
            let user = fields
                .get("user")
                .or_else(|| fields.get("safety_identifier"))
                .or_else(|| fields.get("metadata")?.get("user_id"));
            self.call.user = user.and_then(Raw::as_str).as_deref().map(truncate_for_storage);
        }
        let id = (self.route.dialect() == Some(Dialect::Messages))
            .then(|| fields.get("metadata")?.get("user_id")?.as_str());
        if let Some((id, (user, session))) =
            id.flatten().and_then(|id| Some((truncate_for_storage(&id), claude_code::user_and_session(&id)?)))
        {
            if self.call.user == Some(id) {
                self.call.user = Some(truncate_for_storage(&user));
            }
            self.call.session.get_or_insert_with(|| truncate_for_storage(&session));
        }
    }
}

fn configured_model(named: &SelectedVersion) -> Result<String> {
    named.version.defaults().model.clone().ok_or_else(|| {
        let (name, number) = (&named.prompt.name, named.version.number);
        let message =
            format!("Set `model` in the request, or in the config of '{name}': v{number} has none.");
        Error::bad_request("missing_model", message)
    })
}
