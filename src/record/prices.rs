//! What a call cost, from the prices in the config.

use std::collections::BTreeMap;

use crate::call::Call;
use crate::config::{Price, Rate};

pub struct Prices(pub BTreeMap<String, Price>);

impl Prices {
    /// In billionths of a dollar. A price for `provider/model` beats one for `model`.
    pub fn cost(&self, call: &Call) -> Option<i64> {
        let (usage, provider, model) =
            (call.usage.filter(|_| !self.0.is_empty())?, call.provider.as_ref()?, call.model.as_ref()?);
        let price = self.0.get(&format!("{provider}/{model}")).or_else(|| self.0.get(model))?;
        let plain_input = usage.input.saturating_sub(usage.cached_input).saturating_sub(usage.cache_write);
        let charges = [
            (plain_input, price.input),
            (usage.cached_input, price.cached_input.unwrap_or(price.input)),
            (usage.cache_write, price.cache_write.unwrap_or(price.input)),
            (usage.output, price.output.or((usage.output == 0).then_some(Rate(0)))?),
        ];
        let trillionths: u128 =
            charges.into_iter().map(|(tokens, Rate(rate))| u128::from(tokens) * u128::from(rate)).sum();
        i64::try_from((trillionths + 500) / 1000).ok()
    }
}
