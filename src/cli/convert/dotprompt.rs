//! Dotprompt, the `.prompt` files of Genkit and Firebase.

use serde_json::{Value, json};

use super::converted::Converted;
use super::file::{SourceFile, items};
use super::handlebars::{Syntax, Translator};
use super::messages::{Messages, Trim};
use super::picoschema::to_json_schema;

pub fn convert(file: &SourceFile) -> Option<Converted> {
    if file.file_name().starts_with('_') {
        file.warn("", "It is a partial, so its text goes into the prompts that use it");
        return None;
    }
    let (settings, body) = file.front_matter()?;
    let (mut prompt, input, output) =
        (Converted::described_by(&settings), &settings["input"], &settings["output"]);
    file.warn_of_others(&settings, "name description tags model config input output tools toolDefs");
    file.warn_of_others(input, "schema default");
    file.warn_of_others(output, "schema format");
    prompt.set_model(file, &settings["model"]);
    prompt.add_parameters(file, &settings["config"], "");
    prompt.defaults = input["default"].as_object().cloned().unwrap_or_default();

    let schema = |schema: &Value| (!schema.is_null()).then(|| to_json_schema(file, schema));
    let in_code = |name: &str| format!("The schema {name} is defined in your code. Write it here");
    match (schema(&output["schema"]), output["format"].as_str()) {
        (Some(Ok(schema)), None | Some("json")) => prompt.set_output_schema(schema),
        (Some(Err(name)), _) => file.fail(file.key("output"), &in_code(&name)),
        (None, Some("json")) => {
            _ = prompt.config.insert("response_format".to_owned(), json!({"type": "json_object"}))
        }
        (None, None | Some("text")) => {}
        (_, Some(format)) => {
            file.fail(file.key("format"), &format!("The output format {format} cannot be converted"))
        }
    }
    for tool in items(&settings["toolDefs"]) {
        match schema(&tool["inputSchema"]).transpose() {
            Ok(parameters) => prompt.add_tool(tool, parameters.unwrap_or_default()),
            Err(name) => file.fail(&name, &in_code(&name)),
        }
    }
    if !items(&settings["tools"]).is_empty() {
        file.warn(file.key("tools"), "These tools are left out, because your code defines them. Send them in the request, or add them to config.tools");
    }
    let variables = schema(&input["schema"])
        .and_then(|schema| schema.inspect_err(|name| file.warn(name, &in_code(name))).ok());
    prompt.config.extend(variables.clone().map(|schema| ("input_schema".to_owned(), schema)));

    let mut translator = Translator::new(
        Syntax::Dotprompt,
        variables.unwrap_or_default(),
        Messages::new("user", Trim::Nothing),
    );
    translator.translate(file, if settings.is_null() { body } else { body.trim() });
    Some(Converted { content: translator.out.finish(), ..prompt })
}
