//! Sends a label's version in place of a call's hard-coded text.

use super::Proxy;
use super::expand::{Expanded, Expander};
use super::recording::Recording;
use crate::discovery::{Decision, Interceptor, SkipCause};
use crate::domain::pattern::CallText;
use crate::domain::prompt::{Expand, Intercept};
use crate::util::text::name_of;
use crate::wire::reasoning::may_have_reasoning;
use crate::wire::request::Request;
use crate::wire::toolset::Toolset;
use crate::wire::turns;

impl Proxy {
    /// For a call that names no prompt. Returns the call's text if it had to be read, and whether earlier turns of the
    /// conversation may have been rewritten.
    pub(super) fn intercept(
        &self,
        recording: &Recording,
        expander: &Expander<'_>,
        request: &mut Request<'_>,
        out: &mut Expanded,
    ) -> (Option<CallText>, bool) {
        let (call, &Expander { catalog, access, dialect, .. }) = (&recording.call, expander);
        let has_ended = || {
            catalog.has_ended_intercepts(&call.project) && may_have_reasoning(request.root.text.as_bytes())
        };
        if expander.policy.expand == Expand::None || !catalog.has_intercepts(&call.project) && !has_ended() {
            return (None, false);
        }
        let turns = turns::opening(&request.fields, dialect);
        let text = CallText::of(&turns, Toolset::of(&request.fields));
        let key = recording.caller.key.as_ref().map(|key| (key.name.as_str(), key.id));
        let (decision, was_intercepted) = self.discovery.with_linker(|linker| {
            let matches = linker.matching(&call.project, &text);
            let interceptor = Interceptor { linker, access, dialect, request, turns: &turns, text: &text };
            let decision = interceptor.decide(&matches, expander.choice, |prompt| {
                prompt.intercept_rule(&call.project).filter(|rule| rule.covers(call.agent.as_deref(), key))
            });
            let mut intercepts =
                matches.iter().filter_map(|found| found.version.prompt().intercepts.get(&call.project));
            (decision, intercepts.any(Intercept::was_on_recently))
        });
        let (prompt, result) = match decision {
            Decision::None => return (Some(text), was_intercepted),
            Decision::Skip(prompt, cause) => (prompt, Err(cause)),
            Decision::Send(interception) if out.edits.iter().next().is_some() => {
                (interception.versions[0].prompt.clone(), Err(SkipCause::EscapedReference))
            }
            Decision::Send(interception) => {
                let (prompt, is_changed) =
                    (interception.versions[0].prompt.clone(), interception.edits.iter().next().is_some());
                out.interception = Some(interception);
                expander.apply_interception(request, out);
                (prompt, Ok(is_changed))
            }
        };
        if !recording.call.is_token_count() {
            self.metrics.observe_intercept(
                &call.project,
                &prompt.name,
                result.map_err(|cause| name_of(&cause)),
            );
        }
        (Some(text), true)
    }
}
