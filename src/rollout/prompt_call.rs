//! Builds the call that runs a version with an item's values, for an experiment or a judge.

use std::collections::HashMap;

use http::{HeaderName, HeaderValue};
use serde_json::{Map, Value, json};

use super::runner::{Runner, estimate_cost};
use crate::domain::call::Source;
use crate::domain::key::Caller;
use crate::domain::prompt::{Pin, Resolver, SelectedVersion, VersionChoice, reference};
use crate::proxy::{EXPAND, InternalCall, Overrides, Route};
use crate::util::error::{Error, Result};
use crate::util::json::text;
use crate::wire::usage::estimate_tokens;

/// A version, and the model that it runs on.
pub struct PromptCall {
    pub selected: SelectedVersion,
    source: Source,
    pins: Vec<Pin>,
    pub model: String,
    /// The variables that the version uses, those of its references included.
    variable_names: Vec<String>,
    /// Other members of each request.
    pub parameters: Map<String, Value>,
}

pub struct PlannedCall {
    pub request: InternalCall,
    /// None if the request cannot be expanded, which costs nothing.
    input_tokens: Option<u32>,
    pub missing_variables: Vec<String>,
}

impl PromptCall {
    /// `pins` are for its references, and `model` overrides the config's.
    pub fn new(
        runner: &Runner,
        caller: &Caller,
        source: Source,
        selected: SelectedVersion,
        mut pins: Vec<Pin>,
        model: Option<&str>,
    ) -> Result<Self> {
        let model = model.or(selected.version.defaults().model.as_deref());
        let model =
            model.filter(|model| !model.is_empty() && !model.starts_with("prompt:")).ok_or_else(|| {
                let (name, number) = (&selected.prompt.name, selected.version.number);
                let owner = if source == Source::Judge { "the evaluator" } else { "the experiment" };
                Error::bad_request(
                    "missing_model",
                    format!(
                        "Give {owner} a `model`, or set one in the config of '{name}': v{number} has none."
                    ),
                )
            })?;
        let catalog = runner.registry.catalog();
        // Without values, every variable is reported as missing.
        let mut resolver = Resolver::new(&catalog, &runner.registry.rules, &caller.access, None, false)
            .with_choice(VersionChoice { pins: &pins, ..VersionChoice::default() });
        resolver.render(&selected)?;
        resolver.config(&selected)?;
        let variable_names = Vec::from_iter(resolver.finish().missing);
        pins.insert(0, Pin { prompt_id: selected.prompt.id, label: None, version: selected.version.number });
        Ok(Self { source, pins, model: model.to_owned(), variable_names, parameters: Map::new(), selected })
    }

    pub fn uses(&self, variable: &str) -> bool {
        self.variable_names.iter().any(|name| name.eq_ignore_ascii_case(variable))
    }

    pub fn plan(
        &self,
        runner: &Runner,
        caller: &Caller,
        variables: &Map<String, Value>,
        messages: Option<&[Map<String, Value>]>,
    ) -> PlannedCall {
        let (parts, values): (Map<_, _>, Map<_, _>) =
            self.renamed(variables).into_iter().partition(|(_, value)| is_parts(value));
        let mut body = self.parameters.clone();
        body.extend([
            ("model".to_owned(), json!(self.model)),
            ("prompt_variables".to_owned(), values.into()),
        ]);
        body.extend((!parts.is_empty()).then(|| ("prompt_parts".to_owned(), parts.into())));
        body.extend(messages.map(|messages| ("messages".to_owned(), json!(messages))));
        let prompt = &self.selected.prompt;
        // The text under judgement stays text.
        let no_expansion = (self.source == Source::Judge)
            .then(|| (HeaderName::from_static(EXPAND), HeaderValue::from_static("none")));
        let mut request = InternalCall {
            source: self.source,
            user: None,
            route: Route::CHAT,
            headers: no_expansion.into_iter().collect(),
            body: Value::from(body).to_string().into(),
            overrides: Overrides { pins: self.pins.clone(), ..Overrides::default() },
        };
        let catalog = runner.registry.catalog();
        let preview = |request: &InternalCall| runner.proxy.preview(caller, &catalog, request);
        // An item that was copied from a call may already have the prompt, as a reference in a message.
        let may_have_prompt =
            messages.is_some() && std::str::from_utf8(&request.body).is_ok_and(reference::may_be_in);
        let with_reference = may_have_prompt.then(|| preview(&request)).flatten();
        let preview = with_reference
            .filter(|preview| preview.expansion.versions.iter().any(|used| used.prompt.id == prompt.id))
            .or_else(|| {
                request.overrides.named = Some(self.selected.clone());
                preview(&request)
            });
        PlannedCall {
            request,
            input_tokens: preview.as_ref().map(|preview| estimate_tokens(preview.text_bytes)),
            missing_variables: preview
                .map(|preview| Vec::from_iter(preview.expansion.missing))
                .unwrap_or_default(),
        }
    }

    /// In billionths of a dollar. None if the model has no price, and an error if no provider serves it.
    pub fn cost(&self, runner: &Runner, planned: &PlannedCall, output_tokens: u32) -> Result<Option<i64>> {
        let tokens = planned.input_tokens.map_or([0, 0], |input| [input, output_tokens]);
        estimate_cost(&runner.upstreams.load(), &planned.request, Some(&self.model), tokens, None)
    }

    /// A file's heading, such as `Order ID`, also fills `order_id` or `orderId`.
    fn renamed(&self, variables: &Map<String, Value>) -> Map<String, Value> {
        let (mut all, mut absent) = (
            variables.clone(),
            self.variable_names.iter().filter(|name| !variables.contains_key(*name)).peekable(),
        );
        if absent.peek().is_some() {
            let folded = |name: &str| name.to_lowercase().replace([' ', '_', '-'], "");
            let by_folded: HashMap<_, _> =
                variables.iter().rev().map(|(name, value)| (folded(name), value)).collect();
            all.extend(
                absent.filter_map(|name| Some((name.clone(), (*by_folded.get(&folded(name))?).clone()))),
            );
        }
        all
    }
}

/// Whether a value is a picture or a file in OpenAI's form, as a recorded call may have it.
fn is_parts(value: &Value) -> bool {
    let is_part = |value: &Value| matches!(text(&value["type"]), "input_text" | "input_image" | "input_file");
    is_part(value) || value.as_array().is_some_and(|items| !items.is_empty() && items.iter().all(is_part))
}
