//! Removes other projects' objects from a provider's list.

use axum::body::Body;
use http::Response;
use serde_json::Value;

use crate::domain::call::ObjectOwner;
use crate::proxy::Proxy;
use crate::proxy::attempt::{Attempt, Outbound};
use crate::proxy::errors::truncated_reply;
use crate::proxy::recording::Recording;
use crate::proxy::relay::Reply;
use crate::util::error::{Error, Result};
use crate::wire::dialect::Vendor;
use crate::wire::json::parse_tree;
use crate::wire::object_ids::MAX_IDS;

const MAX_PAGES: usize = 100;

impl Proxy {
    /// The SDKs stop at an empty page, so this reads on until a page has something for the project.
    pub(in crate::proxy) async fn own_objects_only(
        &self,
        recording: &mut Recording,
        attempt: Attempt<'_>,
        mut response: Response<Body>,
    ) -> Result<Response<Body>> {
        let project = ObjectOwner::hash(&recording.call.project);
        let id = |item: &Value| item["id"].as_str().unwrap_or_default().to_owned();
        for _ in 0..MAX_PAGES {
            if !response.status().is_success() {
                return Ok(response);
            }
            let mut list = parse_tree(&self.read_whole(&mut response).await?).unwrap_or_default().0;
            let items = list
                .get_mut("data")
                .and_then(Value::as_array_mut)
                .ok_or_else(|| truncated_reply("it is not a list"))?;
            let (last, mut owners) = (items.last().map(id), Vec::new());
            for chunk in items.chunks(MAX_IDS) {
                let hashes = Vec::from_iter(chunk.iter().map(|item| ObjectOwner::hash(&id(item))));
                owners.extend(self.owners.find(&hashes, true).await?);
            }
            let mut owners = owners.into_iter();
            // A batch's output has no owner until the batch's own project has seen its ID.
            items.retain(|item| {
                owners
                    .next()
                    .flatten()
                    .map_or(item["purpose"] != "batch_output", |owner| owner.project == project)
            });
            let ends = [("first_id", items.first().map(id)), ("last_id", items.last().map(id))];
            let Some(last) = last.filter(|_| ends[0].1.is_none() && list["has_more"] == true) else {
                for (name, id) in ends {
                    list.get_mut(name).into_iter().for_each(|end| *end = id.clone().into());
                }
                return Ok(Reply::json(&list).response);
            };
            let cursor = if attempt.provider.vendor() == Vendor::Anthropic { "after_id" } else { "after" };
            let (mut head, Outbound { vendor, provider_keys, .. }) =
                (attempt.outbound.head.clone(), attempt.outbound);
            let others = form_urlencoded::parse(head.uri.query().unwrap_or_default().as_bytes())
                .filter(|(name, _)| name != cursor);
            let query = form_urlencoded::Serializer::new(String::new())
                .extend_pairs(others)
                .append_pair(cursor, &last)
                .finish();
            head.uri = format!("{}?{query}", head.uri.path()).try_into().map_err(Error::internal)?;
            let outbound = Outbound { head: &head, vendor: *vendor, provider_keys: provider_keys.clone() };
            response = Attempt { outbound: &outbound, ..attempt }.send(recording, &[]).await?;
        }
        Err(Error::invalid(format!(
            "{MAX_PAGES} pages of this list have nothing of this project's. Set a higher `limit`."
        )))
    }
}
