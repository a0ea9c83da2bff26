//! The one resolver: it follows references and fills variables, for the proxy and the API alike.

use std::sync::Arc;

use indexmap::IndexSet;

use super::catalog::{Catalog, Used};
use super::content::{PromptType, instruction_text};
use super::model::Prompt;
use super::name::Label;
use super::reference::{Reference, Selector};
use super::sight::Sight;
use super::steering::Steering;
use super::template::{self, Body, Item, Piece, Template, Text};
use super::transcript;
use super::variables::Variables;
use crate::error::{Error, Result};
use crate::pattern::Named;
use crate::text::{byte_size, quoted};
use crate::wire::dialect::Dialect;
use crate::wire::json::{quote, unescape};
use crate::wire::message::{Content, Message, Part, comma_separated};

/// The longest chain of prompts, counting the one that a request names.
const MAX_LEVELS: usize = 5;

#[derive(Debug, Clone)]
pub struct Rules {
    pub default_label: Label,
    pub max_references: usize,
    pub max_expanded_bytes: usize,
}

/// JSON-escaped output.
#[derive(Debug)]
pub enum Rendered {
    Text(String),
    Chat(Vec<Message>),
}

impl Rendered {
    /// A string, or a list of messages as Chat Completions has them.
    pub fn to_json(&self) -> String {
        match self {
            Self::Text(escaped) => format!("\"{escaped}\""),
            Self::Chat(messages) => {
                format!(
                    "[{}]",
                    comma_separated(messages.iter().map(|message| message.to_json(Dialect::Chat)))
                )
            }
        }
    }

    /// That of a call that sends this.
    pub fn instruction_text(&self) -> Option<String> {
        match self {
            Self::Text(escaped) => Some(unescape(escaped).into()),
            Self::Chat(_) => instruction_text(&self.to_json()),
        }
    }

    /// The same, with a gap for each variable.
    pub fn instruction_pattern(&self) -> Option<Named> {
        self.instruction_text().map(|text| template::as_pattern(&text))
    }

    pub fn readable(&self) -> String {
        transcript::write(&serde_json::from_str(&self.to_json()).unwrap_or_default())
    }
}

/// All that a resolver has done.
#[derive(Debug, Default)]
pub struct Expansion {
    /// Each version once, in the order first reached.
    pub used: Vec<Used>,
    /// Variables and placeholders that had no value.
    pub missing: IndexSet<String>,
    /// Versions that stood in for a label that does not exist, and that label.
    pub fallbacks: Vec<(Used, Label)>,
    pub bytes: usize,
    /// The most arms of any label that was followed.
    pub widest_split: usize,
}

impl Expansion {
    pub fn warnings(&self) -> Vec<String> {
        let warning = |(used, label): &(Used, Label)| {
            format!("{} has no label {label} and fell back to latest", used.prompt.name)
        };
        self.fallbacks.iter().map(warning).collect()
    }

    pub fn require_all_variables(&self) -> Result<()> {
        if self.missing.is_empty() {
            return Ok(());
        }
        let names = self.missing.iter().take(20).map(|name| quoted(name)).collect::<Vec<_>>().join(", ");
        let message = format!(
            "Strict mode is on, and these variables have no value: {names}. Send them in `prompt_variables`."
        );
        Err(Error::bad_request("missing_variables", message))
    }
}

/// One resolver serves one request, so that the limits apply to the request as a whole.
pub struct Resolver<'a> {
    catalog: &'a Catalog,
    rules: &'a Rules,
    sight: &'a Sight,
    /// None to leave variables and placeholders as they are written.
    variables: Option<&'a Variables<'a>>,
    fallback_to_latest: bool,
    steering: Steering<'a>,
    /// Looking for a similar name takes a pass over the catalog.
    suggests: bool,
    chain: Vec<Used>,
    references: usize,
    expansion: Expansion,
}

impl<'a> Resolver<'a> {
    pub fn new(
        catalog: &'a Catalog,
        rules: &'a Rules,
        sight: &'a Sight,
        variables: Option<&'a Variables<'a>>,
        fallback_to_latest: bool,
    ) -> Self {
        Self {
            catalog,
            rules,
            sight,
            variables,
            fallback_to_latest,
            steering: Steering::default(),
            suggests: true,
            chain: Vec::new(),
            references: 0,
            expansion: Expansion::default(),
        }
    }

    /// For one of many versions that are checked as they are written.
    pub fn in_bulk(catalog: &'a Catalog, rules: &'a Rules, sight: &'a Sight) -> Self {
        Self { suggests: false, ..Self::new(catalog, rules, sight, None, false) }
    }

    /// Without it, every split gives its baseline.
    pub fn steered(self, steering: Steering<'a>) -> Self {
        Self { steering, ..self }
    }

    pub fn finish(self) -> Expansion {
        self.expansion
    }

    /// The version that a name, a prompt's UUID or a version's UUID means with `selector`.
    pub fn locate(&mut self, key: &str, selector: &Selector) -> Result<Used> {
        if let Some(used) = key.parse().ok().and_then(|id| self.catalog.by_version_id(self.sight, id)) {
            let selector = selector.clone().or(Selector::VersionId(used.version.id));
            return Used::select(&used.prompt, &selector, &self.rules.default_label);
        }
        self.select(self.catalog.find(self.sight, key)?, selector)
    }

    /// A stored prompt means the same whoever calls it, so its references are its own project's.
    fn nested_prompt(&self, reference: &Reference) -> Option<&'a Arc<Prompt>> {
        self.catalog.by_name(&self.chain.last()?.prompt.project, &reference.name)
    }

    fn locate_nested(&mut self, parent: &Used, reference: &Reference) -> Result<Used> {
        let found = match self.nested_prompt(reference) {
            Some(prompt) => self.select(prompt, &reference.selector),
            None if self.suggests => Err(self.catalog.unknown(self.sight, &reference.name)),
            None => Err(Error::not_found("prompt_not_found", "There is no such prompt.")),
        };
        found.map_err(|error| {
            let may_explain =
                parent.prompt.project == self.sight.project && self.sight.allows(&reference.name);
            let cause = if may_explain { &error.message } else { "It leads nowhere." };
            Error {
                message: format!("{} has {}. {cause}", self.describe(parent), self.mention(reference)),
                ..error
            }
        })
    }

    fn select(&mut self, prompt: &Arc<Prompt>, selector: &Selector) -> Result<Used> {
        let default_label = &self.rules.default_label;
        // A version that includes an earlier one of its own prompt keeps that one.
        if let Some(pinned) = self.steering.pinned(prompt, selector.label(default_label))
            && self.chain.iter().all(|outer| outer.prompt.id != prompt.id)
        {
            return Ok(pinned);
        }
        match Used::select(prompt, selector, default_label) {
            Ok(mut used) => {
                self.expansion.widest_split =
                    self.expansion.widest_split.max(self.steering.choose(&mut used));
                Ok(used)
            }
            Err(error) if error.code == "label_not_found" && self.fallback_to_latest => {
                let used = Used::select(prompt, &Selector::Label(Label::latest()), default_label)?;
                let wanted = selector.label(default_label).unwrap_or(default_label);
                if !self
                    .expansion
                    .fallbacks
                    .iter()
                    .any(|(known, label)| known.prompt.id == prompt.id && label == wanted)
                {
                    self.expansion.fallbacks.push((used.clone(), wanted.clone()));
                }
                Ok(used)
            }
            result => result,
        }
    }

    /// Renders what a reference means. Only `is_whole_message` lets that be a chat prompt.
    pub fn follow(&mut self, reference: &Reference, is_whole_message: bool) -> Result<Rendered> {
        self.count_reference()?;
        let used = match self.chain.last().cloned() {
            Some(parent) => self.locate_nested(&parent, reference)?,
            None => self.locate(&reference.name, &reference.selector)?,
        };
        if !is_whole_message && matches!(used.version.template()?, Template::Chat(_)) {
            let message = format!(
                "A chat prompt's messages replace a message, so {} must be the whole content of a message.",
                self.mention(reference)
            );
            return Err(Error::bad_request("invalid_reference", message));
        }
        self.render(&used)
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

    pub fn render(&mut self, used: &Used) -> Result<Rendered> {
        self.enter(used)?;
        let rendered = match used.version.template()? {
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

    fn enter(&mut self, used: &Used) -> Result<()> {
        let is_same = |other: &Used| other.version.id == used.version.id;
        let path = || {
            self.chain.iter().chain([used]).map(|used| self.describe(used)).collect::<Vec<_>>().join(" -> ")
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
        match self.expansion.used.iter_mut().find(|other| is_same(other)) {
            // A split must count its calls, however else they reach the same version.
            Some(earlier) if earlier.split.is_none() && used.split.is_some() => *earlier = used.clone(),
            Some(_) => {}
            None => self.expansion.used.push(used.clone()),
        }
        self.chain.push(used.clone());
        Ok(())
    }

    fn item(&mut self, item: &Item, messages: &mut Vec<Message>) -> Result<()> {
        let (role, body, others) = match item {
            Item::Placeholder(name) => return self.placeholder(name, messages),
            Item::Verbatim(json) => {
                return self.copy(json).map(|json| messages.push(Message::Verbatim(json)));
            }
            Item::Message { role, content, others } => (role, content, others),
        };
        if let Some(reference) = body.sole_reference().filter(|reference| self.is_chat(reference))
            && let Rendered::Chat(inner) = self.follow(reference, true)?
        {
            messages.extend(inner);
            return Ok(());
        }
        let content = match body {
            Body::Text(text) => Content::Text(self.text(text)?),
            Body::Parts(parts) => {
                Content::Parts(parts.iter().map(|part| self.part(part)).collect::<Result<_>>()?)
            }
        };
        self.spend(r#"{"role":"","content":""}"#.len())?;
        messages.push(Message::Authored { role: self.copy(role)?, content, others: self.copy(others)? });
        Ok(())
    }

    fn is_chat(&self, reference: &Reference) -> bool {
        self.nested_prompt(reference).is_some_and(|prompt| prompt.prompt_type == PromptType::Chat)
    }

    fn part(&mut self, part: &template::Part) -> Result<Part> {
        self.spend(r#"{"type":"text","text":""}"#.len())?;
        Ok(match part {
            template::Part::Text { text, others } => {
                Part::Text { text: self.text(text)?, others: self.copy(others)? }
            }
            template::Part::Image { url, others } => {
                Part::Image { url: self.text(url)?, others: self.copy(others)? }
            }
            template::Part::Verbatim(json) => Part::Verbatim(self.copy(json)?),
        })
    }

    fn placeholder(&mut self, name: &str, messages: &mut Vec<Message>) -> Result<()> {
        let value =
            self.variables.and_then(|variables| variables.value(name)).filter(|value| !value.is_null());
        let Some(list) = value else {
            let written = format!(r#"{{"type":"placeholder","name":{}}}"#, quote(name));
            self.spend(written.len())?;
            self.note_missing(name);
            messages.extend(self.variables.is_none().then_some(Message::Verbatim(written)));
            return Ok(());
        };
        self.spend(list.text.len())?;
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
                    self.spend(*size)?;
                    out.push_str(escaped);
                }
                Piece::Variable { name, written } => {
                    match self.variables.and_then(|variables| variables.text(name)) {
                        Some((value, size)) => {
                            // An empty value still takes work, so it is not free.
                            self.spend(size.max(1))?;
                            out.push_str(value);
                        }
                        None => {
                            self.spend(written.len())?;
                            self.note_missing(name);
                            out.push_str(written);
                        }
                    }
                }
                Piece::Reference(reference) => {
                    if let Rendered::Text(inner) = self.follow(reference, false)? {
                        out.push_str(&inner);
                    }
                }
            }
        }
        Ok(out)
    }

    fn note_missing(&mut self, name: &str) {
        if !self.expansion.missing.contains(name) {
            self.expansion.missing.insert(name.to_owned());
        }
    }

    fn copy(&mut self, text: &str) -> Result<String> {
        self.spend(text.len()).map(|()| text.to_owned())
    }

    /// Counts text that goes into the request beyond what the caller sent.
    pub fn spend(&mut self, bytes: usize) -> Result<()> {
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

    fn describe(&self, used: &Used) -> String {
        if self.is_hidden(used) {
            return "a prompt that this key cannot see".to_owned();
        }
        format!("'{}' v{}", used.prompt.name, used.version.number)
    }

    fn mention(&self, reference: &Reference) -> String {
        match self.chain.last() {
            Some(parent) if self.is_hidden(parent) => "a reference".to_owned(),
            _ => format!("the reference {reference}"),
        }
    }

    fn is_hidden(&self, used: &Used) -> bool {
        used.is_saved() && !self.sight.may_know_of(&used.prompt)
    }
}
