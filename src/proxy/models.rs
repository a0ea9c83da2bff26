//! `/v1/models`: the aliases and every provider's models, without those that the key may not use.

use std::time::Duration;

use axum::body::Body;
use futures_util::future::join_all;
use http::Response;
use percent_encoding::percent_decode_str;
use serde_json::{Value, json};

use super::attempt::{Attempt, Outbound};
use super::passthrough::Upload;
use super::recording::Recording;
use super::relay::Reply;
use super::{Proxy, headers};
use crate::auth::ProviderKeys;
use crate::net::client::{Payload, Reuse};
use crate::provider::Provider;
use crate::util::error::Result;
use crate::wire::dialect::Vendor;
use crate::wire::json::parse_tree;

/// Claude Code waits three seconds for the list.
const TIMEOUT: Duration = Duration::from_millis(2500);

impl Proxy {
    /// With one provider, no aliases and no limit on the key, the provider's own answer is passed on as it is.
    pub(super) async fn list_models(
        &self,
        recording: &mut Recording,
        outbound: &Outbound<'_>,
        body: Upload,
    ) -> Result<Reply> {
        let (upstreams, key, vendor) =
            (recording.upstreams.clone(), recording.caller.key.clone(), outbound.vendor);
        let (providers, chosen) =
            (&upstreams.providers, headers::text(&outbound.head.headers, headers::PROVIDER));
        let is_allowed = |model: &str| key.as_ref().is_none_or(|key| key.limits.allows_model(model));
        let aliases = Vec::from_iter(providers.aliases_for(vendor).filter(|alias| is_allowed(alias)));
        let default = providers.default_for(chosen.as_deref(), vendor)?;
        if let Some(name) = outbound.head.uri.path().trim_end_matches('/').strip_prefix("/v1/models/") {
            let name = percent_decode_str(name).decode_utf8_lossy();
            // The list has these names, and no provider would know them.
            if providers.names_provider(&name) && is_allowed(&name) || !default.serves(vendor) {
                return Ok(Reply::json(&entry(vendor, &name, "promptgate", &Value::Null)));
            }
            return self.pass_through(recording, outbound, body).await;
        }
        // Anthropic's list has pages. Only the default provider's go on after the first.
        let is_first_page = !outbound.head.uri.query().is_some_and(|query| query.contains("_id="));
        let others =
            providers.all().filter(|other| other.name != default.name && chosen.is_none() && is_first_page);
        let sources = Vec::from_iter([default].into_iter().chain(others));
        let mut models = Vec::from_iter(
            aliases
                .iter()
                .filter(|_| is_first_page)
                .map(|alias| entry(vendor, alias, "promptgate", &Value::Null)),
        );
        let is_limited = key.as_ref().is_some_and(|key| key.limits.models.is_some());
        if sources.len() == 1 && models.is_empty() && !is_limited && default.serves(vendor) {
            return self.pass_through(recording, outbound, body).await;
        }
        recording.count_against_limits()?;
        let timeout = if sources.len() == 1 { self.timeouts.idle_seconds.0 } else { TIMEOUT };
        let fetch = |provider| {
            tokio::time::timeout(timeout, self.fetch_models(recording, outbound, provider, default))
        };
        let lists = join_all(sources.iter().copied().map(fetch)).await;
        let mut reply = json!({"object": "list", "data": [], "has_more": false});
        for (provider, list) in sources.into_iter().zip(lists) {
            let Ok(Some(mut list)) = list else {
                headers::warn(
                    &mut recording.reply_headers,
                    [format!("the models of the provider {} could not be listed", provider.name)],
                );
                continue;
            };
            let is_default = provider.name == default.name;
            for model in list["data"].as_array().into_iter().flatten() {
                let Some(id) = model["id"].as_str() else { continue };
                let name = if is_default { id.to_owned() } else { format!("{}/{id}", provider.name) };
                if is_allowed(&name) && !aliases.contains(&&*name) {
                    let is_unchanged = is_default && provider.serves(vendor);
                    models.push(if is_unchanged {
                        model.clone()
                    } else {
                        entry(vendor, &name, &provider.name, model)
                    });
                }
            }
            if is_default && provider.serves(vendor) {
                reply = list.take();
            }
        }
        recording.set_target(&default.name, None);
        reply["data"] = models.into();
        Ok(Reply::json(&reply))
    }

    /// Only the default provider gets the caller's key and query.
    async fn fetch_models(
        &self,
        recording: &Recording,
        outbound: &Outbound<'_>,
        provider: &Provider,
        default: &Provider,
    ) -> Option<Value> {
        let (mut head, is_default) = (outbound.head.clone(), provider.name == default.name);
        let mut vendor = outbound.vendor;
        if !(is_default && provider.serves(vendor)) {
            vendor = provider.vendor();
            head.uri = http::Uri::from_static(if vendor == Vendor::Anthropic {
                "/v1/models?limit=1000"
            } else {
                "/v1/models"
            });
            headers::remove_vendor_headers(&mut head.headers, vendor);
        }
        let provider_keys = match vendor == outbound.vendor {
            true => outbound.provider_keys.clone(),
            false if outbound.provider_keys.has_anthropics() && vendor != Vendor::Anthropic => {
                ProviderKeys(Vec::new())
            }
            false => {
                ProviderKeys(Vec::from_iter(outbound.provider_keys.in_header(provider.key_header(vendor))))
            }
        };
        let outbound = Outbound { head: &head, vendor, provider_keys };
        let request = Attempt::new(&outbound, provider, is_default)
            .request(recording, Payload::from_pieces(&[]))
            .ok()?;
        let mut response: Response<Body> =
            provider.send(request, Reuse::Fresh, || ()).await.ok()?.map(Body::new);
        let list = parse_tree(&self.read_whole(&mut response).await.ok()?).ok()?.0;
        // Some servers leave out the object around the list.
        let list = if list.is_array() { json!({"object": "list", "data": list}) } else { list };
        (response.status().is_success() && list["data"].is_array()).then_some(list)
    }
}

/// `listed` is the provider's own entry, in either vendor's form.
fn entry(vendor: Vendor, name: &str, owner: &str, listed: &Value) -> Value {
    let or = |member: &str, default: Value| listed.get(member).cloned().unwrap_or(default);
    match vendor {
        Vendor::Anthropic => json!({
            "id": name, "type": "model", "display_name": or("display_name", name.into()),
            "created_at": or("created_at", "1970-01-01T00:00:00Z".into()),
        }),
        _ => json!({"id": name, "object": "model", "created": or("created", 0.into()), "owned_by": owner}),
    }
}
