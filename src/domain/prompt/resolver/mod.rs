//! Follows references and fills in variables. The proxy and the API both use this resolver.

mod attach;
mod expansion;
mod jinja;

use std::sync::Arc;

pub use expansion::{Expansion, Rendered};

use super::access::AccessScope;
use super::catalog::{Catalog, SelectedVersion};
use super::choice::VersionChoice;
use super::content::PromptType;
use super::jinja::as_jinja;
use super::model::Prompt;
use super::name::Label;
use super::reference::{Reference, Selector};
use super::template::{self, Body, Item, Piece, Template, Text};
use super::variables::Variables;
use crate::util::error::{Error, Result};
use crate::util::text::byte_size;
use crate::wire::json::{quote, unescape};
use crate::wire::message::{Content, Message, Part};

/// The longest chain of prompts, counting the one that a request names.
const MAX_LEVELS: usize = 5;

#[derive(Debug, Clone)]
pub struct ResolverRules {
    pub default_label: Label,
    pub max_references: usize,
    pub max_expanded_bytes: usize,
    pub template_fuel: u64,
}

/// Use one resolver for each request, so that the limits apply to the whole request.
pub struct Resolver<'a> {
    catalog: &'a Catalog,
    rules: &'a ResolverRules,
    access: &'a AccessScope,
    /// None to leave variables and placeholders as they are written.
    variables: Option<&'a Variables<'a>>,
    fallback_to_latest: bool,
    choice: VersionChoice<'a>,
    /// Suggesting a similar name takes a pass over the catalog.
    suggests_names: bool,
    chain: Vec<SelectedVersion>,
    references: usize,
    fuel: u64,
    /// Whether the variables that are met now may be left out of a call.
    is_optional: bool,
    writes_jinja: bool,
    expansion: Expansion,
}

impl<'a> Resolver<'a> {
    pub fn new(
        catalog: &'a Catalog,
        rules: &'a ResolverRules,
        access: &'a AccessScope,
        variables: Option<&'a Variables<'a>>,
        fallback_to_latest: bool,
    ) -> Self {
        Self {
            catalog,
            rules,
            access,
            variables,
            fallback_to_latest,
            choice: VersionChoice::default(),
            suggests_names: true,
            chain: Vec::new(),
            references: 0,
            fuel: rules.template_fuel,
            is_optional: false,
            writes_jinja: false,
            expansion: Expansion::default(),
        }
    }

    /// For checking many versions in a row. Variables are left as they are written.
    pub fn without_suggestions(
        catalog: &'a Catalog,
        rules: &'a ResolverRules,
        access: &'a AccessScope,
    ) -> Self {
        Self { suggests_names: false, ..Self::new(catalog, rules, access, None, false) }
    }

    /// Without a choice, every split gives its baseline.
    pub fn with_choice(self, choice: VersionChoice<'a>) -> Self {
        Self { choice, ..self }
    }

    /// Without values, Jinja is written as an outline: a plain text with a variable for each block. This keeps it as it is,
    /// and writes plain texts as Jinja too.
    pub fn writing_jinja(self) -> Self {
        Self { writes_jinja: true, ..self }
    }

    pub fn finish(self) -> Expansion {
        self.expansion
    }

    /// Finds a version. `key` is a prompt's name, a prompt's UUID or a version's UUID.
    pub fn locate(&mut self, key: &str, selector: &Selector) -> Result<SelectedVersion> {
        if let Some(selected) = key.parse().ok().and_then(|id| self.catalog.by_version_id(self.access, id)) {
            let selector = selector.clone().or(Selector::VersionId(selected.version.id));
            return SelectedVersion::select(&selected.prompt, &selector, &self.rules.default_label);
        }
        self.select(self.catalog.find(self.access, key)?, selector)
    }

    /// A stored prompt's references are looked up in its own project, so that it means the same to every caller.
    fn nested_prompt(&self, reference: &Reference) -> Option<&'a Arc<Prompt>> {
        self.catalog.by_name(&self.chain.last()?.prompt.project, &reference.name)
    }

    fn locate_nested(&mut self, parent: &SelectedVersion, reference: &Reference) -> Result<SelectedVersion> {
        let found = match self.nested_prompt(reference) {
            Some(prompt) => self.select(prompt, &reference.selector),
            None if self.suggests_names => Err(self.catalog.not_found_error(self.access, &reference.name)),
            None => Err(Error::not_found("prompt_not_found", "There is no such prompt.")),
        };
        found.map_err(|error| {
            let may_explain =
                parent.prompt.project == self.access.project && self.access.allows(&reference.name);
            let cause = if may_explain { &error.message } else { "It leads nowhere." };
            Error {
                message: format!("{} has {}. {cause}", self.describe(parent), self.mention(reference)),
                ..error
            }
        })
    }

    pub fn select(&mut self, prompt: &Arc<Prompt>, selector: &Selector) -> Result<SelectedVersion> {
        let default_label = &self.rules.default_label;
        // If a version includes an earlier version of its own prompt, the pin does not replace that one.
        if let Some(pinned) = self.choice.pinned(prompt, selector.label(default_label))
            && self.chain.iter().all(|outer| outer.prompt.id != prompt.id)
        {
            return Ok(pinned);
        }
        match SelectedVersion::select(prompt, selector, default_label) {
            Ok(mut selected) => {
                self.expansion.max_split_arms =
                    self.expansion.max_split_arms.max(self.choice.choose(&mut selected));
                Ok(selected)
            }
            Err(error) if error.code == "label_not_found" && self.fallback_to_latest => {
                let selected =
                    SelectedVersion::select(prompt, &Selector::Label(Label::latest()), default_label)?;
                let wanted = selector.label(default_label).unwrap_or(default_label);
                if !self
                    .expansion
                    .fallbacks
                    .iter()
                    .any(|(known, label)| known.prompt.id == prompt.id && label == wanted)
                {
                    self.expansion.fallbacks.push((selected.clone(), wanted.clone()));
                }
                Ok(selected)
            }
            result => result,
        }
    }

    /// Renders a reference. It may be a chat prompt only if `is_whole_message`.
    pub fn follow(&mut self, reference: &Reference, is_whole_message: bool) -> Result<Rendered> {
        self.count_reference()?;
        let selected = match self.chain.last().cloned() {
            Some(parent) => self.locate_nested(&parent, reference)?,
            None => self.locate(&reference.name, &reference.selector)?,
        };
        if !is_whole_message && matches!(selected.version.template()?, Template::Chat(_)) {
            let message = format!(
                "A chat prompt's messages replace a message, so {} must be the whole content of a message.",
                self.mention(reference)
            );
            return Err(Error::bad_request("invalid_reference", message));
        }
        self.render(&selected)
    }

    pub fn count_reference(&mut self) -> Result<()> {
        self.references += 1;
        if self.references > self.rules.max_references {
            let message = format!(
                "There are more than {} references, nested ones included (limits.references).",
                self.rules.max_references
            );
            return Err(Error::too_large("expansion_too_large", message));
        }
        Ok(())
    }

    pub fn render(&mut self, selected: &SelectedVersion) -> Result<Rendered> {
        self.enter(selected)?;
        let rendered = match selected.version.template()? {
            Template::Text(text) => Rendered::Text(self.text(text)?),
            Template::Chat(items) => {
                let mut messages = Vec::with_capacity(items.len());
                items.iter().try_for_each(|item| self.item(item, &mut messages))?;
                Rendered::Chat(messages)
            }
        };
        self.chain.pop();
        Ok(rendered)
    }

    fn enter(&mut self, selected: &SelectedVersion) -> Result<()> {
        let is_same = |other: &SelectedVersion| other.version.id == selected.version.id;
        let path = || {
            self.chain
                .iter()
                .chain([selected])
                .map(|selected| self.describe(selected))
                .collect::<Vec<_>>()
                .join(" -> ")
        };
        if self.chain.iter().any(is_same) {
            return Err(Error::bad_request(
                "reference_cycle",
                format!("References form a cycle: {}. Remove one of them.", path()),
            ));
        }
        if self.chain.len() == MAX_LEVELS {
            let message = format!(
                "References go more than {MAX_LEVELS} levels deep: {}. Copy one prompt into its parent.",
                path()
            );
            return Err(Error::bad_request("reference_too_deep", message));
        }
        match self.expansion.versions.iter_mut().find(|other| is_same(other)) {
            // A split must count the call even if another reference reached the same version first.
            Some(earlier) if earlier.split.is_none() && selected.split.is_some() => {
                *earlier = selected.clone()
            }
            Some(_) => {}
            None => self.expansion.versions.push(selected.clone()),
        }
        self.chain.push(selected.clone());
        Ok(())
    }

    fn item(&mut self, item: &Item, messages: &mut Vec<Message>) -> Result<()> {
        let (role, body, extra_members) = match item {
            Item::Placeholder(name) => return self.placeholder(name, messages),
            Item::Verbatim(json) => {
                return self.copy(json).map(|json| messages.push(Message::Verbatim(json)));
            }
            Item::Message { role, content, extra_members } => (role, content, extra_members),
        };
        if let Some(reference) = body.sole_reference().filter(|reference| self.is_chat(reference))
            && let Rendered::Chat(inner) = self.follow(reference, true)?
        {
            messages.extend(inner);
            return Ok(());
        }
        let content = match body {
            Body::Text(text) => match self.text(text)? {
                // Providers refuse an empty message.
                filled
                    if text.is_optional()
                        && extra_members.is_empty()
                        && unescape(&filled).trim().is_empty() =>
                {
                    return Ok(());
                }
                filled => Content::Text(filled),
            },
            Body::Parts(parts) => {
                Content::Parts(parts.iter().map(|part| self.part(part)).collect::<Result<_>>()?)
            }
        };
        self.count_bytes(r#"{"role":"","content":""}"#.len())?;
        messages.push(Message::Authored {
            role: self.copy(role)?,
            content,
            extra_members: self.copy(extra_members)?,
        });
        Ok(())
    }

    fn is_chat(&self, reference: &Reference) -> bool {
        self.nested_prompt(reference).is_some_and(|prompt| prompt.prompt_type == PromptType::Chat)
    }

    fn part(&mut self, part: &template::Part) -> Result<Part> {
        self.count_bytes(r#"{"type":"text","text":""}"#.len())?;
        Ok(match part {
            template::Part::Text { text, extra_members } => {
                Part::Text { text: self.text(text)?, extra_members: self.copy(extra_members)? }
            }
            template::Part::Image { url, extra_members } => {
                Part::Image { url: self.text(url)?, extra_members: self.copy(extra_members)? }
            }
            template::Part::Verbatim(json) => Part::Verbatim(self.copy(json)?),
        })
    }

    fn placeholder(&mut self, name: &str, messages: &mut Vec<Message>) -> Result<()> {
        let value =
            self.variables.and_then(|variables| variables.value(name)).filter(|value| !value.is_null());
        let Some(list) = value else {
            let written = format!(r#"{{"type":"placeholder","name":{}}}"#, quote(name));
            self.count_bytes(written.len())?;
            self.note_missing(name);
            messages.extend(self.variables.is_none().then_some(Message::Verbatim(written)));
            return Ok(());
        };
        self.count_bytes(list.text.len())?;
        let mut is_valid = list.is_array();
        list.each_item(|item| is_valid &= item.is_object());
        if !is_valid {
            let message = format!(
                r#"The placeholder '{name}' takes a list of messages, such as [{{"role": "user", "content": "Hi"}}]."#
            );
            return Err(Error::invalid(message));
        }
        let items = list.inside().trim();
        messages.extend((!items.is_empty()).then(|| Message::Verbatim(items.to_owned())));
        Ok(())
    }

    fn text(&mut self, text: &Text) -> Result<String> {
        let mut out = String::new();
        for piece in &text.0 {
            match piece {
                Piece::Literal { escaped, size } => {
                    self.count_bytes(*size)?;
                    if self.writes_jinja { out += &as_jinja(escaped) } else { out += escaped }
                }
                Piece::Variable { name, written } => {
                    match self.variables.and_then(|variables| variables.text(name)) {
                        Some((value, size)) => {
                            // An empty value still takes work, so it counts as one byte.
                            self.count_bytes(size.max(1))?;
                            out.push_str(value);
                        }
                        None => {
                            self.count_bytes(written.len())?;
                            self.note_missing(name);
                            out.push_str(written);
                        }
                    }
                }
                Piece::Reference(reference) => out += &self.included(reference)?,
                Piece::Jinja(program) => return self.jinja(program),
            }
        }
        Ok(out)
    }

    fn note_missing(&mut self, name: &str) {
        if !self.expansion.missing.contains(name) {
            self.expansion.missing.insert(name.to_owned());
            self.expansion.optional.extend(self.is_optional.then(|| name.to_owned()));
        } else if !self.is_optional {
            self.expansion.optional.swap_remove(name);
        }
    }

    fn copy(&mut self, text: &str) -> Result<String> {
        self.count_bytes(text.len()).map(|()| text.to_owned())
    }

    /// Counts text that goes into the request beyond what the caller sent.
    pub fn count_bytes(&mut self, bytes: usize) -> Result<()> {
        self.expansion.bytes += bytes;
        if self.expansion.bytes > self.rules.max_expanded_bytes {
            let limit = byte_size(self.rules.max_expanded_bytes);
            return Err(Error::too_large(
                "expansion_too_large",
                format!("The prompts expand to more than {limit} (limits.expanded_bytes)."),
            ));
        }
        Ok(())
    }

    fn describe(&self, selected: &SelectedVersion) -> String {
        if self.is_hidden(selected) {
            return "a prompt that this key cannot see".to_owned();
        }
        format!("'{}' v{}", selected.prompt.name, selected.version.number)
    }

    fn mention(&self, reference: &Reference) -> String {
        match self.chain.last() {
            Some(parent) if self.is_hidden(parent) => "a reference".to_owned(),
            _ => format!("the reference {reference}"),
        }
    }

    fn is_hidden(&self, selected: &SelectedVersion) -> bool {
        selected.is_saved() && !self.access.may_know_of(&selected.prompt)
    }
}
