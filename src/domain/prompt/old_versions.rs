//! Every version stays in memory, so that no call waits for the database. But most are old, and differ little from
//! their neighbours, so those without a label are compressed together.

use std::sync::Arc;

use super::content::{Content, PromptType};
use super::model::{Prompt, Version};
use super::packed::PackedText;

/// Fewer versions would gain little.
const MIN_VERSIONS: usize = 4;
/// A version's first use unpacks its whole block.
const BLOCK_BYTES: usize = 256 << 10;

impl Prompt {
    /// Changes only how the versions are held.
    pub fn pack_old_versions(&mut self) {
        self.versions.shrink_to_fit();
        let labelled = self.labelled_versions();
        let is_due = |version: &Version| {
            !matches!(version.content, Content::Packed(_)) && !labelled.contains(&version.number)
        };
        let mut due = Vec::from_iter(self.versions.iter_mut().filter(|version| is_due(version)));
        for next in 1..due.len() {
            let config = due[next - 1].config.clone();
            if due.len() >= MIN_VERSIONS && due[next].config.stored() == config.stored() {
                Arc::make_mut(due[next]).config = config;
            }
        }
        let mut rest = &mut due[..];
        while rest.len() >= MIN_VERSIONS {
            let mut size = 0;
            let fits = |version: &&&mut Arc<Version>| {
                size += version.content.stored().len();
                size <= BLOCK_BYTES
            };
            let count = rest.iter().take_while(fits).count().max(MIN_VERSIONS);
            let (block, later) = rest.split_at_mut(count);
            let texts = Vec::from_iter(block.iter().map(|version| version.content.stored()));
            // If this fails, the versions stay as they are.
            let packed = PackedText::pack(&texts, self.prompt_type == PromptType::Chat).unwrap_or_default();
            for (version, text) in block.iter_mut().zip(packed) {
                Arc::make_mut(version).content = Content::Packed(text);
            }
            rest = later;
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::{Map, json};

    use super::*;
    use crate::domain::prompt::{Name, Project, PromptConfig, TemplateFormat};
    use crate::util::testing::seeded;

    proptest! {
        #![proptest_config(seeded(40))]

        #[test]
        fn versions_read_the_same_once_they_are_packed(is_chat: bool, texts in prop::collection::vec((".{1,40}", 1..3000_usize, 0..2), 5..30)) {
            let prompt_type = if is_chat { PromptType::Chat } else { PromptType::Text };
            let (mut prompt, mut saved) = (Prompt::new(Project::default(), Name::playground(), prompt_type), Vec::new());
            for (number, (text, times, seed)) in (1..).zip(texts) {
                let text = text.repeat(times);
                let content = Content::new(if is_chat { json!([{"role": "system", "content": text}]) } else { json!(text) }).unwrap();
                let config = PromptConfig::new(&Map::from_iter([("seed".to_owned(), json!(seed))])).unwrap();
                saved.push(Version { number, ..Version::new(content, TemplateFormat::Plain, config) });
                prompt.versions.extend(saved.last().cloned().map(Arc::new));
                if number % 7 == 5 {
                    prompt.pack_old_versions();
                }
            }
            prop_assert!(matches!(prompt.versions[0].content, Content::Packed(_)));
            let facts = |version: &Version| {
                (json!([version.content, version.config, version.content.to_value()]), version.content.hash(), version.instruction_hash())
            };
            for (held, saved) in prompt.versions.iter().zip(&saved).rev() {
                prop_assert_eq!(facts(held), facts(saved));
            }
        }
    }
}
