//! Applies a key's limits to one call. If the gateway cannot tell what a limited key's request will use or cost,
//! it refuses the request.

use http::header::{HeaderName, RETRY_AFTER};
use http::{Method, StatusCode};

use super::ambiguity::refuse_ambiguous;
use super::other_models::other_models;
use crate::config::Preset;
use crate::domain::key::KeyLimits;
use crate::provider::Target;
use crate::proxy::attempt::Outbound;
use crate::proxy::prepared::Prepared;
use crate::proxy::recording::Recording;
use crate::proxy::{headers, retry};
use crate::util::error::{Error, Result};
use crate::util::text::quoted;
use crate::wire::units::Unit;
use crate::wire::usage::estimate_tokens;

impl Recording {
    /// Runs before routing, so that a refusal does not depend on the providers.
    pub(in crate::proxy) fn check_model(
        &self,
        outbound: &Outbound<'_>,
        prepared: &Prepared<'_>,
    ) -> Result<()> {
        let Some(limits) = self.limits() else { return Ok(()) };
        refuse_ambiguous(prepared, &outbound.head.headers, limits)?;
        // The header could otherwise send an allowed model name to any provider.
        let model = prepared.model.as_deref().unwrap_or_default();
        let chosen = headers::text(&outbound.head.headers, headers::PROVIDER)
            .filter(|_| !self.upstreams.providers.names_provider(model));
        let asked = chosen.map(|name| format!("{name}/")).unwrap_or_default() + model;
        if limits.allows_model(&asked) { Ok(()) } else { Err(model_not_allowed(limits, &quoted(&asked))) }
    }

    /// Checks the request's other models, and that each target's cost can be known.
    pub(in crate::proxy) fn check_request(
        &self,
        prepared: &Prepared<'_>,
        targets: &[Target<'_>],
    ) -> Result<()> {
        let Some(limits) = self.limits() else { return Ok(()) };
        if limits.counts_usage() && !self.call.stream && prepared.is_background() {
            return Err(Error::forbidden(
                "The gateway cannot see the tokens of a background call that is not streamed, so a key with a budget or a token limit cannot make one.",
            ));
        }
        let needs_price = limits.require_price && self.route.is_metered();
        let others =
            if limits.models.is_some() || needs_price { other_models(prepared) } else { Default::default() };
        if let Some(field) = others.unnamed_in {
            return Err(match limits.models {
                Some(_) => model_not_allowed(limits, &format!("that the provider chooses for {field}")),
                None => price_unknown(format!(
                    "With {field}, the provider chooses a model, so its price is not known."
                )),
            });
        }
        // Gemini's clients repeat the model in the body, with this prefix.
        let prefix = if self.route.has_model_in_path() { "models/" } else { "" };
        let named = others.named.iter().map(|other| other.strip_prefix(prefix).unwrap_or(other));
        for target in targets {
            let (provider, model) = (target.provider_name(), target.model.unwrap_or_default());
            let is_allowed = |model: &str| {
                limits.allows_model(model) || limits.allows_model(&format!("{provider}/{model}"))
            };
            if let Some(other) = named.clone().find(|other| !is_allowed(other)) {
                return Err(model_not_allowed(limits, &quoted(other)));
            }
            let mut models = named.clone().chain([model]).filter(|_| needs_price);
            if let Some(unpriced) = models.find(|model| !self.upstreams.prices.has_price(provider, model)) {
                let name = quoted(&format!("{provider}/{unpriced}"));
                return Err(price_unknown(format!(
                    "The model {name} has no price. An admin can add one under [prices]."
                )));
            }
            if (limits.has_budget() || needs_price)
                && let Some(advice) = self.why_unmeasured(prepared, target)
            {
                return Err(price_unknown(format!("The reply would not say how much was used. {advice}")));
            }
        }
        Ok(())
    }

    /// Speech and transcripts come in some formats that have no usage.
    fn why_unmeasured(&self, prepared: &Prepared<'_>, target: &Target<'_>) -> Option<&'static str> {
        let (provider, model) = (target.provider_name(), target.model?);
        let (prices, route) = (&self.upstreams.prices, self.route.template.strip_prefix("/v1/audio/")?);
        if !prices.has_price(provider, model) {
            return None;
        }
        if route == "speech" {
            let is_measured = prices.has_rate(provider, model, Unit::Characters)
                || prepared.text("stream_format").is_some_and(|format| format == "sse");
            return (!is_measured).then_some("Set `stream_format` to sse.");
        }
        let json_has_usage = route == "transcriptions" && target.provider?.preset != Some(Preset::Groq);
        match &*prepared.text("response_format").unwrap_or("json".into()) {
            "verbose_json" => None,
            "json" | "diarized_json" if json_has_usage => None,
            _ if json_has_usage => Some("Set `response_format` to json."),
            _ => Some("Set `response_format` to verbose_json."),
        }
    }

    /// For a route whose body is streamed through unread.
    pub(in crate::proxy) fn check_upload(&self, outbound: &Outbound<'_>) -> Result<()> {
        match self.limits() {
            Some(limits) if outbound.head.method == Method::POST && self.route.starts_unseen_work => {
                let message = "The gateway cannot see in advance the models or the cost of a batch, or of other work that \
                               the provider does by itself. So a key with `models`, `require_price`, a budget or a token \
                               limit cannot start any.";
                Err(if limits.require_price {
                    price_unknown(message.to_owned())
                } else {
                    Error::forbidden(message)
                })
            }
            _ => Ok(()),
        }
    }

    /// Checks the key's rates and budgets.
    pub(in crate::proxy) fn count_against_limits(&mut self) -> Result<()> {
        // The gateway's own admin key has no limits.
        let Some(key) = self.caller.key.as_ref().filter(|key| !key.id.is_nil()) else { return Ok(()) };
        let estimate = self.route.is_metered().then(|| estimate_tokens(self.input_bytes));
        let Err(exceeded) = self.proxy.limiter.check_and_count(key, estimate) else {
            self.counted_against = estimate.map(|estimate| (key.id, estimate));
            self.call.key_id = Some(key.id);
            return Ok(());
        };
        match exceeded.wait.map(|wait| wait.as_millis() as u64 + 1) {
            Some(wait) => {
                self.reply_headers.insert(HeaderName::from_static("retry-after-ms"), wait.into());
                self.reply_headers.insert(RETRY_AFTER, wait.div_ceil(1000).into())
            }
            None => self.reply_headers.insert(retry::SHOULD_RETRY, retry::NO),
        }
        Err(exceeded.error)
    }

    /// None unless the key has a limit that depends on what a request says.
    fn limits(&self) -> Option<&KeyLimits> {
        let limits = &self.caller.key.as_ref()?.limits;
        (limits.models.is_some() || limits.require_price || limits.counts_usage()).then_some(limits)
    }
}

fn model_not_allowed(limits: &KeyLimits, model: &str) -> Error {
    let allowed = Vec::from_iter(limits.models.iter().flatten().map(|glob| glob.as_str()));
    let message = format!("This key may not use the model {model}. It may use: {}.", allowed.join(", "));
    Error::new(StatusCode::FORBIDDEN, "model_not_allowed", message)
}

fn price_unknown(cause: String) -> Error {
    Error::new(
        StatusCode::FORBIDDEN,
        "price_unknown",
        format!("This key may make only calls whose cost is known. {cause}"),
    )
}
