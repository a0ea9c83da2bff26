//! Changes a request's parameters to the nearest ones that its model accepts. It is for the parameters that the gateway
//! chose: those of a translation, and those from a prompt's config.

use serde_json::{Value, json};

use super::capabilities::{Capabilities, Effort, Sampling, Thinking, ThinkingOff, TokenLimit};
use super::dialect::Dialect;
use super::json::{Object, ObjectEdit, parse_tree};
use super::warnings::Warnings;

/// Every member that `fit` reads or changes.
const FITTED: &[&str] = &[
    "temperature",
    "top_p",
    "top_k",
    "presence_penalty",
    "frequency_penalty",
    "logit_bias",
    "max_tokens",
    "max_completion_tokens",
    "max_output_tokens",
    "stop",
    "stop_sequences",
    "service_tier",
    "reasoning_effort",
    "reasoning",
    "output_config",
    "thinking",
    "tool_choice",
];
const SAMPLING: &[&str] = FITTED.split_at(6).0;
/// From this version of Anthropic's API on, no model takes sampling parameters.
const NO_SAMPLING_FROM: &str = "2026-10-21";
const MIN_THINKING_BUDGET: u64 = 1024;

pub struct ParameterAdjuster<'a> {
    pub dialect: Dialect,
    pub model: &'a Capabilities,
    /// The `anthropic-version` that the request will have.
    pub api_version: &'a str,
    pub warnings: &'a mut Warnings,
}

impl ParameterAdjuster<'_> {
    pub fn fit(&mut self, request: &mut Object) {
        self.token_limit(request);
        self.effort(request);
        if self.dialect == Dialect::Messages {
            self.thinking(request);
        }
        self.forced_tool(request);
        self.sampling(request);
        self.stop(request);
        self.service_tier(request);
    }

    /// Whether an edit has set a member that `fit` looks at.
    pub fn has_work_in(fields: &ObjectEdit<'_>) -> bool {
        fields.changed_names().any(|name| FITTED.contains(&name))
    }

    /// Fits the members that an edit has set. Whatever is wrong with the caller's own is left for the provider to judge.
    /// Returns None if nothing has to change.
    pub fn fit_new_members<'a>(&mut self, fields: &ObjectEdit<'a>) -> Option<ObjectEdit<'a>> {
        let member = |name: &&str| {
            let json = fields
                .new_value(name)
                .map(|json| &json[..])
                .or(fields.get(name).map(|raw| raw.text.as_bytes()));
            Some((name.to_string(), parse_tree(json?).ok()?.0))
        };
        let before = Object::from_iter(FITTED.iter().filter_map(member));
        let (mut after, mut callers) = (before.clone(), before.clone());
        self.fit(&mut after);
        if after == before {
            return None;
        }
        callers.retain(|name, _| fields.new_value(name).is_none());
        let mut about_callers = Warnings::new(self.dialect);
        ParameterAdjuster { warnings: &mut about_callers, ..*self }.fit(&mut callers);
        self.warnings.texts.retain(|text| !about_callers.texts.contains(text));
        let mut fitted = fields.clone();
        for name in FITTED.iter().copied().filter(|name| after.get(*name) != before.get(*name)) {
            match after.get(name) {
                value if fields.new_value(name).is_none() && callers.get(name) == value => {}
                Some(value) => fitted.set(name, value.to_string()),
                None => {
                    fitted.unset(name);
                    fitted.take(name);
                }
            }
        }
        Some(fitted)
    }

    fn remove(&mut self, request: &mut Object, name: &str, reason: &str) {
        if request.shift_remove(name).is_some() {
            self.warnings.add(format!("{name} was not sent, since {reason}"));
        }
    }

    fn token_limit(&mut self, request: &mut Object) {
        let (wrong, right) = match self.model.token_limit {
            Some(TokenLimit::MaxCompletionTokens) => ("max_tokens", "max_completion_tokens"),
            _ => ("max_completion_tokens", "max_tokens"),
        };
        if self.dialect == Dialect::Chat
            && self.model.token_limit.is_some()
            && let Some(limit) = request.shift_remove(wrong)
        {
            request.entry(right).or_insert(limit);
            self.warnings.add(format!("{wrong} was sent as {right}"));
        }
        let Some(highest) = self.model.max_output_tokens else { return };
        for name in ["max_tokens", "max_completion_tokens", "max_output_tokens"] {
            if let Some(limit) = request.get_mut(name).filter(|limit| limit.as_u64() > Some(highest)) {
                *limit = highest.into();
                self.warnings.add(format!("{name} was lowered to {highest}, which is this model's highest"));
            }
        }
    }

    /// The object that has the effort, unless the request itself has it, and the member's name.
    fn effort_path(&self) -> (Option<&'static str>, &'static str) {
        match self.dialect {
            Dialect::Responses => (Some("reasoning"), "effort"),
            Dialect::Messages => (Some("output_config"), "effort"),
            _ => (None, "reasoning_effort"),
        }
    }

    fn effort_in(&self, request: &Object) -> Option<Effort> {
        let (outer, name) = self.effort_path();
        let effort = outer.map_or(request.get(name), |outer| request.get(outer)?.get(name));
        Effort::parse(effort?.as_str()?)
    }

    fn effort(&mut self, request: &mut Object) {
        let Some(asked) = self.effort_in(request) else { return };
        let is_claude = self.dialect == Dialect::Messages;
        let turns_off = is_claude
            && asked == Effort::None
            && (self.model.thinking_off.is_some() || self.model.thinking.is_none());
        let sent = match &self.model.efforts {
            _ if turns_off => None,
            Some(accepted) => asked.nearest(accepted),
            None => Some(if is_claude { asked.max(Effort::Low) } else { asked }),
        };
        match (sent, self.model.thinking_off.filter(|_| turns_off)) {
            (Some(sent), _) if sent == asked => return,
            (Some(sent), _) => self.warnings.add(format!(
                "the reasoning effort {} was sent as {}, the nearest that this model takes",
                asked.name(),
                sent.name()
            )),
            (None, Some(off @ (ThinkingOff::Disabled | ThinkingOff::BetweenTools))) => {
                request.entry("thinking").or_insert(json!({"type": "disabled"}));
                if off == ThinkingOff::BetweenTools {
                    self.warnings.add("the reasoning effort none was sent as this model's lowest setting");
                }
            }
            (None, _) if asked == Effort::None => {}
            (None, _) => self.warnings.add("the reasoning effort was not sent, since this model takes none"),
        }
        let (outer, name) = self.effort_path();
        let holder = match outer {
            Some(outer) => request.get_mut(outer).and_then(Value::as_object_mut),
            None => Some(&mut *request),
        };
        let Some(holder) = holder else { return };
        match sent {
            Some(sent) => holder.insert(name.to_owned(), sent.name().into()),
            None => holder.shift_remove(name),
        };
        if let Some(outer) = outer.filter(|_| holder.is_empty()) {
            request.shift_remove(outer);
        }
    }

    fn thinking(&mut self, request: &mut Object) {
        let Some(kinds) = self.model.thinking else { return };
        let limit = request.get("max_tokens").and_then(Value::as_u64);
        let Some(Value::Object(thinking)) = request.get_mut("thinking") else { return };
        let asked = thinking.get("type").and_then(Value::as_str).unwrap_or_default().to_owned();
        let budget = thinking_budget(Effort::Medium, limit);
        let sent = match (&*asked, kinds, self.model.thinking_off) {
            ("enabled" | "adaptive", Thinking::None, _) => None,
            ("enabled", Thinking::Adaptive, _) => Some("adaptive"),
            ("adaptive", Thinking::Budget, _) => budget.map(|_| "enabled"),
            ("disabled" | "between_tools", _, None) => None,
            ("disabled", _, Some(ThinkingOff::BetweenTools)) => Some("between_tools"),
            ("between_tools", _, Some(ThinkingOff::Default | ThinkingOff::Disabled)) => Some("disabled"),
            _ => return,
        };
        let Some(sent) = sent else { return self.remove(request, "thinking", "this model refuses its type") };
        thinking.insert("type".to_owned(), sent.into());
        match sent {
            "enabled" => thinking.insert("budget_tokens".to_owned(), budget.into()),
            _ => thinking.shift_remove("budget_tokens"),
        };
        self.warnings.add(format!("thinking of the type {asked} was sent as {sent}"));
    }

    fn forced_tool(&mut self, request: &mut Object) {
        let has_budget = request.get("thinking").is_some_and(|thinking| thinking["type"] == "enabled");
        let is_refused =
            self.model.forced_tool == Some(false) || has_budget && self.dialect == Dialect::Messages;
        match request.get_mut("tool_choice").filter(|choice| is_refused && is_forced(choice)) {
            None => return,
            Some(Value::Object(choice)) if self.dialect == Dialect::Messages => {
                choice.shift_remove("name");
                choice.insert("type".to_owned(), "auto".into());
            }
            Some(choice) => *choice = "auto".into(),
        }
        self.warnings.add("tool_choice was sent as auto, since this model refuses a forced tool here");
    }

    fn sampling(&mut self, request: &mut Object) {
        let is_claude = self.dialect == Dialect::Messages;
        let is_thinking = request.get("thinking").is_some_and(|thinking| thinking["type"] != "disabled");
        let is_refused = match self.model.sampling {
            _ if is_claude && (is_thinking || self.api_version >= NO_SAMPLING_FROM) => true,
            Some(Sampling::None) => true,
            Some(Sampling::UntilReasoning) => self.effort_in(request) > Some(Effort::None),
            Some(Sampling::WithoutReasoning) => self.effort_in(request) != Some(Effort::None),
            Some(Sampling::Any | Sampling::One) | None => false,
        };
        if is_refused {
            return SAMPLING.iter().for_each(|name| self.remove(request, name, "this model refuses it here"));
        }
        let Some(temperature) = request.get_mut("temperature") else { return };
        if is_claude && temperature.as_f64() > Some(1.0) {
            *temperature = 1.into();
            self.warnings.add("temperature was lowered to 1, which is Anthropic's highest");
        }
        if self.model.sampling.map_or(is_claude, |sampling| sampling == Sampling::One) {
            self.remove(request, "top_p", "Anthropic's models take it or temperature");
        }
    }

    fn stop(&mut self, request: &mut Object) {
        if self.model.stop == Some(false) {
            self.remove(request, "stop", "this model refuses it");
        }
        let Some(Value::Array(sequences)) = request.get_mut("stop_sequences") else { return };
        let count = sequences.len();
        sequences.retain(|sequence| sequence.as_str().is_none_or(|text| !text.trim().is_empty()));
        if sequences.len() < count {
            self.warnings
                .add("a stop sequence was not sent, since Anthropic refuses one that is only white space");
        }
        if sequences.is_empty() {
            request.shift_remove("stop_sequences");
        }
    }

    fn service_tier(&mut self, request: &mut Object) {
        let Some(Value::String(tier)) = request.get_mut("service_tier") else { return };
        let is_accepted = match (self.dialect, &self.model.service_tiers) {
            (Dialect::Messages, _) => ["auto", "standard_only"].contains(&tier.as_str()),
            // A Claude model on this route is at another host, which has its own tiers.
            (_, Some(tiers)) if !tiers.iter().any(|tier| tier == "standard_only") => tiers.contains(tier),
            _ => tier != "standard_only",
        };
        let sent = match tier.as_str() {
            _ if is_accepted => return,
            "default" if self.dialect == Dialect::Messages => "standard_only",
            "standard_only" => "default",
            _ => return self.remove(request, "service_tier", "this model has no such tier"),
        };
        self.warnings.add(format!("service_tier was sent as {sent}"));
        *tier = sent.to_owned();
    }
}

/// Whether a `tool_choice`, in any dialect, makes the model call a tool.
pub fn is_forced(choice: &Value) -> bool {
    matches!(choice.as_str().or(choice["type"].as_str()), Some("required" | "any" | "tool" | "function"))
}

/// None if the limit on output leaves no room for both thinking and an answer.
pub fn thinking_budget(effort: Effort, limit: Option<u64>) -> Option<u64> {
    let budget = effort.budget().min(limit.map_or(u64::MAX, |limit| limit / 4 * 3));
    (budget >= MIN_THINKING_BUDGET).then_some(budget)
}
