//! Turns a prompt's intercept on and off for the caller's project.

use std::sync::Arc;

use http::StatusCode;
use serde_json::json;

use super::{Registry, Subject, WriteContext};
use crate::domain::audit::Action;
use crate::domain::key::Caller;
use crate::domain::prompt::{Intercept, InterceptRule, Prompt};
use crate::util::error::{Error, Result};
use crate::util::time::Time;

const MAX_GLOBS: usize = 100;

impl Registry {
    /// None turns it off. Any project that can see a prompt has its own setting for it.
    pub async fn set_intercept(
        &self,
        caller: &Caller,
        key: &str,
        rule: Option<InterceptRule>,
    ) -> Result<Arc<Prompt>> {
        let mut transaction = self.begin(WriteContext::by(caller)).await?;
        let (old, project) = (transaction.catalog.find(&caller.access, key)?.clone(), caller.project());
        if let Some(label) = old.protected.first().filter(|_| !caller.is_admin()) {
            let message = format!(
                "'{}' has the protected label '{label}', so only an admin can change its intercept.",
                old.name
            );
            return Err(Error::new(StatusCode::FORBIDDEN, "label_protected", message));
        }
        if !caller.is_admin() {
            old.require_no_gate("change its intercept")?;
        }
        rule.iter().try_for_each(|rule| check_intercept_rule(&old, rule))?;
        let (is_on, current) = (rule.is_some(), old.intercept_rule(project));
        let Some(rule) = rule.as_ref().or(current).filter(|_| rule.as_ref() != current).cloned() else {
            return Ok(old);
        };
        let action = if is_on { Action::InterceptSet } else { Action::InterceptRemoved };
        transaction.audit(action, Subject { project, ..Subject::from(&*old) }, json!(rule));

        let mut prompt = Prompt::clone(&old);
        prompt.intercepts.retain(|_, intercept| intercept.was_on_recently());
        let intercept =
            Intercept { rule, is_on, updated_by: caller.actor().to_owned(), updated_at: Time::now() };
        prompt.intercepts.insert(project.clone(), intercept);
        transaction.commit_settings(prompt).await
    }
}

pub fn check_intercept_rule(prompt: &Prompt, rule: &InterceptRule) -> Result<()> {
    for (field, globs) in [("agents", &rule.agents), ("keys", &rule.keys)] {
        let is_valid = |glob: &str| (1..=256).contains(&glob.len()) && !glob.contains(char::is_control);
        if globs.as_ref().is_some_and(|globs| {
            !(1..=MAX_GLOBS).contains(&globs.len()) || !globs.iter().all(|glob| is_valid(glob.as_str()))
        }) {
            return Err(Error::invalid(format!(
                "`{field}` must have 1 to {MAX_GLOBS} names of up to 256 bytes. Leave it out to intercept all calls."
            )));
        }
    }
    prompt.find_labelled(&rule.label).map(drop)
}
