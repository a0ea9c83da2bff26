//! Running prompts to try them: one that is saved, one that is not, or several side by side.

use axum::Json;
use axum::extract::FromRequestParts;
use futures_util::future::join_all;
use http::HeaderMap;
use http::request::Parts;
use indexmap::IndexMap;
use serde::{Deserialize, Serialize};
use serde_json::value::{RawValue, to_raw_value};
use serde_json::{Map, Value};
use utoipa::ToSchema;

use super::Services;
use super::extract::{Body, Nothing, Path, Query, VersionNumber};
use super::render::selector;
use crate::access::Caller;
use crate::auth::ProviderKeys;
use crate::error::{Error, Result};
use crate::prompt::{Config, Content, Label, PromptType, Resolver, Used, Version};
use crate::proxy::{Person, Trial, TrialResult};

const MAX_VARIANTS: usize = 10;

/// Each value keeps the caller's own bytes, as it would through the proxy.
type Variables = IndexMap<String, Box<RawValue>>;

/// Either `content` or `prompt`.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Variant {
    #[schema(value_type = Option<Content>)]
    content: Option<Value>,
    prompt_type: Option<PromptType>,
    /// A saved prompt's name or UUID.
    prompt: Option<String>,
    label: Option<Label>,
    version: Option<VersionNumber>,
    fallback_to_latest: Option<bool>,
    /// For a saved prompt, these keys beat its own.
    #[schema(value_type = Option<Object>)]
    config: Option<Map<String, Value>>,
    /// Beats the config's.
    #[schema(examples("echo"))]
    model: Option<String>,
    #[schema(value_type = Option<Object>)]
    variables: Option<Variables>,
    /// To go after the prompt's, such as a user's question.
    #[schema(value_type = Option<Vec<Object>>)]
    messages: Option<Vec<Box<RawValue>>>,
}

pub struct Runner {
    services: Services,
    caller: Caller,
    provider_keys: ProviderKeys,
    headers: HeaderMap,
}

impl FromRequestParts<Services> for Runner {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, state: &Services) -> Result<Self> {
        Query::<Nothing>::from_request_parts(parts, state).await?;
        Ok(Self {
            services: state.clone(),
            caller: Caller::from_request_parts(parts, state).await?,
            provider_keys: parts.extensions.remove().unwrap_or_default(),
            headers: parts.headers.clone(),
        })
    }
}

impl Runner {
    async fn run(&self, mut variant: Variant) -> Result<TrialResult> {
        let (version, warnings) = self.version(&mut variant)?;
        let trial = Trial {
            version,
            fallback_to_latest: variant.fallback_to_latest == Some(true),
            model: variant.model,
            variables: variant.variables.as_ref().map(to_raw_value).transpose().map_err(Error::internal)?,
            messages: variant.messages.as_ref().map(to_raw_value).transpose().map_err(Error::internal)?,
        };
        let mut result =
            self.services.proxy.try_out(&self.caller, &self.provider_keys, &self.headers, trial).await?;
        result.warnings.extend(warnings);
        Ok(result)
    }

    /// Also gives the warnings from choosing it.
    fn version(&self, variant: &mut Variant) -> Result<(Used, Vec<String>)> {
        let (registry, sight) = (&self.services.registry, &self.caller.sight);
        let (catalog, config) = (registry.snapshot(), variant.config.take().unwrap_or_default());
        let has_selector = variant.label.is_some() || variant.version.is_some();
        match (variant.content.take(), &variant.prompt) {
            (None, Some(key)) => {
                let fallback = variant.fallback_to_latest.unwrap_or(false);
                let person = Person::of(&self.headers);
                let mut resolver = Resolver::new(&catalog, &registry.rules, sight, None, fallback)
                    .steered(person.steering());
                let used = resolver.locate(key, &selector(variant.label.take(), variant.version))?;
                let config = used.version.config.overlaid(config)?;
                let version = Version { config, parsed: Default::default(), ..Version::clone(&used.version) };
                Ok((Used { version: version.into(), ..used }, resolver.finish().warnings()))
            }
            (Some(content), None) if !has_selector => {
                let (content, config) =
                    (Content::typed(content, variant.prompt_type)?, Config::new(&config)?);
                let used = Used::unsaved(self.caller.project(), content, config);
                used.check_written_by(sight, &catalog, registry.max_version_bytes)?;
                Ok((used, Vec::new()))
            }
            _ => Err(Error::invalid(
                "Give either `content`, or a saved prompt with its `label` or `version`, and not both.",
            )),
        }
    }
}

/// Runs a saved version.
///
/// The path names the prompt, so the body has neither `prompt` nor `content`.
#[utoipa::path(post, path = "/prompts/{prompt}/test", request_body = Variant, responses((status = 200, body = TrialResult)))]
pub async fn test_prompt(
    runner: Runner,
    Path(key): Path<String>,
    Body(variant): Body<Variant>,
) -> Result<Json<TrialResult>> {
    if variant.prompt.is_some() {
        return Err(Error::invalid("The path names the prompt, so leave `prompt` out."));
    }
    runner.run(Variant { prompt: Some(key), ..variant }).await.map(Json)
}

/// Runs content without saving it.
#[utoipa::path(post, path = "/prompts/playground", request_body = Variant, responses((status = 200, body = TrialResult)))]
pub async fn run_playground(runner: Runner, Body(variant): Body<Variant>) -> Result<Json<TrialResult>> {
    runner.run(variant).await.map(Json)
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Comparison {
    #[schema(min_items = 1, max_items = 10)]
    variants: Vec<Variant>,
    /// This and the next two serve every variant, and a variant's own beat them.
    #[schema(value_type = Option<Object>)]
    variables: Option<Variables>,
    model: Option<String>,
    #[schema(value_type = Option<Vec<Object>>)]
    messages: Option<Vec<Box<RawValue>>>,
}

#[derive(Serialize, ToSchema)]
pub struct Compared {
    /// In the order of the variants.
    results: Vec<VariantResult>,
}

#[derive(Serialize, ToSchema)]
#[serde(untagged)]
enum VariantResult {
    Ran(Box<TrialResult>),
    Failed {
        #[schema(value_type = Object)]
        error: Value,
    },
}

/// Runs up to ten variants at once.
///
/// One that fails has an `error` in its place, and the others still run.
#[utoipa::path(post, path = "/prompts/playground/compare", request_body = Comparison, responses((status = 200, body = Compared)))]
pub async fn compare_variants(runner: Runner, Body(shared): Body<Comparison>) -> Result<Json<Compared>> {
    if !(1..=MAX_VARIANTS).contains(&shared.variants.len()) {
        return Err(Error::invalid(format!("`variants` must have 1 to {MAX_VARIANTS} entries.")));
    }
    let runs = shared.variants.into_iter().map(|own| {
        let variables = shared.variables.clone().into_iter().chain(own.variables).flatten().collect();
        let has_own_model = own.config.as_ref().is_some_and(|config| config.contains_key("model"));
        runner.run(Variant {
            variables: Some(variables),
            model: own.model.or_else(|| shared.model.clone().filter(|_| !has_own_model)),
            messages: own.messages.or_else(|| shared.messages.clone()),
            ..own
        })
    });
    let shown = |result: Result<TrialResult>| match result {
        Ok(result) => VariantResult::Ran(Box::new(result)),
        Err(error) => VariantResult::Failed { error: super::error_object(error) },
    };
    Ok(Json(Compared { results: join_all(runs).await.into_iter().map(shown).collect() }))
}
