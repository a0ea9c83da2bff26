//! Whether a call's text was made from one version.

use foldhash::HashMap;
use memchr::memmem;

use crate::domain::call::{LinkMethod, PromptUse};
use crate::domain::pattern::{CallText, Opening, Pattern};
use crate::domain::prompt::{
    Expansion, Hash, Project, Prompt, PromptType, Resolver, SelectedVersion, VersionText,
};
use crate::util::error::Result;
use crate::wire::toolset::{SPECIFIC_BYTES, Toolset};
use crate::wire::turns::Role;

/// Bounds the searches in each call.
const MAX_BLOCK_TEXTS: usize = 32;

/// A version with its references resolved.
pub struct VersionPattern {
    pub text: VersionText,
    /// For a chat prompt, its instruction text alone.
    pub instruction: Option<VersionText>,
    /// The version itself, and then the versions nested in it.
    pub versions: Vec<SelectedVersion>,
    pub toolset: Toolset,
    /// The fixed texts inside its Jinja loops and conditions.
    block_texts: Vec<String>,
}

pub struct Match<'a> {
    pub version: &'a VersionPattern,
    /// The version's `text`, or its `instruction`.
    pub template: &'a VersionText,
    /// The call's turn for each of the template's. None if the template matches the call's instruction text.
    pub turns: Option<Vec<usize>>,
    /// Whether the call has the tools in the version's config.
    pub has_same_tools: bool,
    /// Whether the template has enough fixed text that the match is no coincidence.
    pub is_clear: bool,
}

impl VersionPattern {
    /// `resolver` must leave variables as they are written.
    pub fn new(mut resolver: Resolver<'_>, selected: &SelectedVersion) -> Result<Self> {
        let rendered = resolver.render(selected)?;
        let is_chat = selected.prompt.prompt_type == PromptType::Chat;
        let Expansion { versions, mut block_texts, .. } = resolver.finish();
        block_texts.retain(|text| !text.trim().is_empty());
        block_texts.truncate(MAX_BLOCK_TEXTS);
        Ok(Self {
            block_texts,
            text: VersionText::of(&rendered),
            instruction: is_chat.then(|| VersionText::of_instruction(&rendered)),
            versions,
            toolset: Toolset::in_config(selected.version.config.stored()),
        })
    }

    pub fn prompt(&self) -> &Prompt {
        &self.versions[0].prompt
    }

    pub fn number(&self) -> u32 {
        self.versions[0].version.number
    }

    /// Whether it has so little fixed text that it may match anything.
    pub fn is_vague(&self) -> bool {
        let opening = &self.text.named.opening;
        opening.has_gaps()
            && !opening.is_distinctive(usize::MAX)
            && (self.toolset.is_empty() || !self.prompt().is_discovered)
    }

    /// How much of the text inside its blocks the call has. It tells apart versions that differ only there.
    pub fn block_bytes_in(&self, call: &CallText) -> usize {
        let has = |text: &&String| {
            call.opening.turns().any(|turn| memmem::find(turn.text.bytes(), text.as_bytes()).is_some())
        };
        self.block_texts.iter().filter(has).map(String::len).sum()
    }

    /// The template that every call which links to this version matches.
    pub fn least(&self) -> &VersionText {
        self.instruction.as_ref().filter(|_| !self.prompt().is_discovered).unwrap_or(&self.text)
    }

    /// `call` may be a template too.
    pub fn find_in(&self, call: &CallText) -> Option<Match<'_>> {
        let (turns, opening) = (&call.opening.0[..], &self.text.named.opening);
        let has_same_tools = self.toolset.is_compatible(&call.toolset, 0);
        // A short text that was found with other tools is another call site's.
        if self.prompt().is_discovered && !has_same_tools && opening.size() < SPECIFIC_BYTES {
            return None;
        }
        let matching = |template, turns: Option<Vec<usize>>| {
            let instruction = turns.is_none().then(|| call.instruction());
            let texts = match &turns {
                Some(turns) => turns.iter().map(|index| call.opening.0[*index].text.bytes()).collect(),
                None => Vec::from_iter(instruction.as_deref()),
            };
            let is_known_by_tools = self.prompt().is_discovered && has_same_tools && !self.toolset.is_empty();
            let is_clear = check(template, &texts)? || is_known_by_tools;
            Some(Match { version: self, template, turns, has_same_tools, is_clear })
        };
        let has_system = turns.first().is_some_and(|first| first.role == Role::System);
        if self.instruction.is_none() {
            // A framework may add more system text after the conversation.
            let is_alone = turns.iter().filter(|turn| turn.role == Role::System).count() == 0;
            let first_turn =
                || turns.first().filter(|first| has_system || is_alone && first.role == Role::User);
            return first_turn()
                .and_then(|_| matching(&self.text, Some(vec![0])))
                .or_else(|| matching(&self.text, None));
        }
        let skipped = usize::from(
            has_system && opening.0.first()?.role != Role::System && !self.prompt().is_discovered,
        );
        let located = opening
            .locate(&turns[skipped..])
            .map(|found| found.into_iter().map(|index| index + skipped).collect());
        let whole = located.and_then(|turns| matching(&self.text, Some(turns)));
        whole.or_else(|| {
            self.instruction
                .as_ref()
                .filter(|_| !self.prompt().is_discovered)
                .and_then(|text| matching(text, None))
        })
    }
}

/// None if `texts` do not fill the template's turns. Otherwise, whether the match is clear.
fn check(template: &VersionText, texts: &[&[u8]]) -> Option<bool> {
    let (opening, mut names, mut seen) =
        (&template.named.opening, template.named.names.iter(), HashMap::default());
    let repeats_a_name =
        names.len() > 1 && names.clone().collect::<foldhash::HashSet<_>>().len() < names.len();
    for (turn, text) in opening.turns().zip(texts) {
        let first = turn.text.values(text)?;
        let last = if repeats_a_name { turn.text.last_values(text)? } else { Vec::new() };
        for ((first, last), name) in first.into_iter().zip(last).zip(&mut names) {
            if first == last && *seen.entry(name).or_insert(&text[first]) != &text[last] {
                return None;
            }
        }
    }
    let is_only_opening = |text: &Pattern| text.matches_only_opening(texts[0]);
    Some(
        opening.is_distinctive(texts.iter().map(|text| text.len()).sum())
            && !opening.as_text().is_some_and(is_only_opening),
    )
}

impl Match<'_> {
    pub fn size(&self) -> usize {
        self.opening().size()
    }

    pub fn opening(&self) -> &Opening {
        &self.template.named.opening
    }

    /// Whether the call has all of the version, and not only a chat prompt's instruction text.
    pub fn is_whole(&self) -> bool {
        std::ptr::eq(self.template, &self.version.text)
    }

    /// Whether this is `other` with less fixed text, so that it matches every call that `other` does.
    pub fn is_wider_than(&self, other: &Self) -> bool {
        self.size() < other.size()
            && self
                .version
                .find_in(&CallText::new(other.opening().clone(), self.version.toolset.clone()))
                .is_some()
    }

    /// Between equal templates, the call's own tools count first. Then the project's own prompt beats the organization's,
    /// and a text prompt a chat prompt.
    pub fn rank(&self, project: &Project) -> (bool, bool, bool, bool) {
        let prompt = self.version.prompt();
        (
            self.has_same_tools,
            self.template.named.names.is_empty(),
            prompt.project == *project,
            prompt.prompt_type == PromptType::Text,
        )
    }

    pub fn uses(&self) -> (Vec<PromptUse>, Hash) {
        let link =
            if self.template.named.names.is_empty() { LinkMethod::Content } else { LinkMethod::Template };
        let versions = &self.version.versions;
        (
            versions.iter().map(|selected| PromptUse::new(selected, link)).collect(),
            versions[0].version.content_hash,
        )
    }
}
