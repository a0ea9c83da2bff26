//! An evaluator that is ready to score outputs.

use serde_json::{Value, json};
use uuid::Uuid;

use super::service;
use crate::domain::call::Source;
use crate::domain::dataset::ItemContent;
use crate::domain::evaluation::{Evaluator, EvaluatorUse, Grade, Rule, judge, offers_tool};
use crate::domain::key::Caller;
use crate::domain::prompt::{Pin, SelectedVersion};
use crate::net::body::block_if_large;
use crate::proxy::Route;
use crate::rollout::prompt_call::{PlannedCall, PromptCall};
use crate::rollout::runner::{Runner, Sender};
use crate::util::error::Result;
use crate::util::text::quoted;
use crate::wire::defaults::snake_case;
use crate::wire::dialect::Vendor;
use crate::wire::output::Output;

/// For estimates: a reason of two sentences, and the score.
const JUDGE_OUTPUT_TOKENS: u32 = 80;

pub struct Scorer {
    pub evaluator: Evaluator,
    method: Method,
}

enum Method {
    Rule(Rule),
    Judge(PromptCall),
    Http,
}

/// One output, and where it came from.
pub struct Subject<'a> {
    pub item: &'a ItemContent,
    pub user: Option<&'a str>,
    pub output: &'a Output,
    /// The request or the config, for its tools.
    pub request: &'a Value,
    pub prompt: &'a str,
    pub version: u32,
    pub call_id: Uuid,
}

impl Scorer {
    /// A judge uses `pinned` in place of the versions that its label and its references give, and `fallback_model` if it has no model of its own.
    pub fn new(
        runner: &Runner,
        caller: &Caller,
        evaluator: Evaluator,
        pinned: Option<(SelectedVersion, Vec<Pin>)>,
        fallback_model: Option<&str>,
    ) -> Result<Self> {
        let (check, registry) = (&evaluator.check, &runner.registry);
        let judge = match pinned {
            None => check
                .judge_version(&registry.catalog(), &caller.access, &registry.rules.default_label)?
                .map(|judge| (judge, Vec::new())),
            pinned => pinned,
        };
        let method = match judge {
            Some((judge, pins)) => {
                let has_format =
                    judge.version.config.to_map().keys().any(|key| snake_case(key) == "response_format");
                let fallback_model = fallback_model.filter(|_| judge.version.defaults().model.is_none());
                let mut call = PromptCall::new(
                    runner,
                    caller,
                    Source::Judge,
                    judge,
                    pins,
                    check.model.as_deref().or(fallback_model),
                )?;
                call.parameters
                    .extend((!has_format).then(|| ("response_format".to_owned(), judge::response_format())));
                Method::Judge(call)
            }
            None => tokio::task::block_in_place(|| Rule::compile(check))?.map_or(Method::Http, Method::Rule),
        };
        Ok(Self { evaluator, method })
    }

    pub fn judge(&self) -> Option<&SelectedVersion> {
        if let Method::Judge(call) = &self.method { Some(&call.selected) } else { None }
    }

    /// A judge's provider, if it has no key and seems to need one.
    pub fn provider_without_key(&self, runner: &Runner) -> Option<String> {
        let (Method::Judge(call), upstreams) = (&self.method, runner.upstreams.load()) else { return None };
        let targets = upstreams
            .providers
            .route(Some(&call.model), None, Route::CHAT.requirements(Vendor::OpenAi))
            .ok()?;
        let provider = targets
            .first()?
            .provider
            .filter(|provider| !provider.has_key() && provider.base_url.is_https())?;
        Some(provider.name.clone())
    }

    pub fn to_use(&self) -> EvaluatorUse {
        let Evaluator { id, name, check, revision, .. } = &self.evaluator;
        let judge = self.judge().map(|judge| &judge.version);
        EvaluatorUse {
            id: *id,
            name: name.clone(),
            kind: check.kind,
            revision: *revision,
            judge_version: judge.map(|version| version.number),
            judge_version_id: judge.map(|version| version.id),
        }
    }

    /// Whether its score takes a call, and so may cost money.
    pub fn is_remote(&self) -> bool {
        !matches!(self.method, Method::Rule(_))
    }

    /// The cost of scoring `output`, which is None if a judge has no price, and the values that `item` lacks.
    pub fn estimate(
        &self,
        runner: &Runner,
        caller: &Caller,
        item: &ItemContent,
        output: &Output,
    ) -> Result<(Option<i64>, Vec<String>)> {
        let Method::Judge(call) = &self.method else {
            let lacks_expected = self.evaluator.check.needs_expected() && item.expected.is_none();
            return Ok((Some(0), Vec::from_iter(lacks_expected.then(|| "expected".to_owned()))));
        };
        let planned = plan(call, runner, caller, item, output);
        Ok((call.cost(runner, &planned, JUDGE_OUTPUT_TOKENS)?, planned.missing_variables))
    }

    /// None if the run has stopped.
    pub async fn score(&self, runner: &Runner, sender: &Sender, subject: &Subject<'_>) -> Option<Grade> {
        let (Subject { item, output, .. }, Evaluator { name, check, secret, .. }) =
            (subject, &self.evaluator);
        let mut grade = match (&self.method, &output.error) {
            (_, Some(error)) => Grade::missing(&format!("The call failed: {error}")),
            (Method::Rule(Rule::ToolCall(None)), _) if offers_tool(subject.request, name) => {
                Rule::ToolCall(Some(name.to_string())).grade(output, None)
            }
            (Method::Rule(rule), _) => {
                block_if_large(output.text.len(), || rule.grade(output, item.expected.as_ref()))
            }
            (Method::Judge(call), _) => {
                let grade = ask_judge(call, runner, sender, subject).await?;
                Grade { cost: grade.cost, ..grade.within(check.max_score.unwrap_or(1.0)) }
            }
            (Method::Http, _) => {
                let request = json!({
                    "evaluator": name, "prompt": subject.prompt, "version": subject.version, "call_id": subject.call_id,
                    "input": judge::input(item), "variables": item.variables, "messages": item.messages,
                    "expected": item.expected, "metadata": item.metadata, "output": output.text, "tool_calls": output.tool_calls,
                });
                let (url, secret) =
                    (check.url.as_deref().unwrap_or_default(), secret.as_deref().unwrap_or_default());
                sender
                    .aborted
                    .run_until_cancelled(service::ask(&runner.registry, url, secret, &request))
                    .await?
            }
        };
        runner.mask(sender, grade.reason.iter_mut().chain(&mut grade.error));
        Some(grade)
    }
}

fn plan(
    call: &PromptCall,
    runner: &Runner,
    caller: &Caller,
    item: &ItemContent,
    output: &Output,
) -> PlannedCall {
    let material = (!call.uses("output")).then(|| [judge::material(item, output)]);
    call.plan(runner, caller, &judge::variables(item, output), material.as_ref().map(|one| &one[..]))
}

async fn ask_judge(
    call: &PromptCall,
    runner: &Runner,
    sender: &Sender,
    subject: &Subject<'_>,
) -> Option<Grade> {
    let mut planned = plan(call, runner, &sender.caller, subject.item, subject.output);
    planned.request.user = subject.user.map(str::to_owned);
    if let Some(name) = planned.missing_variables.first() {
        return Some(Grade::missing(&format!("The judge needs a value for {}.", quoted(name))));
    }
    let least_cost = call.cost(runner, &planned, 0).unwrap_or(Some(0));
    if least_cost.is_none() && sender.has_cap() {
        return Some(Grade::missing("The judge's model has no price, so the budget could not hold."));
    }
    let sent = sender.send_within_budget(&planned.request, least_cost.unwrap_or(0)).await?;
    let grade = match sent.output() {
        Output { error: Some(error), .. } => Grade::missing(&format!("The judge's call failed: {error}")),
        // A judge's config may ask for its answer as a tool call.
        Output { text, tool_calls, .. } => {
            Grade::from_reply(tool_calls.first().map_or(&text, |call| &call.arguments))
        }
    };
    Some(Grade { cost: sent.call.cost, ..grade })
}
