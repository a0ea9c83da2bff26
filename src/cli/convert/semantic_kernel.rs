//! Semantic Kernel's prompts: a YAML file, or `skprompt.txt` with a `config.json` beside it.

use fancy_regex::Captures;
use serde_json::{Map, Value, json};

use super::converted::Converted;
use super::file::{SourceFile, items, pattern, text_of};
use super::handlebars::{self, Syntax};
use super::jinja;
use super::messages::{Messages, Trim, variable};
use crate::domain::prompt::as_jinja;
use crate::util::text::quoted;

/// The usual loop over a history; a message in XML; or a message in the form of Python's Handlebars.
const MESSAGE: &str = concat!(
    r#"(?s)\{\{#each (\w+)\}\}\s*<message role="\{\{ ?role ?\}\}">\s*\{\{ ?content ?\}\}\s*</message>\s*\{\{/each\}\}|"#,
    r#"(?:<|\{\{#)message\s+role=["'](\w+)["']\s*(?:>|\}\})(.*?)(?:</message>|\{\{/message\}\})"#,
);

pub fn convert(file: &SourceFile) -> Option<Converted> {
    if !file.file_name().ends_with(".txt") {
        let settings = file.data(&file.text)?;
        let content = messages(file, text_of(&settings["template"]), &settings)?;
        return Some(Converted { content, ..read_settings(file, &settings) });
    }
    let read = |config: &SourceFile| {
        config.data(&config.text).map(|settings| (read_settings(config, &settings), settings))
    };
    let has_config = file.file_name() == "skprompt.txt" && file.path.with_file_name("config.json").exists();
    let (prompt, settings) =
        if has_config { file.include("", "config.json", read)? } else { Default::default() };
    // Every such file has the same name, and its folder has the function's.
    let folder = file.path.canonicalize().ok().filter(|_| file.file_name() == "skprompt.txt");
    let name = prompt.name.clone().or_else(|| Some(folder?.parent()?.file_name()?.to_str()?.to_owned()));
    Some(Converted { name, content: messages(file, &file.text, &settings)?, ..prompt })
}

fn read_settings(file: &SourceFile, settings: &Value) -> Converted {
    let mut prompt = Converted::described_by(settings);
    let known = "name description template template_format input_variables output_variable execution_settings schema type \
        completion input allow_dangerously_set_content";
    file.warn_of_others(settings, known);
    let services = settings["execution_settings"].as_object().cloned().unwrap_or_default();
    let chosen = services.keys().find(|name| *name == "default").or(services.keys().next());
    file.warn_of_others(&settings["execution_settings"], chosen.map_or("", String::as_str));
    let parameters = chosen.map_or(&settings["completion"], |name| &services[name]);
    prompt.set_model(file, parameters.get("model_id").unwrap_or(&parameters["ai_model_id"]));
    prompt.add_parameters(file, parameters, "model_id ai_model_id service_id chat_system_prompt");
    for input in items(&settings["input_variables"]).iter().chain(items(&settings["input"]["parameters"])) {
        let default = input.get("default").or(input.get("defaultValue")).filter(|default| !default.is_null());
        prompt.defaults.extend(default.map(|default| (text_of(&input["name"]).to_owned(), default.clone())));
    }
    prompt
}

fn messages(file: &SourceFile, source: &str, settings: &Value) -> Option<Value> {
    let format = settings["template_format"].as_str().unwrap_or("semantic-kernel");
    let message = |role: &str, piece: &str, is_in_xml: bool| {
        let tags =
            format!(r"</?(?:message|chat_history{})\b|<!\[CDATA", if is_in_xml { "|text|image" } else { "" });
        if let Ok(Some(tag)) = pattern(&tags).find(piece) {
            return file.refuse(
                &piece[tag.start()..],
                "This XML cannot be converted. A message may have a fixed role and text",
            );
        }
        if let Ok(Some(found)) = pattern(r"\{\{[^}]*history[^}]*\}\}").find(piece) {
            file.warn(
                found.as_str(),
                "This is printed as text. If it is a list of messages, make it a placeholder",
            );
        }
        let text = match format {
            "semantic-kernel" => to_jinja(file, piece),
            "handlebars" => handlebars::to_jinja(file, piece, Syntax::Handlebars),
            "jinja2" => {
                jinja::check(file, piece);
                piece.to_owned()
            }
            other => {
                return file.refuse(
                    file.key("template_format"),
                    &format!("The template format {other} cannot be converted"),
                );
            }
        };
        (!text.trim().is_empty()).then(|| json!({"role": role.to_lowercase(), "content": unescaped(&text)}))
    };
    let services = settings["execution_settings"].as_object().into_iter().flat_map(Map::values);
    let system = services.filter_map(|service| service["chat_system_prompt"].as_str()).take(1);
    let (mut messages, mut copied) =
        (Vec::from_iter(system.map(|text| json!({"role": "system", "content": as_jinja(text)}))), 0);
    for found in pattern(MESSAGE).captures_iter(source).flatten() {
        let whole = found.get(0)?;
        messages.extend(message(
            if copied == 0 { "system" } else { "user" },
            source[copied..whole.start()].trim(),
            false,
        ));
        messages.extend(match found.get(1) {
            Some(history) => Some(json!({"type": "placeholder", "name": history.as_str()})),
            None => message(found.get(2)?.as_str(), found.get(3)?.as_str(), true),
        });
        copied = whole.end();
    }
    messages.extend(message("user", source[copied..].trim(), false));
    Some(messages.into())
}

/// Semantic Kernel reads a filled-in prompt as XML.
fn unescaped(text: &str) -> String {
    let character = |found: &Captures<'_, str>| {
        let named = [("lt", '<'), ("gt", '>'), ("quot", '"'), ("apos", '\''), ("amp", '&')]
            .into_iter()
            .find(|(name, _)| *name == &found[1]);
        let number = found[1].strip_prefix('#').and_then(|digits| match digits.strip_prefix('x') {
            Some(digits) => u32::from_str_radix(digits, 16).ok(),
            None => digits.parse().ok(),
        });
        let character = named.map(|(_, character)| character).or_else(|| char::from_u32(number?));
        character.map_or(found[0].to_owned(), |character| as_jinja(&character.to_string()))
    };
    pattern(r"&(#?\w+);").replace_all(text, character).into_owned()
}

fn to_jinja(file: &SourceFile, source: &str) -> String {
    let (mut out, mut copied) = (Messages::new("", Trim::Nothing), 0);
    for found in pattern(r#"\{\{\s*(?:\$(\w+)|"([^"\\]*)"|'([^'\\]*)'|[^{}]+?)\s*\}\}"#)
        .captures_iter(source)
        .flatten()
    {
        let Some(whole) = found.get(0) else { continue };
        out.push_literal(&source[std::mem::replace(&mut copied, whole.end())..whole.start()]);
        match (found.get(1), found.get(2).or(found.get(3))) {
            (Some(name), _) => out.push_jinja(&format!(
                "{{{{ {} }}}}",
                variable(file, whole.as_str(), name.as_str()).unwrap_or_default()
            )),
            (_, Some(text)) => out.push_literal(text.as_str()),
            _ => file.fail(
                whole.as_str(),
                &format!(
                    "{} calls a function. Call it in your code, and send the result as a variable",
                    quoted(whole.as_str())
                ),
            ),
        }
    }
    out.push_literal(&source[copied..]);
    out.into_text()
}
