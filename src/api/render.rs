//! A version as the proxy would send it: `resolve` and `compile`.

use axum::Json;
use axum::response::{IntoResponse, Response};
use http::header::{CACHE_CONTROL, CONTENT_TYPE, ETAG, IF_NONE_MATCH};
use http::{HeaderMap, StatusCode};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use utoipa::{IntoParams, ToSchema};
use uuid::Uuid;

use super::extract::{Body, Flag, Nothing, Path, Query, VersionNumber};
use super::{Services, State};
use crate::access::Caller;
use crate::error::{Error, Result};
use crate::prompt::{Config, Content, Hash, Label, Name, PromptType, Resolver, Selector, Variables};
use crate::proxy::Person;
use crate::wire::json::Reader;

#[derive(Serialize, ToSchema)]
pub struct RenderedView {
    id: Uuid,
    name: Name,
    prompt_type: PromptType,
    version: u32,
    version_id: Uuid,
    #[schema(value_type = Content)]
    content: Box<RawValue>,
    /// The version's own, whatever its references hold today.
    content_hash: Hash,
    config: Config,
    labels: Vec<Label>,
    /// Every variable and placeholder, those of nested prompts too.
    variables: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    missing_variables: Option<Vec<String>>,
    warnings: Vec<String>,
}

struct Wanted<'a> {
    person: Person,
    key: &'a str,
    selector: Selector,
    fallback_to_latest: bool,
}

pub fn selector(label: Option<Label>, version: Option<VersionNumber>) -> Selector {
    version.map(|number| Selector::Version(number.0)).or(label.map(Selector::Label)).unwrap_or_default()
}

fn render(
    services: &Services,
    caller: &Caller,
    wanted: &Wanted<'_>,
    variables: Option<&Variables<'_>>,
) -> Result<RenderedView> {
    let catalog = services.registry.snapshot();
    let run = |variables| {
        let mut resolver = Resolver::new(
            &catalog,
            &services.registry.rules,
            &caller.sight,
            variables,
            wanted.fallback_to_latest,
        )
        .steered(wanted.person.steering());
        let used = resolver.locate(wanted.key, &wanted.selector)?;
        let rendered = resolver.render(&used)?;
        Result::<_>::Ok((used, rendered, resolver.finish()))
    };
    // With no values, every variable is reported as missing, which makes the list of them.
    let (used, unfilled, expansion) = run(None)?;
    let (rendered, missing_variables) = match variables {
        Some(_) => run(variables)
            .map(|(_, rendered, expansion)| (rendered, Some(Vec::from_iter(expansion.missing))))?,
        None => (unfilled, None),
    };
    let (prompt, version) = (&used.prompt, &used.version);
    Ok(RenderedView {
        id: prompt.id,
        name: prompt.name.clone(),
        prompt_type: prompt.prompt_type,
        version: version.number,
        version_id: version.id,
        content: RawValue::from_string(rendered.to_json()).map_err(Error::internal)?,
        content_hash: version.content_hash,
        config: version.config.clone(),
        labels: prompt.labels_of(version.number),
        warnings: expansion.warnings(),
        variables: Vec::from_iter(expansion.missing),
        missing_variables,
    })
}

#[derive(Default, Deserialize, IntoParams)]
#[serde(default, deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct Choice {
    label: Option<Label>,
    version: Option<VersionNumber>,
    fallback_to_latest: Flag,
}

/// Gives a version with its references resolved and its variables left as they are.
#[utoipa::path(get, path = "/prompts/{prompt}/resolve", params(Choice), responses((status = 200, body = RenderedView), (status = 304, description = "If-None-Match has its ETag")))]
pub async fn resolve_prompt(
    services: State,
    caller: Caller,
    Path(key): Path<String>,
    Query(choice): Query<Choice>,
    headers: HeaderMap,
) -> Result<Response> {
    let wanted = Wanted {
        person: Person::of(&headers),
        key: &key,
        selector: selector(choice.label, choice.version),
        fallback_to_latest: choice.fallback_to_latest.0,
    };
    let json = serde_json::to_string(&render(&services, &caller, &wanted, None)?).map_err(Error::internal)?;
    // Of the whole reply, since a nested label may move while the version stays.
    let etag = format!("\"{}\"", Hash::of(&json));
    let mut known = headers
        .get_all(IF_NONE_MATCH)
        .into_iter()
        .flat_map(|value| value.to_str().unwrap_or_default().split(','));
    let is_fresh = known.any(|known| [etag.as_str(), "*"].contains(&known.trim().trim_start_matches("W/")));
    let caching = [(ETAG, etag.as_str()), (CACHE_CONTROL, "private, no-cache")];
    Ok(if is_fresh {
        (StatusCode::NOT_MODIFIED, caching).into_response()
    } else {
        (caching, [(CONTENT_TYPE, "application/json")], json).into_response()
    })
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Compile {
    label: Option<Label>,
    version: Option<VersionNumber>,
    fallback_to_latest: Option<bool>,
    #[schema(value_type = Option<Object>)]
    variables: Option<Box<RawValue>>,
}

/// Gives a version with its references resolved and its variables filled in.
#[utoipa::path(post, path = "/prompts/{prompt}/compile", request_body = Compile, responses((status = 200, body = RenderedView)))]
pub async fn compile_prompt(
    services: State,
    caller: Caller,
    _: Query<Nothing>,
    Path(key): Path<String>,
    headers: HeaderMap,
    Body(body): Body<Compile>,
) -> Result<Json<RenderedView>> {
    let mut variables = Variables::default();
    if let Some(json) = &body.variables {
        let object = Reader::document(json.get())
            .map_err(|error| Error::bad_request("invalid_json", format!("`variables` has {error}.")))?;
        variables.extend(object, "variables")?;
    }
    let wanted = Wanted {
        person: Person::of(&headers),
        key: &key,
        selector: selector(body.label, body.version),
        fallback_to_latest: body.fallback_to_latest.unwrap_or(false),
    };
    render(&services, &caller, &wanted, Some(&variables)).map(Json)
}
