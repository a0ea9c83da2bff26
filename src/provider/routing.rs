//! From a request's `model` to the providers to try.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr};

use anyhow::{Context, ensure};

use super::Provider;
use super::alias::AliasTarget;
use crate::config::{Config, Preset};
use crate::net::client;
use crate::util::error::{Error, Result};
use crate::util::text::quoted;
use crate::util::time::Time;
use crate::wire::capabilities::Capabilities;
use crate::wire::dialect::{Dialect, Vendor};
use crate::wire::echo;

pub struct Providers {
    by_name: BTreeMap<String, Provider>,
    aliases: BTreeMap<String, Vec<AliasTarget>>,
    capabilities: Vec<Capabilities>,
    /// Whether any provider has `isolate_projects`.
    pub isolates_projects: bool,
    /// Whether a client may have a signature that a translation made.
    pub may_sign: bool,
    pub default: String,
    anthropic_default: Option<String>,
}

#[derive(Clone, Copy)]
pub struct Target<'a> {
    /// None for the built-in `echo`.
    pub provider: Option<&'a Provider>,
    /// The model's name at the provider.
    pub model: Option<&'a str>,
    /// False for a fallback, which must not get a key that the caller meant for another provider.
    pub gets_caller_key: bool,
    /// Only an alias's targets have this, because only an alias can fall back.
    pub alias: Option<&'a AliasTarget>,
}

/// What a route needs of a provider.
#[derive(Clone, Copy)]
pub struct Requirements {
    pub vendor: Vendor,
    pub dialect: Option<Dialect>,
    pub may_translate: bool,
}

impl<'a> Target<'a> {
    pub fn provider_name(&self) -> &'a str {
        self.provider.map_or(echo::MODEL, |provider| &provider.name)
    }

    pub fn weight(&self) -> f64 {
        self.alias.map_or(0.0, |alias| alias.weight)
    }

    fn is_cooling(&self) -> bool {
        self.alias.is_some_and(|alias| alias.health.is_cooling())
    }
}

/// Moves one target to the front, by the targets' weights. The same `hash` chooses the same target.
pub fn choose_first(targets: &mut [Target<'_>], hash: u64) {
    let mut rest =
        (hash >> 11) as f64 / (1u64 << 53) as f64 * targets.iter().map(Target::weight).sum::<f64>();
    // By name, so that a target that is cooling, and has moved to the end, does not change the others' conversations.
    let mut order = Vec::from_iter(0..targets.len());
    order.sort_by_key(|index| targets[*index].alias.map(|alias| &alias.name));
    let chosen = order.into_iter().find(|index| {
        rest -= targets[*index].weight();
        rest < 0.0
    });
    if let Some(chosen) = chosen.filter(|chosen| !targets[*chosen].is_cooling()) {
        targets[..=chosen].rotate_right(1);
    }
}

impl Providers {
    pub fn new(config: &Config) -> anyhow::Result<Self> {
        let uses_tls = config
            .providers
            .values()
            .any(|provider| provider.base_url.as_ref().is_some_and(|url| url.is_https()));
        let tls = client::tls_config(uses_tls, config.extra_ca_file.as_deref())?;
        let by_name = config.providers.iter().map(|(name, provider)| {
            Ok((
                name.clone(),
                Provider::new(name, provider, config.timeouts, &tls)
                    .with_context(|| format!("providers.{name}"))?,
            ))
        });
        let by_name = by_name.collect::<anyhow::Result<BTreeMap<_, _>>>()?;
        let signs = |provider: &Provider| {
            [Dialect::Messages, Dialect::Responses]
                .into_iter()
                .any(|dialect| provider.translator_from(dialect).is_some())
        };
        let providers = Self {
            capabilities: config.capabilities.clone(),
            isolates_projects: by_name.values().any(|provider| provider.isolates_projects),
            may_sign: by_name.len() > 1 && by_name.values().any(signs),
            by_name,
            aliases: config
                .models
                .iter()
                .map(|(name, alias)| Ok((name.clone(), AliasTarget::all(name, alias)?)))
                .collect::<anyhow::Result<_>>()?,
            default: config.default_provider.clone().unwrap_or_default(),
            anthropic_default: config.anthropic_default.clone(),
        };
        for (alias, targets) in &providers.aliases {
            for AliasTarget { name: target, .. } in targets {
                let names = providers.names();
                ensure!(
                    providers.named_by(target).is_some(),
                    "models.{alias}: the target '{target}' must be PROVIDER/MODEL, with one of the \
                     providers {names}"
                );
            }
        }
        Ok(providers)
    }

    /// Refuses a provider whose address is this gateway. Each call would loop until the sockets ran out.
    pub fn check_no_loop(&self, listener: SocketAddr) -> anyhow::Result<()> {
        let (ip, port) = (listener.ip(), listener.port());
        let mut addresses = vec![listener.to_string()];
        if ip.is_unspecified() || ip == Ipv4Addr::LOCALHOST {
            addresses.extend([format!("127.0.0.1:{port}"), format!("localhost:{port}")]);
        }
        for Provider { name, base_url, .. } in self.all() {
            let is_gateway = base_url
                .origin
                .split_once("://")
                .is_some_and(|(_, host)| addresses.iter().any(|address| address.eq_ignore_ascii_case(host)));
            ensure!(
                !is_gateway,
                "the provider '{name}' is at {base_url}, which is this gateway; give it the model server's URL"
            );
        }
        Ok(())
    }

    pub fn all(&self) -> impl Iterator<Item = &Provider> {
        self.by_name.values()
    }

    pub fn named(&self, name: &str) -> Option<&Provider> {
        self.by_name.get(name)
    }

    pub fn capabilities(&self, model: &str) -> Capabilities {
        Capabilities::of(model, &self.capabilities)
    }

    /// Whether it matters which provider or project an object, such as a file, belongs to.
    pub fn tracks_objects(&self) -> bool {
        self.by_name.len() > 1 || self.isolates_projects
    }

    pub fn secrets(&self) -> impl Iterator<Item = &[u8]> {
        self.all().flat_map(Provider::secrets)
    }

    /// The provider and the model of each alias's targets.
    pub fn alias_targets(&self) -> impl Iterator<Item = (&str, &str)> {
        let targets = self.aliases.values().flatten().filter_map(|target| self.named_by(&target.name));
        targets.filter_map(|target| Some((&*target.provider?.name, target.model?)))
    }

    /// The model names that the aliases send.
    pub fn configured_models(&self) -> impl Iterator<Item = &str> {
        self.alias_targets().map(|(_, model)| model).chain([echo::MODEL])
    }

    /// The provider's targets that are tried last: each one's alias, its name, and when that ends.
    pub fn cool_downs(&self, provider: &str) -> impl Iterator<Item = (&str, &str, Time)> {
        let all = self
            .aliases
            .iter()
            .flat_map(|(alias, targets)| targets.iter().map(move |target| (alias, target)));
        all.filter(move |(_, target)| {
            self.named_by(&target.name).is_some_and(|target| target.provider_name() == provider)
        })
        .filter_map(|(alias, target)| Some((&**alias, &*target.name, target.health.cooling_until()?)))
    }

    pub fn aliases_for(&self, vendor: Vendor) -> impl Iterator<Item = &str> {
        let dialect = if vendor == Vendor::OpenAi { Dialect::Chat } else { Dialect::Messages };
        let wanted = Requirements { vendor, dialect: Some(dialect), may_translate: true };
        self.aliases
            .keys()
            .map(String::as_str)
            .filter(move |alias| self.route(Some(alias), None, wanted).is_ok())
    }

    /// Returns at least one target, in the order to try them. `chosen` replaces the default provider.
    pub fn route<'a>(
        &'a self,
        model: Option<&'a str>,
        chosen: Option<&str>,
        Requirements { vendor, dialect, may_translate }: Requirements,
    ) -> Result<Vec<Target<'a>>> {
        let mut targets = match model.and_then(|model| self.aliases.get(model)) {
            Some(targets) => targets
                .iter()
                .filter_map(|target| Some(Target { alias: Some(target), ..self.named_by(&target.name)? }))
                .collect(),
            None => match model.and_then(|model| self.named_by(model)) {
                Some(target) => vec![target],
                None => vec![Target {
                    provider: Some(self.default_for(chosen, vendor)?),
                    model,
                    gets_caller_key: true,
                    alias: None,
                }],
            },
        };
        let first = targets.first().map_or("", Target::provider_name);
        // A caller who names a provider has sent that provider's key, wherever the model's name leads.
        let key_provider = chosen.unwrap_or(first);
        targets.iter_mut().for_each(|target| target.gets_caller_key = target.provider_name() == key_provider);
        let can_answer = |provider: &Provider| match dialect {
            Some(dialect) => {
                provider.speaks(dialect) || may_translate && provider.translator_from(dialect).is_some()
            }
            None => provider.serves(vendor),
        };
        targets.retain(|target| target.provider.is_none_or(can_answer));
        targets.sort_by_cached_key(Target::is_cooling);
        if targets.is_empty() {
            let message = format!(
                "The provider '{first}' does not serve this route, and the route cannot be translated for it. Name another \
                 provider, as in PROVIDER/MODEL. If '{first}' does serve it, list its APIs in providers.{first}.endpoints."
            );
            return Err(Error::bad_request("unsupported_endpoint", message));
        }
        Ok(targets)
    }

    /// Whether the model's name decides the provider, so that the default provider is not used.
    pub fn names_provider(&self, model: &str) -> bool {
        self.aliases.contains_key(model) || self.named_by(model).is_some()
    }

    /// The target of `echo`, or of `provider/model` where there is such a provider.
    fn named_by<'a>(&'a self, model: &'a str) -> Option<Target<'a>> {
        if model == echo::MODEL {
            return Some(Target { provider: None, model: Some(model), gets_caller_key: true, alias: None });
        }
        let (name, rest) = model.split_once('/').filter(|(_, model)| !model.is_empty())?;
        let provider = self.by_name.get(name)?;
        let model =
            if provider.preset.is_some_and(|preset| preset.is_own_model(model)) { model } else { rest };
        Some(Target { provider: Some(provider), model: Some(model), gets_caller_key: true, alias: None })
    }

    /// The provider for a model whose name does not decide it.
    pub fn default_for(&self, chosen: Option<&str>, vendor: Vendor) -> Result<&Provider> {
        let name = match (chosen, vendor) {
            (Some(chosen), _) => chosen,
            (None, Vendor::OpenAi) => &self.default,
            (None, Vendor::Anthropic) => self.anthropic_default.as_ref().unwrap_or(&self.default),
            (None, Vendor::Google) => {
                let mut candidates = self.named(&self.default).into_iter().chain(self.all());
                let advice = "Gemini's routes need a provider with the preset gemini. Add [providers.gemini] to the config, and set GEMINI_API_KEY.";
                let gemini = candidates.find(|provider| provider.preset == Some(Preset::Gemini));
                return gemini.ok_or_else(|| Error::bad_request("unsupported_endpoint", advice));
            }
        };
        let unknown = || {
            Error::bad_request(
                "unknown_provider",
                format!("There is no provider {}. The providers are {}.", quoted(name), self.names()),
            )
        };
        self.by_name.get(name).ok_or_else(unknown)
    }

    fn names(&self) -> String {
        self.by_name.keys().map(String::as_str).collect::<Vec<_>>().join(", ")
    }
}
