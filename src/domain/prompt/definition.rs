//! A prompt with one version, and the file that holds it: YAML front matter, and then the text.

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use utoipa::ToSchema;

use super::content::{Content, PromptType, ROLES};
use super::model::{Prompt, Scope};
use super::name::{Label, Name};
use super::template::TemplateFormat;
use super::transcript;

const FENCE: &str = "---";

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Definition {
    pub name: Name,
    pub prompt_type: Option<PromptType>,
    /// By default the latest version's, or `plain` for a new prompt.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub template_format: Option<TemplateFormat>,
    #[serde(default)]
    pub scope: Scope,
    #[serde(default)]
    pub description: String,
    #[serde(default)]
    pub tags: Vec<String>,
    #[serde(default)]
    pub labels: Vec<Label>,
    #[serde(default)]
    #[schema(value_type = Object)]
    pub config: Map<String, Value>,
    #[schema(value_type = Content)]
    pub content: Value,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct FrontMatter {
    name: Option<Name>,
    #[serde(rename = "type")]
    prompt_type: Option<PromptType>,
    #[serde(skip_serializing_if = "Option::is_none")]
    template_format: Option<TemplateFormat>,
    #[serde(skip_serializing_if = "Option::is_none")]
    scope: Option<Scope>,
    #[serde(skip_serializing_if = "Option::is_none")]
    description: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    tags: Option<Vec<String>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    labels: Option<Vec<Label>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    config: Option<Map<String, Value>>,
    /// Used if the content cannot be written exactly as the file's text.
    #[serde(skip_serializing_if = "Option::is_none")]
    content: Option<Value>,
}

impl Definition {
    /// The prompt with its latest version.
    pub fn of(prompt: &Prompt) -> Option<Self> {
        let version = prompt.latest()?;
        Some(Self {
            name: prompt.name.clone(),
            prompt_type: Some(prompt.prompt_type),
            template_format: Some(version.template_format)
                .filter(|_| prompt.versions.iter().any(|version| !version.template_format.is_plain())),
            scope: prompt.scope,
            description: prompt.description.clone(),
            tags: prompt.tags.clone(),
            labels: prompt.labels_of(version.number).into_iter().filter(|label| !label.is_latest()).collect(),
            config: version.config.to_map(),
            content: version.content.to_value(),
        })
    }

    /// The order of a config's keys matters, because it affects the model. The order of a message's keys does not.
    pub fn is_same_as(&self, other: &Self) -> bool {
        let rest = |definition: &Self| {
            let template_format = definition.template_format.filter(|format| !format.is_plain());
            serde_json::to_string(&Self { content: Value::Null, template_format, ..definition.clone() }).ok()
        };
        self.content == other.content && rest(self) == rest(other)
    }

    /// The most readable form that reads back exactly.
    pub fn to_file(&self) -> String {
        let text = transcript::write(&self.content) + "\n";
        let is_exact = |file: &String| {
            // These would be changed or refused when the file is read.
            !file.contains(['\r', '\0'])
                && Self::from_file(file, None).is_ok_and(|read| read.is_same_as(self))
        };
        let yaml = |front: &FrontMatter| {
            serde_saphyr::to_string_with_options(
                front,
                serde_saphyr::ser_options! { folded_wrap_chars: usize::MAX },
            )
            .ok()
        };
        let json = |front: &FrontMatter| serde_json::to_string_pretty(front).ok().map(|json| json + "\n");
        let file =
            |front: Option<String>, text: &str| front.map(|front| format!("{FENCE}\n{front}{FENCE}\n{text}"));
        let (bare, with_content) = (self.front_matter(None), self.front_matter(Some(self.content.clone())));
        (file(yaml(&bare), &text).filter(is_exact))
            .or_else(|| file(json(&bare), &text).filter(is_exact))
            .or_else(|| file(yaml(&with_content), "").filter(is_exact))
            .or_else(|| file(json(&with_content), ""))
            .unwrap_or_default()
    }

    /// `file` must have LF line endings. `default_name` is used if the file has no name.
    pub fn from_file(file: &str, default_name: Option<&str>) -> Result<Self, String> {
        check_is_intact(file)?;
        let (front, text) = split(file)?;
        let lines_above = file[..file.len() - text.len()].matches('\n').count();
        let front = read_front_matter(front)?;
        let text = text.strip_suffix('\n').unwrap_or(text);
        let content = match (front.content, front.prompt_type) {
            (Some(_), _) if !text.trim().is_empty() => {
                return Err("it has both `content` and text below the front matter; keep one".to_owned());
            }
            (Some(content), _) => content,
            (None, Some(PromptType::Text)) => text.into(),
            (None, None) if !is_chat(text, lines_above)? => text.into(),
            (None, _) => transcript::read(text).map_err(|index| {
                let line = lines_above + index + 1;
                format!("line {line} is in no message; start one with a line such as === system ===")
            })?,
        };
        let name = match front.name {
            Some(name) => name,
            None => Name::parse(default_name.unwrap_or_default()).map_err(|error| error.message)?,
        };
        Ok(Self {
            name,
            prompt_type: front.prompt_type.or(Some(if content.is_array() {
                PromptType::Chat
            } else {
                PromptType::Text
            })),
            template_format: front.template_format,
            scope: front.scope.unwrap_or_default(),
            description: front.description.unwrap_or_default(),
            tags: front.tags.unwrap_or_default(),
            labels: front.labels.unwrap_or_default(),
            config: front.config.unwrap_or_default(),
            content,
        })
    }

    fn front_matter(&self, content: Option<Value>) -> FrontMatter {
        FrontMatter {
            name: Some(self.name.clone()),
            prompt_type: self.prompt_type,
            template_format: self.template_format,
            scope: Some(self.scope).filter(|scope| *scope != Scope::default()),
            description: Some(self.description.clone()).filter(|text| !text.is_empty()),
            tags: Some(self.tags.clone()).filter(|tags| !tags.is_empty()),
            labels: Some(self.labels.clone()).filter(|labels| !labels.is_empty()),
            config: Some(self.config.clone()).filter(|config| !config.is_empty()),
            content,
        }
    }
}

/// Refuses an empty file or a merge conflict, which would otherwise be sent to the model.
fn check_is_intact(file: &str) -> Result<(), String> {
    if file.trim().is_empty() {
        return Err("it is empty".to_owned());
    }
    match file.lines().position(|line| line.starts_with("<<<<<<< ")) {
        Some(index) if file.contains("\n>>>>>>> ") => {
            Err(format!("line {} starts a merge conflict", index + 1))
        }
        _ => Ok(()),
    }
}

/// Guesses the type if the file does not state it. A prompt's type cannot change, so an unclear case is refused.
fn is_chat(text: &str, lines_above: usize) -> Result<bool, String> {
    let is_role = |heading: &str| {
        ROLES.contains(&heading.to_lowercase().as_str()) || heading.starts_with("placeholder ")
    };
    let Some(first) = text.lines().position(|line| transcript::heading(line).is_some_and(is_role)) else {
        return Ok(false);
    };
    if text.lines().take(first).all(|line| line.trim().is_empty()) {
        return Ok(true);
    }
    Err(format!(
        "line {} looks like a message's heading, but has text above it; give the type, text or chat",
        lines_above + first + 1
    ))
}

/// Splits a file into front matter and text. The front matter starts right after its opening fence, so that line
/// numbers in errors are right.
fn split(file: &str) -> Result<(&str, &str), String> {
    let mut lines = file.split_inclusive('\n');
    let first = lines.next().unwrap_or_default();
    if first.trim_end() != FENCE {
        // If this file were read as text, its settings would be sent to the model.
        if file.trim_start().lines().next().is_some_and(|line| line.trim_end() == FENCE) {
            return Err(format!("the {FENCE} that opens the front matter must start the first line"));
        }
        return Ok(("", file));
    }
    let mut end = first.len();
    for line in lines {
        if line.trim_end() == FENCE {
            return Ok((&file[FENCE.len()..end], &file[end + line.len()..]));
        }
        end += line.len();
    }
    Err(format!("the front matter has no closing {FENCE} line"))
}

fn read_front_matter(text: &str) -> Result<FrontMatter, String> {
    let front = match text.trim_start().chars().next() {
        None => return Ok(FrontMatter::default()),
        // YAML takes nearly all JSON, but JSON's own reader is exact for every number and escape.
        Some('{') => serde_json::from_str(text).map_err(|error| error.to_string()),
        Some(_) => {
            // Otherwise `no` and `on` would be booleans.
            let options = serde_saphyr::options! { strict_booleans: true, with_snippet: false };
            serde_saphyr::from_str_with_options(text, options).map_err(|error| error.to_string())
        }
    };
    front.map_err(|cause| {
        let cause = cause
            .replace("sequence start", "a list, such as [a, b],")
            .replace(", set DuplicateKeyPolicy in Options if acceptable", "");
        format!("its front matter is not valid: {cause}")
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::json;

    use super::*;
    use crate::util::testing::{any_json, seeded};

    fn tricky_text() -> impl Strategy<Value = String> {
        let pieces = [
            "\n",
            "\n\n",
            "\r\n",
            " ",
            "\t",
            "---",
            "=== user ===",
            "=== placeholder x ===",
            "no",
            "1e3",
            "~",
            ": ",
            "# ",
            "é好🙂",
            "\u{feff}",
            "\u{85}",
            "\u{2028}",
            "\0",
            "{{a}}",
            "\"",
            "'",
            "\\",
            "word",
            "\n<<<<<<< a\n>>>>>>> b",
        ];
        prop::collection::vec(prop::sample::select(pieces.to_vec()), 0..6).prop_map(|pieces| pieces.concat())
    }

    fn any_content() -> impl Strategy<Value = Value> {
        let message = prop_oneof![
            4 => tricky_text().prop_map(|text| json!({"role": "user", "content": text})),
            1 => Just(json!({"type": "placeholder", "name": "history"})),
            1 => tricky_text().prop_map(|text| json!({"role": "user", "content": [{"type": "text", "text": text}]})),
        ];
        prop_oneof![
            tricky_text().prop_map(Value::from),
            prop::collection::vec(message, 1..4).prop_map(Value::from)
        ]
    }

    proptest! {
        #![proptest_config(seeded(1500))]

        #[test]
        fn a_file_reads_back_exactly(content in any_content(), description in tricky_text(), value in any_json()) {
            let definition: Definition = serde_json::from_value(json!({
                "name": "1.10", "prompt_type": if content.is_string() { "text" } else { "chat" },
                "description": description, "tags": ["no", "007"], "config": {"z": value, "a": 1.0},
                "content": content,
            }))?;
            let file = definition.to_file();
            prop_assert!(!file.contains(['\r', '\0']));
            let read = Definition::from_file(&file, None).map_err(TestCaseError::fail)?;
            prop_assert_eq!(serde_json::to_string(&read)?, serde_json::to_string(&definition)?);
        }

        #[test]
        fn any_file_is_read_or_refused(front in tricky_text(), text in tricky_text()) {
            if let Ok(read) = Definition::from_file(&format!("---\n{front}\n---\n{text}"), Some("a")) {
                prop_assert!(read.content.is_string() || read.content.is_array());
            }
        }
    }
}
