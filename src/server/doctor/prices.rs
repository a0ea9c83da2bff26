//! Checks that the models in use have prices.

use std::collections::BTreeMap;

use super::finding::{Check, Finding};
use crate::proxy::{Route, Upstreams};
use crate::store::Store;
use crate::util::text::counted;
use crate::util::time::Time;

const PRICES: Check<'_> = Check("prices");
const DAYS: i64 = 7;
const MAX_FINDINGS: usize = 10;

/// A model is in use if an alias names it, or if it has answered a call lately. `store` is None if it cannot be read.
pub async fn check(Upstreams { providers, prices, .. }: &Upstreams, store: Option<&Store>) -> Vec<Finding> {
    let used = match store {
        // A database that has no tables yet has no calls.
        Some(store) => store.models_in_use(Time::now().plus_days(-DAYS)).await.unwrap_or_default(),
        None => Vec::new(),
    };
    let is_metered = |endpoint| Route::find(&http::Method::POST, endpoint).is_ok_and(Route::is_metered);
    // Each model's calls, and how many of them got a cost.
    let mut models = BTreeMap::from_iter(providers.alias_targets().map(|target| (target, (0, 0))));
    for row in used.iter().filter(|row| is_metered(&row.endpoint) && providers.named(&row.provider).is_some())
    {
        let (calls, priced) = models.entry((&row.provider, &row.model)).or_default();
        (*calls, *priced) = (*calls + row.call_count, *priced + row.priced_count);
    }
    // A reply may state its cost, or name a model that has a price.
    let unpriced = models
        .iter()
        .filter(|((provider, model), (_, priced))| *priced == 0 && !prices.has_price(provider, model));
    let mut unpriced = Vec::from_iter(
        unpriced.map(|((provider, model), (calls, _))| (format!("{provider}/{model}"), *calls)),
    );
    unpriced.sort_by_key(|(_, calls)| -calls);

    let mut findings = Vec::from_iter(unpriced.iter().take(MAX_FINDINGS).map(|(name, calls)| {
        let calls = if *calls > 0 { format!("its {} of the last {DAYS} days", counted(*calls, "call")) } else { "its calls".to_owned() };
        PRICES.warning(
            format!("{name} has no price, so costs and budgets leave out {calls}."),
            format!(
                "Add [prices.{}] to the file that --config names, with `input` and `output` in US dollars for a million tokens. Use 0 for a free model.",
                toml::Value::from(&**name)
            ),
        )
    }));
    match (models.len(), unpriced.len().saturating_sub(MAX_FINDINGS)) {
        _ if store.is_none() => {
            findings.push(PRICES.skipped("The models of recent calls need a working database."))
        }
        (0, _) => findings.push(
            PRICES.skipped(format!("No alias names a model, and no call of the last {DAYS} days was found.")),
        ),
        (count, _) if unpriced.is_empty() => {
            findings.push(PRICES.ok(format!("Every model in use has a price ({}).", counted(count, "model"))))
        }
        (_, 0) => {}
        (_, more) => findings.push(PRICES.warning(
            format!("Other models with no price: {more}."),
            "Add these prices, and run doctor again.",
        )),
    }
    findings
}
