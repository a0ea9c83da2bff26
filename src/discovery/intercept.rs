//! Decides whether a call's hard-coded text is replaced with a label's version. When in doubt, it changes nothing.

use std::sync::Arc;

use indexmap::IndexSet;

use super::linker::Linker;
use super::matching::{Match, VersionPattern};
use super::rewrite::{SkipCause, Values, matched_turns};
use crate::domain::pattern::CallText;
use crate::domain::prompt::{
    AccessScope, InterceptRule, Prompt, Resolver, SelectedVersion, Selector, VersionChoice, VersionText,
    is_block_name,
};
use crate::wire::dialect::Dialect;
use crate::wire::json::Edits;
use crate::wire::request::Request;
use crate::wire::turn_edits::{OldTurn, TurnEdits};
use crate::wire::turns::{Role, Turn};

/// A call that names no prompt.
pub struct Interceptor<'a> {
    pub linker: &'a Linker,
    pub access: &'a AccessScope,
    pub dialect: Dialect,
    pub request: &'a Request<'a>,
    pub turns: &'a [Turn<'a>],
    pub text: &'a CallText,
}

pub enum Decision {
    /// No intercepted prompt matches.
    None,
    Skip(Arc<Prompt>, SkipCause),
    Send(Interception),
}

#[derive(Clone)]
pub struct Interception {
    /// The version to send, and then the versions nested in it.
    pub versions: Vec<SelectedVersion>,
    pub matched_version: u32,
    /// Empty if the texts are the same.
    pub edits: Edits,
    pub override_config: bool,
    /// The names of the variables that the call has values for.
    pub variables: Vec<String>,
    /// Variables that are left unfilled. Only a replay has any.
    pub missing: IndexSet<String>,
}

impl<'a> Interceptor<'a> {
    /// `matches` are the linker's for this call. `rule_for` gives a prompt's rule, if it covers this call.
    pub fn decide<'m>(
        &self,
        matches: &'m [Match<'m>],
        choice: VersionChoice<'_>,
        rule_for: impl Fn(&'m Prompt) -> Option<&'m InterceptRule>,
    ) -> Decision {
        let rule_of = |found: &Match<'m>| {
            let prompt = found.version.prompt();
            rule_for(prompt).filter(|_| found.is_whole() && self.access.may_use(prompt))
        };
        let Some((best, rule)) = matches.iter().find_map(|found| Some((found, rule_of(found)?))) else {
            return Decision::None;
        };
        let prompt = &best.version.versions[0].prompt;
        let (same_prompt, others): (Vec<_>, Vec<_>) =
            matches.iter().partition(|found| found.version.prompt().id == prompt.id);
        let is_rival = |other: &&Match<'m>| {
            let is_intercepted = rule_of(other).is_some();
            // Discovery finds both a generic text and the prompts that build on it.
            let may_be_wider = !is_intercepted
                || other.version.prompt().is_discovered
                || other.opening().0.len() < best.opening().0.len();
            (is_intercepted || other.is_clear && other.is_whole())
                && other.has_same_tools >= best.has_same_tools
                && !(may_be_wider && other.is_wider_than(best))
        };
        let readings = same_prompt.into_iter().filter(|found| found.is_whole() && !found.is_wider_than(best));
        let result = match others.iter().any(is_rival) {
            true => Err(SkipCause::TwoPrompts),
            false => self.send_label(prompt, rule, choice, readings),
        };
        result.map_or_else(|cause| Decision::Skip(prompt.clone(), cause), Decision::Send)
    }

    /// For a replay: gives a call that was linked to `old` the text of `new`, even if its values are in doubt.
    pub fn replace(
        &self,
        old: (Resolver<'_>, &SelectedVersion),
        new: (Resolver<'_>, &SelectedVersion),
    ) -> Option<Interception> {
        let (old, new) = (VersionPattern::new(old.0, old.1).ok()?, VersionPattern::new(new.0, new.1).ok()?);
        let found = old.find_in(self.text)?;
        let template = new.instruction.as_ref().filter(|_| !found.is_whole()).unwrap_or(&new.text);
        let (edits, missing) = self.rewrite(&found, template, false).ok()?;
        Some(Interception {
            versions: new.versions.clone(),
            matched_version: old.number(),
            edits,
            override_config: false,
            missing,
            variables: found.template.named.names.clone(),
        })
    }

    /// `readings` are the prompt's versions that the call may have been made from.
    fn send_label<'m>(
        &self,
        prompt: &Arc<Prompt>,
        rule: &InterceptRule,
        choice: VersionChoice<'_>,
        readings: impl Iterator<Item = &'m Match<'m>>,
    ) -> Result<Interception, SkipCause> {
        let Linker { catalog, rules, .. } = self.linker;
        let mut resolver = Resolver::without_suggestions(catalog, rules, self.access).with_choice(choice);
        let selected = resolver
            .select(prompt, &Selector::Label(rule.label.clone()))
            .map_err(|_| SkipCause::UnusableLabel)?;
        if rule.override_config && selected.version.has_config_templates() {
            return Err(SkipCause::TemplateLogic);
        }
        // A nested prompt may be split too, so a version with references is resolved for each call.
        let cached = self
            .linker
            .pattern(&self.access.project, prompt.id, selected.version.number)
            .filter(|pattern| pattern.versions.len() == 1);
        let resolved;
        let (new, versions) = match cached {
            Some(pattern) => (&pattern.text, vec![selected.clone()]),
            None => {
                resolved = VersionPattern::new(resolver, &selected).map_err(|_| SkipCause::UnusableLabel)?;
                (&resolved.text, resolved.versions.clone())
            }
        };
        let mut readings = Vec::from_iter(readings);
        readings.sort_by_key(|found| found.version.number() != selected.version.number);
        readings.dedup_by_key(|found| found.template);
        let results = Vec::from_iter(readings.iter().map(|found| self.rewrite(found, new, true)));
        let Some((found, (edits, _))) =
            readings.iter().zip(&results).find_map(|(found, result)| Some((found, result.as_ref().ok()?)))
        else {
            return Err(results.into_iter().find_map(Result::err).unwrap_or(SkipCause::AmbiguousValues));
        };
        // Versions that differ only in their variables' names have the same values.
        let agrees = |(other, result): (&&Match<'_>, &Result<(Edits, _), SkipCause>)| match result {
            Ok((other_edits, _)) => other_edits == edits,
            Err(cause) => *cause == SkipCause::MissingValue && other.opening() == found.opening(),
        };
        if !readings.iter().zip(&results).all(agrees) {
            return Err(SkipCause::AmbiguousValues);
        }
        let (matched_version, override_config) = (found.version.number(), rule.override_config);
        Ok(Interception {
            versions,
            matched_version,
            edits: edits.clone(),
            override_config,
            missing: IndexSet::new(),
            variables: found.template.named.names.clone(),
        })
    }

    /// Also returns the variables that have no value.
    fn rewrite(
        &self,
        found: &Match<'_>,
        new: &VersionText,
        is_strict: bool,
    ) -> Result<(Edits, IndexSet<String>), SkipCause> {
        if found.template.named == new.named && found.template.other_content == new.other_content {
            return Ok(Default::default());
        }
        let matched = matched_turns(found, self.turns);
        let values = Values::read(found, self.text, &matched).ok_or(SkipCause::AmbiguousValues)?;
        let missing = IndexSet::from_iter(values.missing(new).cloned());
        match () {
            () if found.template.other_content != new.other_content => {
                return Err(SkipCause::DifferentMessages);
            }
            () if missing.iter().any(|name| is_block_name(name)) => return Err(SkipCause::TemplateLogic),
            () if is_strict && !missing.is_empty() => return Err(SkipCause::MissingValue),
            () if is_strict && !values.are_certain_for(new) => return Err(SkipCause::AmbiguousValues),
            () => {}
        }
        let new = values
            .fill(new, self.linker.rules.max_expanded_bytes.saturating_add(self.request.root.text.len()))?;
        let (mut matched, Request { root, fields, .. }) =
            (matched.iter().zip(&found.template.part_lengths), self.request);
        let old = found.opening().0.iter().map(|turn| {
            let (matched, parts) = (turn.role != Role::Other).then(|| matched.next())??;
            Some(OldTurn { turn: &matched.turn, role: turn.role, part_count: parts.len() })
        });
        let (old, mut edits) = (
            Vec::from_iter(old),
            TurnEdits {
                dialect: self.dialect,
                root: *root,
                fields,
                edits: Edits::default(),
                replaced: Vec::new(),
            },
        );
        // Placeholders stay where they are, so the turns between them are replaced block by block.
        let (old_blocks, new_blocks) = (old.split(Option::is_none), new.split(Option::is_none));
        let is_replaced = old_blocks.clone().count() == new_blocks.clone().count()
            && old_blocks.zip(new_blocks).all(|(old, new)| {
                let (old, new) =
                    (Vec::from_iter(old.iter().flatten().copied()), Vec::from_iter(new.iter().flatten()));
                (!old.is_empty() || new.is_empty()) && edits.replace(&old, &new).is_some()
            });
        if is_replaced { Ok((edits.finish(), missing)) } else { Err(SkipCause::DifferentMessages) }
    }
}
