//! Checks that each provider answers, and accepts its key.

use futures_util::future::join_all;
use http::StatusCode;

use super::clock::Clocks;
use super::finding::{Check, Finding};
use crate::config::{Config, Preset, PresetInfo, ProviderConfig, UPSTREAM_KEY_ENV};
use crate::provider::{ProbeReply, Provider, Providers, Requirements};
use crate::util::error::Result;
use crate::util::text::quoted;
use crate::wire::dialect::{Dialect, Vendor};
use crate::wire::failure::{Cause, Failure};

/// A `Date` header has whole seconds, and a cache may have kept it.
const CLOCK_TOLERANCE_MS: i64 = 30_000;

pub async fn check(config: &Config, providers: &Providers, clocks: &mut Clocks) -> Vec<Finding> {
    let settings =
        providers.all().filter_map(|provider| Some((provider, config.providers.get(&provider.name)?)));
    let probes = settings.map(async |(provider, settings)| {
        let reply = provider.probe(true).await;
        let offset = reply.as_ref().ok().and_then(|reply| reply.clock_offset_ms);
        (provider, offset, diagnose(provider, settings, reply).await)
    });
    let results = join_all(probes).await.into_iter();
    let finding = |(provider, offset, finding): (&Provider, _, _)| {
        clocks.add(&format!("the provider {}", provider.name), offset, CLOCK_TOLERANCE_MS);
        finding
    };
    results.map(finding).collect()
}

async fn diagnose(provider: &Provider, settings: &ProviderConfig, reply: Result<ProbeReply>) -> Finding {
    let (name, url) = (&provider.name, &provider.base_url);
    let (title, variable) = (format!("provider {name}"), settings.api_key_env.as_ref().map(|name| &*name.0));
    let check = Check(&title);
    let base_url =
        if name == "upstream" { "--upstream".to_owned() } else { format!("providers.{name}.base_url") };
    let try_a_call = format!("To test it with one short call, add `--call {name}/MODEL`.");
    let reply = match reply {
        Ok(reply) => reply,
        Err(error) => {
            let fix =
                format!("Check {base_url} and the firewall. Behind an outbound proxy, set HTTPS_PROXY.");
            return check.error(error.message, fix);
        }
    };
    let failure = Failure::of_body(reply.status.as_u16(), &reply.body);
    let answered = format!("{url} answered {}: {}.", reply.status.as_u16(), quoted(&failure.message));
    // A firewall's 403 is a web page.
    let wants_a_key = failure.cause == Cause::KeyRefused
        && !reply.status.is_success()
        && (reply.status == StatusCode::UNAUTHORIZED || reply.is_json());
    let key_variable = key_variable(provider, settings);
    let is_an_api = reply.status.is_success() && reply.is_json();
    match (provider.has_key(), variable) {
        (false, Some(variable)) if is_an_api || wants_a_key => check.warning(
            format!("{url} answers, but {variable} is not set. Each caller must send its own key."),
            format!("Set {variable} for the gateway and for doctor, or remove api_key_env."),
        ),
        (false, _) if wants_a_key => check.ok(format!(
            "{url} answers. Each caller must send its own key, unless you set {key_variable}."
        )),
        (false, _) if is_an_api => check.ok(format!("{url} answers.")),
        // A list that anyone may read says nothing about the key.
        _ if is_an_api => match provider.probe(false).await {
            Ok(without_key) if Failure::of_body(without_key.status.as_u16(), &without_key.body).cause == Cause::KeyRefused => {
                check.ok(format!("{url} answers, and accepts the key."))
            }
            _ => check.ok(format!("{url} answers. It did not ask for a key, so the key is not tested. {try_a_call}")),
        },
        _ if wants_a_key && reply.status == StatusCode::FORBIDDEN => {
            check.warning(answered, format!("The key may only lack the right to list models. {try_a_call}"))
        }
        _ if is_web_page(&reply) => check.error(
            format!("{url} answered {} with a web page or a redirect, and not as an API does.", reply.status.as_u16()),
            format!("Correct {base_url}. It usually ends in /v1."),
        ),
        _ if failure.cause == Cause::Request => check.warning(
            answered,
            format!("Check {base_url}, which usually ends in /v1. Some servers have no list of models. {try_a_call}"),
        ),
        _ if reply.status == StatusCode::TOO_MANY_REQUESTS && failure.cause == Cause::Unavailable => {
            check.warning(answered, fix_for(failure.cause, &key_variable))
        }
        _ => check.error(answered, fix_for(failure.cause, &key_variable)),
    }
}

/// Sends one short message to each of the model's targets.
pub async fn call(config: &Config, providers: &Providers, model: &str) -> Vec<Finding> {
    let needs = Requirements { vendor: Vendor::OpenAi, dialect: Some(Dialect::Chat), may_translate: true };
    let targets = match providers.route(Some(model), None, needs) {
        Ok(targets) => targets,
        Err(error) => return vec![Check("call").error(error.message, "Give an alias, or PROVIDER/MODEL.")],
    };
    let calls = targets.iter().map(async |target| {
        let Some((provider, model)) = target.provider.zip(target.model) else {
            return Check("call").ok("echo is built in.");
        };
        let name = format!("{}/{model}", provider.name);
        match provider.call(model, &providers.capabilities(model)).await {
            Ok(reply) if reply.is_answer() => Check("call").ok(format!("{name} answered.")),
            Ok(reply) if is_web_page(&reply) => Check("call").error(
                format!("{name} answered with a web page or a redirect."),
                "Correct the provider's base URL.",
            ),
            Ok(reply) => {
                let failure = Failure::of_body(reply.status.as_u16(), &reply.body);
                let message =
                    format!("{name} answered {}: {}.", reply.status.as_u16(), quoted(&failure.message));
                Check("call").error(
                    message,
                    fix_for(failure.cause, &key_variable(provider, &config.providers[&provider.name])),
                )
            }
            Err(error) => {
                Check("call").error(error.message, "Check the provider's base URL and the model's name.")
            }
        }
    });
    join_all(calls).await
}

fn is_web_page(reply: &ProbeReply) -> bool {
    let status = reply.status;
    status.is_redirection() || !reply.is_json() && (status.is_success() || status == StatusCode::FORBIDDEN)
}

/// Where the gateway reads this provider's key, or would read it.
fn key_variable(provider: &Provider, settings: &ProviderConfig) -> String {
    let is_at_preset =
        |info: &&PresetInfo| !info.key_env.is_empty() && info.base_url == provider.base_url.to_string();
    match (&settings.api_key_env, provider.preset.map(Preset::info).filter(is_at_preset)) {
        (Some(variable), _) => variable.0.clone(),
        _ if provider.name == "upstream" => UPSTREAM_KEY_ENV.to_owned(),
        (_, Some(info)) => info.key_env.to_owned(),
        _ => format!("the variable that providers.{}.api_key_env names", provider.name),
    }
}

fn fix_for(cause: Cause, key_variable: &str) -> String {
    match cause {
        Cause::KeyRefused => format!("Put a valid key in {key_variable}, and restart the gateway."),
        Cause::NoCredit => "Add credit to the provider's account, or raise its spending limit.".to_owned(),
        Cause::Unavailable => {
            "Try again later. An alias with a second target keeps calls working meanwhile.".to_owned()
        }
        Cause::Request | Cause::ContextTooLong => {
            "Check the model's name, and the provider's `endpoints`.".to_owned()
        }
    }
}
