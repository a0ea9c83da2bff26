//! Tells which tool a file is from.

use std::path::Path;

use serde_json::Value;

use super::converted::Converted;
use super::file::{SourceFile, parse_data, pattern, split_front_matter, text_of};
use super::handlebars::{self, Syntax};
use super::{dotprompt, format_string, jinja, langchain, message_list, prompty, semantic_kernel};
use crate::util::text::name_of;

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum, serde::Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Format {
    Dotprompt,
    Prompty,
    Langchain,
    SemanticKernel,
    /// GitHub Models' .prompt.yml, promptfoo's lists of messages, or a saved request
    Messages,
    Jinja,
    Nunjucks,
    Handlebars,
    Mustache,
    /// Python's {name}
    FString,
    /// Only {{name}} is a variable
    Plain,
}

/// What to tell someone who gives another tool's file where one of ours belongs.
pub fn advice(path: &Path, text: &str) -> Option<String> {
    let file = SourceFile::new(path, text.to_owned());
    let tool = match Format::of_tool(&file).filter(|_| !is_ours(text))? {
        Format::Dotprompt if !is_dotprompt(text) => return None,
        Format::Dotprompt => "Dotprompt",
        Format::Prompty => "Prompty",
        Format::Langchain => "LangChain",
        Format::SemanticKernel => "Semantic Kernel",
        _ if file.file_name().contains(".prompt.y") => "GitHub Models",
        _ => return None,
    };
    Some(format!(
        "it is a file of {tool}. Run `promptgate prompt convert {} --out DIR`, and push that folder",
        path.display()
    ))
}

impl Format {
    pub fn of(file: &SourceFile) -> Option<Self> {
        let name = file.file_name();
        match name.rsplit('.').next().unwrap_or_default() {
            "prompt" if is_ours(&file.text) => file.refuse("", "It is in Promptgate's format already"),
            _ if file.text.contains("\n<<<<<<< ") && file.text.contains("\n>>>>>>> ") => file.refuse("<<<<<<< ", "A merge conflict starts here"),
            "j2" | "jinja" | "jinja2" => Some(Self::Jinja),
            "njk" => Some(Self::Nunjucks),
            "hbs" | "handlebars" => Some(Self::Handlebars),
            "mustache" => Some(Self::Mustache),
            "json" if parse_data(&file.text).is_err() && file.text.contains("{%") => {
                file.refuse("{%", "Tags outside its strings build its messages. Write a placeholder for them, and keep tags inside strings")
            }
            "json" | "yaml" | "yml" => file.data(&file.text).and_then(|_| {
                Self::of_tool(file).or_else(|| file.refuse("", "It is not a prompt of LangChain, Semantic Kernel or GitHub Models, or a list of messages"))
            }),
            "txt" | "md" if has_key(&file.text, &["name", "description", "model", "temperature"]) => {
                file.refuse(&file.text, "It has front matter. If it is a file of Dotprompt or Prompty, say so with --from")
            }
            "txt" | "md" => Self::of_tool(file).or_else(|| Some(Self::guess(file))),
            _ => Self::of_tool(file).or_else(|| file.refuse("", "Its format cannot be told from its name. Give it with --from")),
        }
    }

    fn of_tool(file: &SourceFile) -> Option<Self> {
        let name = file.file_name();
        match name.trim_end_matches(".txt").rsplit('.').next()? {
            "prompt" => Some(Self::Dotprompt),
            "prompty" => Some(Self::Prompty),
            "skprompt" => Some(Self::SemanticKernel),
            "json" | "yaml" | "yml" => match parse_data(&file.text).ok()? {
                root if root["lc"] == 1 || root["_type"].is_string() => Some(Self::Langchain),
                root if root["template"].is_string() => {
                    Some(if is_semantic_kernel(&root) { Self::SemanticKernel } else { Self::Langchain })
                }
                root => {
                    (root["messages"].is_array() || root[0]["role"].is_string()).then_some(Self::Messages)
                }
            },
            _ => None,
        }
    }

    /// For a text file, by the first of these signs that it has.
    fn guess(file: &SourceFile) -> Self {
        let signs = [
            (Self::Jinja, r"\{%-? *(?:for|if|set) |\{\{ *[\w.]+ *\|"),
            (Self::Handlebars, r"\{\{~?#(?:each|if|unless|with) "),
            (Self::Mustache, r"\{\{[#^]\w"),
            (Self::SemanticKernel, r"\{\{ *\$\w"),
            (Self::Plain, r"\{\{ *[\w.-]+ *\}\}"),
            (Self::FString, r"\{[^\W\d]\w*\}"),
        ];
        let found = signs
            .into_iter()
            .find_map(|(format, sign)| Some((format, pattern(sign).find(&file.text).ok()??)));
        found.filter(|(format, _)| *format != Self::Plain).map_or(Self::Plain, |(format, sign)| {
            file.warn(
                sign.as_str(),
                &format!("It was read as {}. If that is wrong, give --from", name_of(&format)),
            );
            format
        })
    }

    pub fn convert(self, file: &SourceFile) -> Option<Converted> {
        let source = file.text.strip_suffix('\n').unwrap_or(&file.text);
        let content = match self {
            Self::Dotprompt => return dotprompt::convert(file),
            Self::Prompty => return prompty::convert(file),
            Self::Langchain => return langchain::convert(file),
            Self::SemanticKernel => return semantic_kernel::convert(file),
            Self::Messages => return message_list::convert(file),
            Self::Jinja if prompty::starts_with_role(source) => {
                file.warn(source.trim_start(), "Lines such as system: and user: now start messages");
                prompty::Body {
                    file,
                    is_mustache: false,
                    flavor: prompty::Flavor::PromptFlow,
                    threads: &[],
                    images: &[],
                }
                .messages(source)
            }
            Self::Jinja => jinja::template(file, &file.text).into(),
            Self::Nunjucks => jinja::from_nunjucks(file, &file.text).into(),
            Self::Handlebars => {
                file.warn("", "Values are not escaped for HTML, as with Handlebars' noEscape");
                handlebars::to_jinja(file, &file.text, Syntax::Handlebars).into()
            }
            Self::Mustache => handlebars::to_jinja(file, &file.text, Syntax::Mustache).into(),
            Self::FString => format_string::to_jinja(file, source).into(),
            Self::Plain => source.into(),
        };
        Some(Converted { content, is_plain: self == Self::Plain, ..Converted::default() })
    }
}

/// LangChain's older files have no `_type`, and then both tools' files are a `template` with `input_variables`.
fn is_semantic_kernel(root: &Value) -> bool {
    !root["execution_settings"].is_null()
        || root["input_variables"][0].is_object()
        || matches!(text_of(&root["template_format"]), "semantic-kernel" | "handlebars" | "liquid")
        || pattern(r"\{\{ *(?:\$\w|\w+\.\w+ *[}$'\x22])|<message ")
            .is_match(text_of(&root["template"]))
            .unwrap_or(false)
            && root["template_format"].is_null()
}

/// Dotprompt's files have the same extension as ours, and some of the same keys.
fn is_ours(text: &str) -> bool {
    has_key(text, &["type", "template_format", "labels", "scope", "content"])
        || pattern(r"(?m)^=== (?:system|user|assistant|developer) ===$").is_match(text).unwrap_or(false)
}

fn is_dotprompt(text: &str) -> bool {
    has_key(text, &["model", "input", "output", "tools"])
        || pattern(r#"\{\{ *(?:role ["']|media url=)"#).is_match(text).unwrap_or(false)
}

fn has_key(text: &str, keys: &[&str]) -> bool {
    let settings = split_front_matter(text).and_then(|(front, _)| parse_data(front).ok());
    settings.is_some_and(|settings| keys.iter().any(|key| settings.get(key).is_some()))
}
