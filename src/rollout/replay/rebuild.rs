//! Rebuilds a recorded call's request with another version of one prompt, and estimates its cost.

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Method};

use crate::discovery::{Discovery, Interception, Interceptor};
use crate::domain::call::{Bodies, Call, LinkMethod, Outcome, Source};
use crate::domain::key::Caller;
use crate::domain::pattern::CallText;
use crate::domain::prompt::{
    Catalog, Pin, Resolver, ResolverRules, SelectedVersion, VersionChoice, reference,
};
use crate::proxy::{InternalCall, Overrides, Preview, Proxy, Route, Upstreams, VARIABLES};
use crate::rollout::runner::estimate_cost;
use crate::util::error::Result;
use crate::wire::dialect::{Dialect, Vendor};
use crate::wire::json::{Edits, Raw};
use crate::wire::reasoning::Reasoning;
use crate::wire::request::Request;
use crate::wire::toolset::Toolset;
use crate::wire::usage::estimate_tokens;
use crate::wire::{stored_state, turns};

const EXPAND: &str = "x-promptgate-expand";

/// Why a call cannot be replayed.
pub type SkipReason = &'static str;

const NOT_JSON: SkipReason = "its request is not JSON";

pub struct ReplayCall {
    pub request: InternalCall,
    /// In billionths of a dollar. None where the model has no price.
    pub likely_cost: Option<i64>,
    /// The variables that are missing now and were not missing in the recorded call.
    pub missing_variables: Vec<String>,
}

pub struct Rebuilder<'a> {
    pub proxy: &'a Proxy,
    pub discovery: &'a Discovery,
    pub upstreams: &'a Upstreams,
    pub catalog: &'a Catalog,
    pub rules: &'a ResolverRules,
    pub caller: &'a Caller,
    pub call: &'a Call,
    pub bodies: &'a Bodies,
}

impl Rebuilder<'_> {
    pub fn plan(&self, candidate: &SelectedVersion) -> Result<ReplayCall, SkipReason> {
        let call = self.call;
        if self.bodies.request.is_truncated() {
            return Err("its request was too large to be recorded whole");
        }
        if call.outcome == Outcome::Rejected && matches!(call.status, 403 | 429) {
            return Err("its key's limits refused it");
        }
        let (mut recorded, mut request) = (self.rebuild(None)?, self.rebuild(Some(candidate))?);
        let preview = |request: &InternalCall| self.proxy.preview(self.caller, self.catalog, request);
        // The call's `expand` setting is not recorded. So the replay uses the narrowest setting that reaches the call's
        // prompts, and a reference that a user typed stays text.
        let is_linked = request.overrides.interception.is_some();
        let mut before = None;
        for setting in ["none", "system", "standalone", "all"].map(HeaderValue::from_static) {
            recorded.headers.insert(EXPAND, setting.clone());
            request.headers.insert(EXPAND, setting);
            before = preview(&recorded);
            if is_linked
                || before.as_ref().is_none_or(|before| before.expansion.versions.len() >= call.prompts.len())
            {
                break;
            }
        }
        // A request that cannot be expanded is refused, so it costs nothing.
        let Some(after) = preview(&request) else {
            return Ok(ReplayCall { request, likely_cost: Some(0), missing_variables: Vec::new() });
        };
        let likely_cost = self.likely_cost(&request, before.as_ref().unwrap_or(&after).text_bytes, &after);
        let is_new =
            |name: &String| before.as_ref().is_none_or(|before| !before.expansion.missing.contains(name));
        Ok(ReplayCall {
            request,
            likely_cost,
            missing_variables: after.expansion.missing.into_iter().filter(is_new).collect(),
        })
    }

    /// Rebuilds the call, unchanged if there is no candidate.
    fn rebuild(&self, candidate: Option<&SelectedVersion>) -> Result<InternalCall, SkipReason> {
        let (call, body) = (self.call, Bytes::from(self.bodies.request.start.clone()));
        let route = Route::find(&Method::POST, &call.endpoint)
            .ok()
            .filter(|route| route.generation_dialect().is_some());
        let (route, dialect) =
            route.and_then(|route| Some((route, route.dialect()?))).ok_or("it only counted tokens")?;
        let body = without_state(&body, dialect)?;
        let request = Request::read(&body, route.dialect(), reference::may_be_in).map_err(|_| NOT_JSON)?;

        let candidate_pin = candidate.map(|candidate| Pin {
            prompt_id: candidate.prompt.id,
            label: None,
            version: candidate.version.number,
        });
        let followed = call.prompts.iter().filter(|prompt| prompt.label.is_some());
        let recorded_pins = followed.map(|prompt| Pin {
            prompt_id: prompt.id,
            label: prompt.label.clone(),
            version: prompt.version,
        });
        let is_named = call.prompts.first().is_some_and(|first| first.link == LinkMethod::Id);
        let mut overrides = Overrides {
            pins: candidate_pin.into_iter().chain(recorded_pins).collect(),
            // Gemini's and Azure's routes have it in their path.
            model: call.model.clone().filter(|_| {
                request.fields.get("model").is_none() && (dialect == Dialect::Gemini || !is_named)
            }),
            ..Overrides::default()
        };

        let first = call.prompts.first().ok_or("it used no prompt")?;
        let version = |number: u32| {
            let prompt = self.catalog.by_id(first.id)?;
            Some(SelectedVersion::of(prompt, prompt.version(number)?))
        };
        let recorded = version(first.version).ok_or("its prompt has been deleted")?;
        let wanted = candidate.filter(|candidate| candidate.prompt.id == first.id).unwrap_or(&recorded);
        match first.link {
            LinkMethod::Reference => {}
            LinkMethod::Id => overrides.named = Some(wanted.clone()),
            LinkMethod::Content | LinkMethod::Template | LinkMethod::Intercept => {
                let matched = first.matched_version.and_then(version).unwrap_or_else(|| recorded.clone());
                let rewritten = self.rewrite(&request, dialect, &matched, wanted, &overrides.pins);
                let mut rewritten =
                    rewritten.ok_or("its text cannot be traced back to the prompt's variables")?;
                let rule = recorded
                    .prompt
                    .intercept_rule(&call.project)
                    .filter(|_| first.link == LinkMethod::Intercept);
                rewritten.override_config =
                    rule.is_some_and(|rule| rule.override_config) && !wanted.version.has_config_templates();
                overrides.interception = Some(rewritten);
            }
        }
        let headers = self.headers(&request, route);
        Ok(InternalCall {
            source: Source::Replay,
            route,
            headers,
            body: body.clone(),
            overrides,
            user: call.user.clone(),
        })
    }

    /// For a call that named no prompt: reads the values from its text with `old`, and fills `new` with them.
    fn rewrite(
        &self,
        request: &Request<'_>,
        dialect: Dialect,
        old: &SelectedVersion,
        new: &SelectedVersion,
        pins: &[Pin],
    ) -> Option<Interception> {
        let access = &self.caller.access;
        let resolver = |pins| {
            Resolver::without_suggestions(self.catalog, self.rules, access)
                .with_choice(VersionChoice { pins, ..VersionChoice::default() })
        };
        let recorded_pins = &pins[pins.iter().take_while(|pin| pin.label.is_none()).count()..];
        let turns = turns::opening(&request.fields, dialect);
        let text = CallText::of(&turns, Toolset::of(&request.fields));
        self.discovery.with_linker(|linker| {
            let interceptor = Interceptor { linker, access, dialect, request, turns: &turns, text: &text };
            interceptor.replace((resolver(recorded_pins), old), (resolver(pins), new))
        })
    }

    fn headers(&self, request: &Request<'_>, route: &Route) -> HeaderMap {
        let (call, providers) = (self.call, &self.upstreams.providers);
        // The header that may have chosen the provider is not recorded, but the provider is.
        let model = request.fields.get("model").and_then(Raw::as_str);
        let is_routed_by_header =
            model.is_some_and(|model| !model.starts_with("prompt:") && !providers.names_provider(&model));
        let provider = call.provider.as_deref().filter(|_| is_routed_by_header);
        let wanted = [
            (VARIABLES, Some(&self.bodies.header_variables[..]).filter(|json| !json.is_empty())),
            ("x-promptgate-provider", provider.map(str::as_bytes)),
            ("x-promptgate-agent", call.agent.as_deref().map(str::as_bytes)),
            (
                "anthropic-version",
                (route.dialect().map(Dialect::vendor) == Some(Vendor::Anthropic)).then_some(b"2023-06-01"),
            ),
        ];
        let header = |(name, value): (&'static str, Option<&[u8]>)| {
            Some((http::HeaderName::from_static(name), HeaderValue::from_bytes(value?).ok()?))
        };
        wanted.into_iter().filter_map(header).collect()
    }

    /// The recorded tokens plus those of the candidate's extra text, at the candidate's model's price. No input counts
    /// as cached, because the prompt has changed.
    fn likely_cost(&self, request: &InternalCall, old_size: usize, new: &Preview) -> Option<i64> {
        let (upstreams, usage) = (self.upstreams, self.call.usage);
        let input = usage.map_or(estimate_tokens(old_size), |usage| usage.input);
        let input =
            input.saturating_add(estimate_tokens(new.text_bytes)).saturating_sub(estimate_tokens(old_size));
        let tokens = [input, usage.map_or(0, |usage| usage.output)];
        estimate_cost(upstreams, request, new.model.as_deref(), tokens, Some(self.call)).unwrap_or(Some(0))
    }
}

/// Removes the reasoning that was bound to the recorded text, and anything that would make the provider keep the replay.
fn without_state(body: &Bytes, dialect: Dialect) -> Result<Bytes, SkipReason> {
    let Request { root, mut fields, .. } = Request::read(body, None, |_| false).map_err(|_| NOT_JSON)?;
    if stored_state::changes_existing(&fields) || fields.get("background").is_some_and(Raw::is_true) {
        return Err(
            "it ran in the background, or would add to a conversation, thread or container that the provider keeps",
        );
    }
    let (reasoning, mut edits) = (Reasoning::of(root, dialect), Edits::default());
    reasoning.remove(reasoning.turns.len(), &mut edits);
    stored_state::store_nothing(&mut fields, dialect);
    fields.write_to(&mut edits);
    Ok(edits.apply(body).concat().into())
}
