//! A version as the proxy would send it: `resolve` and `compile`.

use axum::Json;
use axum::response::{IntoResponse, Response};
use http::header::{CACHE_CONTROL, CONTENT_TYPE, ETAG, IF_NONE_MATCH};
use http::{HeaderMap, StatusCode};
use serde::Deserialize;
use serde_json::value::RawValue;
use utoipa::IntoParams;

use super::extract::{Body, Flag, NoParams, Path, Query};
use super::services::{Services, State};
use super::views::{Compile, RenderedView, VersionNumber};
use crate::domain::key::Caller;
use crate::domain::prompt::{Hash, Label, Resolver, Selector, Variables};
use crate::proxy::EndUser;
use crate::util::error::{Error, Result};
use crate::wire::dialect::Dialect;
use crate::wire::json::{Raw, Reader};

struct RenderRequest<'a> {
    end_user: EndUser,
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
    request: &RenderRequest<'_>,
    variables: Option<&Variables<'_>>,
) -> Result<RenderedView> {
    let catalog = services.registry.catalog();
    let run = |variables, writes_jinja: bool| {
        let (rules, choice) = (&services.registry.rules, request.end_user.choice());
        let mut resolver =
            Resolver::new(&catalog, rules, &caller.access, variables, request.fallback_to_latest)
                .with_choice(choice);
        if writes_jinja {
            resolver = resolver.writing_jinja();
        }
        let selected = resolver.locate(request.key, &request.selector)?;
        let rendered = resolver.render(&selected)?;
        let (rendered, config) = (resolver.attach(rendered, Dialect::Chat)?, resolver.config(&selected)?);
        Result::<_>::Ok((selected, (rendered, config), resolver.finish()))
    };
    // Rendering with no values reports every variable as missing, which gives the list of variables.
    let (selected, unfilled, expansion) = run(None, false)?;
    let template_format = expansion.template_format();
    let ((rendered, config), missing_variables) = match variables {
        Some(_) => run(variables, false)
            .map(|(_, filled, expansion)| (filled, Some(Vec::from_iter(expansion.missing))))?,
        None if template_format.is_plain() => (unfilled, None),
        None => (run(None, true)?.1, None),
    };
    let (prompt, version) = (&selected.prompt, &selected.version);
    Ok(RenderedView {
        id: prompt.id,
        name: prompt.name.clone(),
        prompt_type: prompt.prompt_type,
        version: version.number,
        version_id: version.id,
        content: RawValue::from_string(rendered.to_json()).map_err(Error::internal)?,
        content_hash: version.content_hash,
        template_format,
        config: config.unwrap_or_else(|| version.config.clone()),
        labels: prompt.labels_of(version.number),
        warnings: expansion.warnings(),
        variables: Vec::from_iter(expansion.missing),
        missing_variables,
    })
}

#[derive(Default, Deserialize, IntoParams)]
#[serde(default, deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct ResolveQuery {
    label: Option<Label>,
    version: Option<VersionNumber>,
    fallback_to_latest: Flag,
}

/// Gives a version with its references resolved and its variables left as they are.
#[utoipa::path(get, path = "/prompts/{prompt}/resolve", params(ResolveQuery), responses((status = 200, body = RenderedView), (status = 304, description = "If-None-Match has its ETag")))]
pub async fn resolve_prompt(
    services: State,
    caller: Caller,
    Path(key): Path<String>,
    Query(query): Query<ResolveQuery>,
    headers: HeaderMap,
) -> Result<Response> {
    let request = RenderRequest {
        end_user: EndUser::of(&headers),
        key: &key,
        selector: selector(query.label, query.version),
        fallback_to_latest: query.fallback_to_latest.0,
    };
    let json =
        serde_json::to_string(&render(&services, &caller, &request, None)?).map_err(Error::internal)?;
    // The ETag covers the whole reply, because a nested label can move while the version stays the same.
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

/// Gives a version with its references resolved and its variables filled in.
#[utoipa::path(post, path = "/prompts/{prompt}/compile", request_body = Compile, responses((status = 200, body = RenderedView)))]
pub async fn compile_prompt(
    services: State,
    caller: Caller,
    _: Query<NoParams>,
    Path(key): Path<String>,
    headers: HeaderMap,
    Body(body): Body<Compile>,
) -> Result<Json<RenderedView>> {
    let mut variables = Variables::default();
    if let Some(json) = &body.variables {
        variables.extend(read(json, "variables")?, "variables")?;
    }
    if let Some(json) = &body.parts {
        variables.extend_with_parts(read(json, "parts")?, "parts")?;
    }
    let request = RenderRequest {
        end_user: EndUser::of(&headers),
        key: &key,
        selector: selector(body.label, body.version),
        fallback_to_latest: body.fallback_to_latest.unwrap_or(false),
    };
    render(&services, &caller, &request, Some(&variables)).map(Json)
}

fn read<'a>(json: &'a RawValue, field: &str) -> Result<Raw<'a>> {
    Reader::document(json.get())
        .map_err(|error| Error::bad_request("invalid_json", format!("`{field}` has {error}.")))
}
