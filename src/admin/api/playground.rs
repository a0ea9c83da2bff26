//! Running prompts to try them: one that is saved, one that is not, or several side by side.

use axum::Json;
use axum::extract::FromRequestParts;
use futures_util::future::join_all;
use http::HeaderMap;
use http::request::Parts;
use serde_json::value::to_raw_value;

use super::extract::{Body, NoParams, Path, Query};
use super::render::selector;
use super::services::Services;
use super::views::{Compared, Comparison, Variant, VariantResult};
use crate::auth::ProviderKeys;
use crate::domain::key::Caller;
use crate::domain::prompt::{Content, PromptConfig, Resolver, SelectedVersion, Version};
use crate::proxy::{EndUser, PlaygroundResult, PlaygroundRun};
use crate::util::error::{Error, Result};

const MAX_VARIANTS: usize = 10;

pub struct Runner {
    pub(super) services: Services,
    pub(super) caller: Caller,
    provider_keys: ProviderKeys,
    headers: HeaderMap,
}

impl FromRequestParts<Services> for Runner {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, state: &Services) -> Result<Self> {
        Query::<NoParams>::from_request_parts(parts, state).await?;
        Ok(Self {
            services: state.clone(),
            caller: Caller::from_request_parts(parts, state).await?,
            provider_keys: parts.extensions.remove().unwrap_or_default(),
            headers: parts.headers.clone(),
        })
    }
}

impl Runner {
    pub(super) async fn run(&self, mut variant: Variant) -> Result<PlaygroundResult> {
        let (version, warnings) = self.version(&mut variant)?;
        let trial = PlaygroundRun {
            version,
            fallback_to_latest: variant.fallback_to_latest == Some(true),
            model: variant.model,
            variables: variant.variables.as_ref().map(to_raw_value).transpose().map_err(Error::internal)?,
            parts: variant.parts,
            messages: variant.messages.as_ref().map(to_raw_value).transpose().map_err(Error::internal)?,
        };
        let mut result = self
            .services
            .proxy
            .run_in_playground(&self.caller, &self.provider_keys, &self.headers, trial)
            .await?;
        result.warnings.extend(warnings);
        Ok(result)
    }

    /// Returns the version to run, and any warnings from selecting it.
    fn version(&self, variant: &mut Variant) -> Result<(SelectedVersion, Vec<String>)> {
        let (registry, access) = (&self.services.registry, &self.caller.access);
        let (catalog, config) = (registry.catalog(), variant.config.take().unwrap_or_default());
        let has_selector = variant.label.is_some() || variant.version.is_some();
        match (variant.content.take(), &variant.prompt) {
            (None, Some(key)) if variant.template_format.is_none() => {
                let fallback = variant.fallback_to_latest.unwrap_or(false);
                let end_user = EndUser::of(&self.headers);
                let mut resolver = Resolver::new(&catalog, &registry.rules, access, None, fallback)
                    .with_choice(end_user.choice());
                let selected = resolver.locate(key, &selector(variant.label.take(), variant.version))?;
                let config = selected.version.config.with_overrides(config)?;
                let version =
                    Version { config, parsed: Default::default(), ..Version::clone(&selected.version) };
                version.check(usize::MAX)?;
                Ok((SelectedVersion { version: version.into(), ..selected }, resolver.finish().warnings()))
            }
            (Some(content), None) if !has_selector => {
                let (content, config) =
                    (Content::typed(content, variant.prompt_type)?, PromptConfig::new(&config)?);
                let version = Version::new(content, variant.template_format.unwrap_or_default(), config);
                let selected = SelectedVersion::unsaved(self.caller.project(), version);
                selected.check_unsaved(access, &catalog, registry.max_version_bytes)?;
                Ok((selected, Vec::new()))
            }
            _ => Err(Error::invalid(
                "Give either `content` with its `template_format`, or a saved prompt with its `label` or `version`, and not both.",
            )),
        }
    }
}

/// Runs a saved version.
///
/// The path names the prompt, so the body has neither `prompt` nor `content`.
#[utoipa::path(post, path = "/prompts/{prompt}/test", request_body = Variant, responses((status = 200, body = PlaygroundResult)))]
pub async fn test_prompt(
    runner: Runner,
    Path(key): Path<String>,
    Body(variant): Body<Variant>,
) -> Result<Json<PlaygroundResult>> {
    if variant.prompt.is_some() {
        return Err(Error::invalid("The path names the prompt, so leave `prompt` out."));
    }
    runner.run(Variant { prompt: Some(key), ..variant }).await.map(Json)
}

/// Runs content without saving it.
#[utoipa::path(post, path = "/prompts/playground", request_body = Variant, responses((status = 200, body = PlaygroundResult)))]
pub async fn run_playground(runner: Runner, Body(variant): Body<Variant>) -> Result<Json<PlaygroundResult>> {
    runner.run(variant).await.map(Json)
}

/// Runs up to ten variants at once.
///
/// A variant that fails has an `error` as its result, and the others still run.
#[utoipa::path(post, path = "/prompts/playground/compare", request_body = Comparison, responses((status = 200, body = Compared)))]
pub async fn compare_variants(runner: Runner, Body(shared): Body<Comparison>) -> Result<Json<Compared>> {
    if !(1..=MAX_VARIANTS).contains(&shared.variants.len()) {
        return Err(Error::invalid(format!("`variants` must have 1 to {MAX_VARIANTS} entries.")));
    }
    let runs = shared.variants.into_iter().map(|variant| {
        let variables = shared.variables.clone().into_iter().chain(variant.variables).flatten().collect();
        let has_own_model = variant.config.as_ref().is_some_and(|config| config.contains_key("model"));
        runner.run(Variant {
            variables: Some(variables),
            model: variant.model.or_else(|| shared.model.clone().filter(|_| !has_own_model)),
            messages: variant.messages.or_else(|| shared.messages.clone()),
            ..variant
        })
    });
    let shown = |result: Result<PlaygroundResult>| match result {
        Ok(result) => VariantResult::Ran(Box::new(result)),
        Err(error) => VariantResult::Failed { error: error.into() },
    };
    Ok(Json(Compared { results: join_all(runs).await.into_iter().map(shown).collect() }))
}
