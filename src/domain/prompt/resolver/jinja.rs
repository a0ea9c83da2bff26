//! Resolves the texts that are written in Jinja.

use std::ops::Range;

use super::{Rendered, Resolver};
use crate::domain::prompt::catalog::SelectedVersion;
use crate::domain::prompt::jinja::{BYTES_PER_FUEL, Context, JinjaValue, Program, Segment};
use crate::domain::prompt::model::PromptConfig;
use crate::domain::prompt::reference::Reference;
use crate::domain::prompt::template::templated_strings;
use crate::util::error::{Error, Result};
use crate::util::text::quoted;
use crate::wire::json::{escape, push_escaped, unescape};

impl Resolver<'_> {
    /// The version's config with its templates filled in. None if it has none, or there are no values.
    pub fn config(&mut self, selected: &SelectedVersion) -> Result<Option<PromptConfig>> {
        let templates = selected.version.config_templates();
        if templates.is_empty() {
            return Ok(None);
        }
        let mut config = selected.version.config.to_map();
        let mut strings = templated_strings(&mut config);
        self.expansion.has_logic = true;
        for (position, program) in templates {
            let text = self
                .jinja(program)
                .map_err(|error| Error { message: format!("In the config: {error}"), ..error })?;
            if self.has_attachments(&text) {
                return Err(Error::invalid(
                    "A picture or a file cannot go in the config's tools or response format.",
                ));
            }
            *strings[*position] = unescape(&text).into();
        }
        self.variables.map(|_| PromptConfig::new(&config)).transpose()
    }

    /// Returns JSON-escaped text.
    pub(super) fn jinja(&mut self, program: &Program) -> Result<String> {
        let Some(variables) = self.variables else { return self.unfilled(program) };
        let (mut context, references) = (Context::default(), &program.usage.references);
        for name in &program.usage.names {
            context.extend(variables.jinja(name, &mut self.fuel)?.map(|value| (name.into(), value)));
        }
        // Only the references that a run reaches are followed. A run that reaches a new one is repeated with its text.
        let mut reached = Vec::from_iter(program.outline.iter().flat_map(|segment| match segment {
            Segment::Text(span) => references_in(program, span),
            _ => &[],
        }));
        loop {
            for (span, reference) in std::mem::take(&mut reached) {
                let Some(reference) = reference else { continue };
                let bytes = self.expansion.bytes;
                context.insert(
                    program.source[span.clone()].into(),
                    unescape(&self.included(reference)?).as_ref().into(),
                );
                // It counts below, as often as it is printed. Until then it uses fuel, since it takes memory.
                let size = self.expansion.bytes - std::mem::replace(&mut self.expansion.bytes, bytes);
                self.fuel = self.fuel.saturating_sub((size / BYTES_PER_FUEL) as u64);
            }
            self.fuel = self.fuel.saturating_sub((context.len() + references.len()) as u64);
            let (text, mut missing) = program
                .run(context.clone(), &mut self.fuel)
                .map_err(|error| self.failed(program, &context, error))?;
            reached.extend(
                references.iter().filter(|(span, _)| missing.swap_remove(&program.source[span.clone()])),
            );
            if reached.is_empty() {
                missing.iter().for_each(|name| self.note_missing(name));
                return self.count_bytes(text.len()).map(|()| escape(&text));
            }
        }
    }

    /// Without values, every reference is followed. The text is the template's outline, unless Jinja is asked for.
    fn unfilled(&mut self, program: &Program) -> Result<String> {
        self.count_bytes(program.source.len())?;
        let was_optional = self.is_optional;
        for (name, is_needed) in &program.usage.variables {
            self.is_optional = was_optional || !is_needed;
            self.note_missing(name);
        }
        self.is_optional = was_optional;
        if self.writes_jinja {
            return self.with_references(program, &(0..program.source.len()));
        }
        let mut text = String::new();
        for segment in &program.outline {
            match segment {
                Segment::Text(span) => text += &self.with_references(program, span)?,
                Segment::Variable(name) => text.extend(["{{", name, "}}"]),
                Segment::Block { name, span } => {
                    self.is_optional = true;
                    self.with_references(program, span)?;
                    (self.is_optional, self.expansion.has_logic) = (was_optional, true);
                    let texts = &program.usage.texts
                        [program.usage.texts.partition_point(|text| text.start < span.start)..];
                    let inside = texts.iter().take_while(|text| text.end <= span.end);
                    self.expansion
                        .block_texts
                        .extend(inside.map(|text| program.source[text.clone()].to_owned()));
                    text.extend(["{{", name, "}}"]);
                }
            }
        }
        Ok(text)
    }

    /// A span of the source, with each reference replaced by its text.
    fn with_references(&mut self, program: &Program, span: &Range<usize>) -> Result<String> {
        let (mut text, mut copied) = (String::new(), span.start);
        for (span, reference) in references_in(program, span) {
            push_escaped(&mut text, &program.source[std::mem::replace(&mut copied, span.end)..span.start]);
            text.extend(reference.as_ref().map(|reference| self.included(reference)).transpose()?);
        }
        push_escaped(&mut text, &program.source[copied..span.end]);
        Ok(text)
    }

    /// The text that a reference inside a text brings.
    pub(super) fn included(&mut self, reference: &Reference) -> Result<String> {
        Ok(if let Rendered::Text(text) = self.follow(reference, false)? { text } else { String::new() })
    }

    /// Says which version failed. The cause may quote the template, so a hidden version's is left out.
    fn failed(&mut self, program: &Program, context: &Context, mut error: Error) -> Error {
        let lacks = |(name, is_needed): &(&String, &bool)| {
            **is_needed && !context.contains_key(&JinjaValue::from(*name))
        };
        let missing = Vec::from_iter(program.usage.variables.iter().filter(lacks).map(|(name, _)| name));
        if let Some(first) = missing.first().filter(|_| error.code == "invalid_template") {
            error.message += &format!(" The variable {} has no value.", quoted(first));
            missing.into_iter().for_each(|name| self.note_missing(name));
        }
        let message = match self.chain.last().filter(|current| current.is_saved()) {
            Some(current) if self.is_hidden(current) => "A prompt that this key cannot see fails.".to_owned(),
            Some(current) => format!("{}: {error}", self.describe(current)),
            None => return error,
        };
        Error { message, ..error }
    }
}

fn references_in<'p>(program: &'p Program, span: &Range<usize>) -> &'p [(Range<usize>, Option<Reference>)] {
    let all = &program.usage.references;
    let [first, end] = [span.start, span.end].map(|at| all.partition_point(|(span, _)| span.start < at));
    &all[first..end]
}
