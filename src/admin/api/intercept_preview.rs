//! Works out what an intercept would have done to recorded calls.

use bytes::Bytes;
use http::Method;
use indexmap::IndexMap;
use serde_json::json;
use tokio::task::block_in_place;
use uuid::Uuid;

use super::services::Services;
use super::views::{InterceptPreview, RewrittenCall, SkippedCalls};
use crate::discovery::{Decision, Interceptor, SkipCause};
use crate::domain::call::{Call, LinkMethod};
use crate::domain::key::Caller;
use crate::domain::pattern::CallText;
use crate::domain::prompt::{
    AccessScope, Differ, Expand, InterceptRule, Pin, Prompt, VersionChoice, transcript,
};
use crate::proxy::Route;
use crate::record::BodyReader;
use crate::store::CallFilter;
use crate::util::error::Result;
use crate::wire::dialect::Dialect;
use crate::wire::request::Request;
use crate::wire::toolset::Toolset;
use crate::wire::turns::{self, Role};

/// This many of the prompt's latest calls are examined, and as many of the project's.
const CALLS: u32 = 250;
const EXAMPLES: usize = 3;

impl Services {
    pub(super) async fn preview_intercept(
        &self,
        caller: &Caller,
        prompt: &Prompt,
        rule: &InterceptRule,
        version: Option<u32>,
    ) -> Result<InterceptPreview> {
        self.journal.wait_briefly_for_writer().await;
        let mut calls = IndexMap::<Uuid, Call>::new();
        for prompt_id in [Some(prompt.id), None] {
            let page = self
                .store
                .calls(caller.project(), &CallFilter { prompt_id, ..CallFilter::default() }, CALLS)
                .await?;
            let names_prompt = |call: &Call| {
                call.prompts
                    .first()
                    .is_some_and(|used| matches!(used.link, LinkMethod::Id | LinkMethod::Reference))
            };
            calls.extend(
                page.into_iter()
                    .filter(|call| call.prompt_hash.is_some() && !names_prompt(call))
                    .map(|call| (call.id, call)),
            );
        }
        let pins = Vec::from_iter(version.map(|version| Pin { prompt_id: prompt.id, label: None, version }));
        let mut trial = Trial {
            services: self,
            prompt,
            rule,
            pins,
            preview: InterceptPreview::default(),
            differ: Differ::default(),
        };
        let mut reader = BodyReader::new(&self.store);
        for call in calls.into_values() {
            let request = reader
                .read(&call)
                .await?
                .map(|bodies| bodies.request)
                .filter(|request| !request.is_truncated());
            block_in_place(|| request.and_then(|request| trial.examine(&call, &request.start.into())));
        }
        Ok(trial.preview)
    }
}

struct Trial<'a> {
    services: &'a Services,
    prompt: &'a Prompt,
    rule: &'a InterceptRule,
    pins: Vec<Pin>,
    preview: InterceptPreview,
    differ: Differ,
}

impl Trial<'_> {
    fn examine(&mut self, call: &Call, body: &Bytes) -> Option<()> {
        let dialect = Route::find(&Method::POST, &call.endpoint).ok()?.dialect()?;
        let request = Request::read(body, Some(dialect), |_| false).ok()?;
        self.preview.examined += 1;
        match self.decide(call, dialect, &request) {
            Decision::Skip(prompt, cause)
                if prompt.id == self.prompt.id || cause == SkipCause::TwoPrompts =>
            {
                self.count_skip(call.id, cause)
            }
            Decision::Send(sent) if sent.versions[0].prompt.id != self.prompt.id => {
                self.preview.not_matched += 1
            }
            Decision::Send(sent) if sent.edits.iter().next().is_none() => self.preview.unchanged += 1,
            Decision::Send(sent) => {
                self.preview.rewritten += 1;
                if self.preview.examples.len() < EXAMPLES {
                    let diff = self.differ.unified(
                        &readable(body, dialect)?,
                        &readable(&sent.edits.apply(body).concat(), dialect)?,
                    );
                    let (matched_version, version) = (sent.matched_version, sent.versions[0].version.number);
                    self.preview.examples.push(RewrittenCall {
                        call_id: call.id,
                        matched_version,
                        version,
                        diff,
                    });
                }
            }
            Decision::None | Decision::Skip(..) => self.preview.not_matched += 1,
        }
        Some(())
    }

    fn decide(&self, call: &Call, dialect: Dialect, request: &Request<'_>) -> Decision {
        // A record has its key's name, and not its ID.
        let keyring = self.services.registry.keyring();
        let key =
            keyring.all().find(|key| key.project == call.project && Some(&key.name) == call.key.as_ref());
        let access = &AccessScope {
            project: call.project.clone(),
            globs: key.and_then(|key| key.prompts.clone()),
            spans_projects: false,
        };
        let name_and_id = call.key.as_deref().map(|name| (name, key.map(|key| key.id).unwrap_or_default()));
        let choice = VersionChoice {
            pins: &self.pins,
            ..VersionChoice::for_end_user(call.session.as_deref(), call.user.as_deref())
        };
        let turns = turns::opening(&request.fields, dialect);
        let text = CallText::of(&turns, Toolset::of(&request.fields));
        self.services.discovery.with_linker(|linker| {
            let matches = linker.matching(&call.project, &text);
            if matches.iter().all(|found| found.version.prompt().id != self.prompt.id)
                || key.is_some_and(|key| key.expand == Some(Expand::None))
            {
                return Decision::None;
            }
            Interceptor { linker, access, dialect, request, turns: &turns, text: &text }.decide(
                &matches,
                choice,
                |prompt| {
                    let rule = if prompt.id == self.prompt.id {
                        Some(self.rule)
                    } else {
                        prompt.intercept_rule(&call.project)
                    };
                    rule.filter(|rule| rule.covers(call.agent.as_deref(), name_and_id))
                },
            )
        })
    }

    fn count_skip(&mut self, call_id: Uuid, cause: SkipCause) {
        let skipped = &mut self.preview.skipped;
        if skipped.iter().all(|calls| calls.cause != cause) {
            skipped.push(SkippedCalls {
                cause,
                reason: cause.explanation().to_owned(),
                call_count: 0,
                call_ids: Vec::new(),
            });
        }
        for calls in skipped.iter_mut().filter(|calls| calls.cause == cause) {
            calls.call_count += 1;
            calls.call_ids.extend((calls.call_ids.len() < EXAMPLES).then_some(call_id));
        }
    }
}

fn readable(body: &[u8], dialect: Dialect) -> Option<String> {
    let turns = turns::opening(&Request::read(body, Some(dialect), |_| false).ok()?.fields, dialect);
    let texts = turns.iter().filter(|turn| turn.role != Role::Other);
    let messages = texts.flat_map(|turn| {
        turn.texts.iter().map(|text| json!({"role": turn.role.name(), "content": text.name()}))
    });
    Some(transcript::write(&messages.collect()))
}
