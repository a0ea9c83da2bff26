//! What a call cost: by the config's prices, by the provider's own word, or by the price list.

use std::collections::BTreeMap;
use std::time::{Duration, UNIX_EPOCH};

use anyhow::Context;
use dashmap::DashSet;
use genai_prices::{Calculator, ErrorKind, PriceRequest, UsageKey};

use crate::call::Call;
use crate::config::{Config, Preset, Price, Rate};
use crate::wire::reply::Observed;
use crate::wire::usage::Usage;

/// Clients choose model names, so only so many are remembered.
const MAX_UNLISTED: usize = 2000;

pub struct Prices {
    own: BTreeMap<String, Price>,
    /// None for the list that is built in.
    from_file: Option<Calculator>,
    presets: BTreeMap<String, Option<Preset>>,
    /// `provider/model`s that the list lacks. Finding that out means trying every pattern in it.
    unlisted: DashSet<String>,
}

impl Prices {
    pub fn new(config: &Config) -> anyhow::Result<Self> {
        let read = |path: &std::path::Path| {
            let list = crate::files::read_text(path).map_err(anyhow::Error::from);
            list.and_then(|text| Ok(Calculator::from_json(text)?))
                .with_context(|| format!("cannot use the price file {}", path.display()))
        };
        Ok(Self {
            own: config.prices.clone(),
            from_file: config.price_file.as_deref().map(read).transpose()?,
            presets: config
                .providers
                .iter()
                .map(|(name, provider)| (name.clone(), provider.preset))
                .collect(),
            unlisted: DashSet::new(),
        })
    }

    /// The first use of the built-in list takes tens of milliseconds, which no call should have to wait for.
    pub fn list(&self) -> &Calculator {
        self.from_file.as_ref().unwrap_or_else(|| Calculator::bundled())
    }

    /// In billionths of a dollar.
    pub fn cost(&self, call: &Call, observed: &Observed) -> Option<i64> {
        let (usage, provider, model) = (call.usage?, call.provider.as_ref()?, call.model.as_deref()?);
        if let Some(price) = self.own.get(&format!("{provider}/{model}")).or_else(|| self.own.get(model)) {
            return by_price(price, usage, observed.reported.written_for_an_hour.unwrap_or(0));
        }
        let preset = *self.presets.get(provider)?;
        let stated = observed.reported.cost.filter(|_| preset == Some(Preset::OpenRouter));
        // An Azure deployment can have any name, and only the reply says which model it is.
        let mut models = observed.model.as_deref().into_iter().chain([model]);
        let dollars =
            stated.or_else(|| models.find_map(|model| self.by_list(call, observed, preset, model)))?;
        Some((dollars * 1e9).round() as i64).filter(|cost| (0..1 << 50).contains(cost))
    }

    fn by_list(&self, call: &Call, observed: &Observed, preset: Option<Preset>, model: &str) -> Option<f64> {
        let list_name = preset.map(|preset| preset.facts().price_list);
        let name = format!("{}/{model}", list_name.unwrap_or_default());
        if list_name == Some("") || self.unlisted.contains(&name) {
            return None;
        }
        let (usage, reported) = (call.usage?, &observed.reported);
        let cached = usage.cached_input.min(usage.input);
        let written = usage.cache_write.min(usage.input - cached);
        let counts = [
            (UsageKey::INPUT_TOKENS, usage.input),
            (UsageKey::CACHE_READ_TOKENS, cached),
            (UsageKey::CACHE_WRITE_TOKENS, written),
            (UsageKey::CACHE_WRITE_1H_TOKENS, reported.written_for_an_hour.unwrap_or(0).min(written)),
            (UsageKey::OUTPUT_TOKENS, usage.output),
            (UsageKey::OUTPUT_REASONING_TOKENS, usage.reasoning.min(usage.output)),
            (UsageKey::WEB_SEARCHES, reported.web_searches.unwrap_or(0)),
        ];
        let counts = counts
            .into_iter()
            .filter(|(_, count)| *count > 0)
            .map(|(key, count)| (key, f64::from(count)))
            .collect();
        let time = UNIX_EPOCH + Duration::from_millis(call.started_at().0.unsigned_abs());
        let mut request = PriceRequest::new(model, &counts).with_timestamp(time);
        request.provider_id = list_name;
        request.price_context.extend(observed.service_tier.as_deref().map(|tier| ("service_tier", tier)));
        let error = match self.list().calculate(&request) {
            Ok(price) => return Some(price.total_price),
            Err(error) => error,
        };
        if matches!(error.kind(), ErrorKind::ModelNotFound | ErrorKind::ProviderNotFound) {
            if self.unlisted.len() >= MAX_UNLISTED {
                self.unlisted.clear();
            }
            self.unlisted.insert(name);
        }
        None
    }
}

/// Each token is in one class alone. Reasoning is part of the output.
fn by_price(price: &Price, usage: Usage, written_for_an_hour: u32) -> Option<i64> {
    let plain_input = usage.input.saturating_sub(usage.cached_input).saturating_sub(usage.cache_write);
    let (long, write) =
        (written_for_an_hour.min(usage.cache_write), price.cache_write.unwrap_or(price.input));
    let charges = [
        (plain_input, price.input),
        (usage.cached_input, price.cached_input.unwrap_or(price.input)),
        (usage.cache_write - long, write),
        (long, price.cache_write_1h.unwrap_or(write)),
        (usage.output, price.output.or((usage.output == 0).then_some(Rate(0)))?),
    ];
    let trillionths: u128 =
        charges.into_iter().map(|(tokens, Rate(rate))| u128::from(tokens) * u128::from(rate)).sum();
    i64::try_from((trillionths + 500) / 1000).ok()
}
