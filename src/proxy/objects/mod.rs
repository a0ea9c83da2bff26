//! Objects that a provider keeps, such as stored responses and files. A request that names one goes to the provider that
//! made it. With `isolate_projects`, it is refused if another project made it.

mod listing;
pub mod owners;

use http::Method;

use super::attempt::{Attempt, Outbound};
use super::prepared::Prepared;
use super::recording::Recording;
use super::route::{JobKind, RouteKind};
use super::{Proxy, Upstreams, headers};
use crate::domain::call::{CreatedObjects, ObjectOwner};
use crate::provider::Target;
use crate::util::error::{Error, Result};
use crate::util::text::quoted;
use crate::wire::dialect::Dialect;
use crate::wire::json::Raw;
use crate::wire::object_ids::{CreatedIds, MAX_IDS};

impl Proxy {
    /// Leaves only the targets at the provider that has the objects. Returns whether any of them is known.
    pub(super) async fn follow_objects<'a>(
        &self,
        upstreams: &'a Upstreams,
        recording: &mut Recording,
        outbound: &Outbound<'_>,
        model: Option<&'a str>,
        ids: &[String],
        targets: &mut Vec<Target<'a>>,
    ) -> Result<bool> {
        let providers = &upstreams.providers;
        let hashes = Vec::from_iter(ids.iter().map(|id| ObjectOwner::hash(id)));
        recording.objects.get_or_insert_default().named.clone_from(&hashes);
        let is_default = headers::text(&outbound.head.headers, headers::PROVIDER).is_none()
            && model.is_none_or(|model| !providers.names_provider(model));
        let has_choice =
            is_default || targets.iter().any(|target| target.provider_name() != targets[0].provider_name());
        if !(has_choice || providers.isolates_projects || recording.route.job == Some(JobKind::Batch)) {
            return Ok(false);
        }
        if ids.len() > MAX_IDS && providers.isolates_projects {
            return Err(Error::invalid(format!(
                "A request may name at most {MAX_IDS} files and other stored objects."
            )));
        }
        let owners = match self.owners.find(&hashes, providers.isolates_projects).await {
            Err(error) if providers.isolates_projects => return Err(error),
            result => result.unwrap_or_default(),
        };
        let project = ObjectOwner::hash(&recording.call.project);
        let mut known = ids.iter().zip(owners).filter_map(|(id, owner)| {
            let owner = owner?;
            Some((
                id,
                owner,
                providers.all().find(|provider| ObjectOwner::hash(&provider.name) == owner.provider)?,
            ))
        });
        if let Some((id, ..)) =
            known.clone().find(|(_, owner, provider)| provider.isolates_projects && owner.project != project)
        {
            return Err(Error::not_found(
                "not_found",
                format!("This project has no object with the ID {}.", quoted(id)),
            ));
        }
        let Some((_, owner, provider)) = known.next() else { return Ok(false) };
        let is_allowed = |model: &str| {
            recording
                .caller
                .key
                .as_ref()
                .is_none_or(|key| key.limits.allows_model(&format!("{}/{model}", provider.name)))
        };
        if targets.iter().any(|target| target.provider_name() == provider.name) {
            targets.retain(|target| target.provider_name() == provider.name);
        } else if is_default && model.is_none_or(is_allowed) {
            let requirements = recording.route.requirements(outbound.vendor);
            if let Ok(at_owner) = providers.route(model, Some(&provider.name), requirements) {
                *targets = at_owner;
                // Any other key is meant for the default provider.
                let is_same_key = owner.key_hash.is_some() && owner.key_hash == outbound.provider_keys.hash();
                targets.iter_mut().for_each(|target| target.gets_caller_key = is_same_key);
            }
        }
        Ok(true)
    }
}

/// A provider may be able to read what the gateway cannot, and find another project's object in it.
pub fn unreadable_body() -> Error {
    let message =
        "With `isolate_projects`, a request's body must be valid JSON in UTF-8, or a multipart form.";
    Error::bad_request("invalid_json", message)
}

impl Recording {
    /// Prepares to read the IDs in a model's reply, if the request may make objects.
    pub(super) fn expect_objects(&mut self, attempt: &Attempt<'_>, prepared: &Prepared<'_>) {
        if !self.upstreams.providers.tracks_objects() {
            return;
        }
        let store = prepared.fields().and_then(|fields| {
            let given = || fields.get("store").map(Raw::is_true);
            fields.new_value("store").map(|value| value == "true").or_else(given)
        });
        let is_stored = match self.route.kind {
            _ if attempt.translator.is_some() => false,
            RouteKind::Generate(Dialect::Responses) => store != Some(false),
            RouteKind::Generate(Dialect::Chat) => store == Some(true),
            RouteKind::Generate(Dialect::Messages) => prepared.member("thread").is_some(),
            _ => false,
        };
        let runs_code = || prepared.member("tools").is_some_and(|tools| tools.text.contains("\"code_"));
        self.expect_ids(attempt, (is_stored || runs_code()).then_some(is_stored));
    }

    /// The same for a route that names no model. `is_known` says whether the object in its path has an owner.
    pub(super) fn expect_objects_on_route(&mut self, attempt: &Attempt<'_>, is_known: bool) {
        let (head, path) = (attempt.outbound.head, attempt.outbound.head.uri.path());
        let creates = head.method == Method::POST
            && (self.route.is_collection() || path.starts_with("/v1/videos/") || path == "/v1/threads/runs");
        // These replies name the files that a batch or an upload has made.
        let has_files = is_known
            && (self.route.job == Some(JobKind::Batch) || self.route.template.ends_with("/complete"));
        let is_read = self.upstreams.providers.tracks_objects() && (creates || has_files);
        self.expect_ids(attempt, is_read.then_some(creates));
    }

    /// `is_stored` is None if the reply makes nothing.
    fn expect_ids(&mut self, attempt: &Attempt<'_>, is_stored: Option<bool>) {
        self.reply_info.created = is_stored.map(|is_stored| CreatedIds::new(is_stored).into());
        if is_stored.is_some() {
            let has_callers_key = attempt.gets_caller_key && !attempt.provider.has_key();
            self.objects.get_or_insert_default().key_hash =
                attempt.outbound.provider_keys.hash().filter(|_| has_callers_key);
        }
    }

    /// Tells this replica of the objects that the reply has made so far. The journal tells the others when the call ends.
    pub(super) fn announce_objects(&mut self) {
        let (Some(created), Some(objects)) = (&self.reply_info.created, &mut self.objects) else { return };
        let new = created.ids[std::mem::replace(&mut objects.announced, created.ids.len())..].iter();
        for id in
            new.map(|id| ObjectOwner::hash(id)).filter(|id| !objects.named.contains(id) && !self.call.cached)
        {
            self.proxy.owners.insert(id, ObjectOwner::of(&self.call, objects.key_hash));
            let (key_hash, expires) =
                (objects.key_hash, self.route.kind == RouteKind::Generate(Dialect::Responses));
            let created = self
                .call
                .created_objects
                .get_or_insert_with(|| CreatedObjects { ids: Vec::new(), key_hash, expires }.into());
            created.ids.push(id);
        }
    }
}
