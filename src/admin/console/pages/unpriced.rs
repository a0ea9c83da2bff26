//! The models that calls have used and that have no price, with the lines to add to the config.

use maud::{Markup, html};

use crate::admin::api::views::{Dimension, Usage};
use crate::admin::console::parts::format::{cell, count};
use crate::admin::console::parts::{card, code, table};
use crate::admin::console::request::ConsoleRequest;
use crate::domain::call::Outcome;
use crate::net::url_path::UrlPath;
use crate::proxy::Route;
use crate::util::error::Result;
use crate::util::time::Time;
use crate::wire::echo;

const MAX_MODELS: usize = 20;

struct Unpriced<'a> {
    name: String,
    endpoint: &'a str,
    calls: i64,
}

pub async fn card_since(request: &ConsoleRequest<'_>, from: Time) -> Result<Markup> {
    let route = UrlPath::to(&["usage"])
        .with("group_by", Some("provider,model,endpoint,outcome"))
        .with("from", Some(from));
    let (usage, upstreams): (Usage, _) =
        (request.get(route).await?, request.services().upstreams.load_full());
    let mut models = Vec::<Unpriced<'_>>::new();
    for group in usage.groups.iter().filter(|group| group.totals.priced_count == 0) {
        let values = [Dimension::Provider, Dimension::Model, Dimension::Endpoint, Dimension::Outcome];
        let [Some(provider), Some(model), Some(endpoint), outcome] =
            values.map(|dimension| group.text(dimension))
        else {
            continue;
        };
        let is_metered = Route::find(&http::Method::POST, endpoint).is_ok_and(Route::is_metered);
        if is_metered
            && outcome == Some(Outcome::Ok.name())
            && provider != echo::MODEL
            && !upstreams.prices.has_price(provider, model)
        {
            let name = format!("{provider}/{model}");
            match models.iter_mut().find(|other| other.name == name) {
                Some(known) => known.calls += group.totals.call_count,
                None => models.push(Unpriced { name, endpoint, calls: group.totals.call_count }),
            }
        }
    }
    models.truncate(MAX_MODELS);
    let (title, config) =
        ("Models with no price", Vec::from_iter(models.iter().map(config_table)).join("\n"));
    let rows = html! { @for model in &models { tr { td.mono { (model.name) } (cell(model.calls, count)) } } };
    let content = html! {
        p { "Calls to these models have no cost, so budgets do not count them." }
        (table(title, &["Model", ">Calls"], rows))
        p { "Add this to the config file, with the prices in US dollars. Then send the gateway SIGHUP." }
        (code("the prices", &config))
    };
    Ok(html! { @if !models.is_empty() { (card(title, content)) } })
}

fn config_table(model: &Unpriced<'_>) -> String {
    let settings = match model.endpoint {
        "/v1/audio/speech" => "characters = 0.0 # for a million",
        "/v1/audio/transcriptions" | "/v1/audio/translations" => "audio_hour = 0.0",
        endpoint if endpoint.starts_with("/v1/images/") => "image = 0.0 # for each",
        _ => "input = 0.0 # for a million tokens\noutput = 0.0",
    };
    // Clients choose model names. A JSON string is also a TOML string, so a name cannot add a setting.
    format!("[prices.{}]\n{settings}\n", serde_json::Value::from(&*model.name))
}
