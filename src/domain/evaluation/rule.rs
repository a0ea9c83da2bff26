//! The evaluators that need no model and no service.

use jsonschema::{PatternOptions, Validator};
use regex::{Regex, RegexBuilder};
use serde_json::Value;

use super::evaluator::{Check, EvaluatorKind};
use super::grade::Grade;
use crate::util::error::{Error, Result};
use crate::util::json::{as_text, items};
use crate::util::text::quoted;
use crate::wire::output::Output;

pub enum Rule {
    Equals(Comparand),
    Contains(Comparand),
    Regex(Regex),
    Json(Option<Box<Validator>>),
    ToolCall(Option<String>),
}

pub struct Comparand {
    /// None for each item's `expected`.
    value: Option<Value>,
    ignores_case: bool,
}

impl Rule {
    /// None for a judge or an `http` evaluator. Patterns match in linear time, because a model chooses their input.
    pub fn compile(check: &Check) -> Result<Option<Self>> {
        let ignores_case = check.ignore_case == Some(true);
        let comparand = || Comparand { value: check.value.clone(), ignores_case };
        let validator = |schema| {
            let built = jsonschema::options().with_pattern_options(PatternOptions::regex()).build(schema);
            built.map(Box::new).map_err(|cause| Error::invalid(format!("`schema` is not valid: {cause}.")))
        };
        Ok(Some(match check.kind {
            EvaluatorKind::Equals => Self::Equals(comparand()),
            EvaluatorKind::Contains => Self::Contains(comparand()),
            EvaluatorKind::Regex => {
                let built = RegexBuilder::new(check.pattern.as_deref().unwrap_or_default())
                    .case_insensitive(ignores_case)
                    .build();
                Self::Regex(built.map_err(|cause| {
                    let cause = cause.to_string();
                    let cause = cause.rsplit("error: ").next().unwrap_or_default().trim_end_matches('.');
                    Error::invalid(format!("`pattern` is not valid: {cause}."))
                })?)
            }
            EvaluatorKind::Json => Self::Json(check.schema.as_ref().map(validator).transpose()?),
            EvaluatorKind::ToolCall => Self::ToolCall(check.tool.clone()),
            EvaluatorKind::Judge | EvaluatorKind::Http => return Ok(None),
        }))
    }

    pub fn grade(&self, output: &Output, expected: Option<&Value>) -> Grade {
        let text = output.text.trim();
        let fault = match self {
            Self::Equals(comparand) | Self::Contains(comparand) => {
                let is_equals = matches!(self, Self::Equals(_));
                let is_usable =
                    |wanted: &&Value| is_equals || **wanted != "" && **wanted != Value::Array(Vec::new());
                match comparand.value.as_ref().or(expected).filter(is_usable) {
                    None => return Grade::missing("The item has no `expected`."),
                    Some(wanted) if is_equals => comparand.difference(text, wanted),
                    Some(wanted) => comparand.first_absent(&output.text, wanted),
                }
            }
            Self::Regex(pattern) => {
                (!pattern.is_match(text)).then(|| "The pattern does not match.".to_owned())
            }
            Self::Json(schema) => match serde_json::from_str::<Value>(text) {
                Err(cause) => Some(format!("It is not JSON: {cause}.")),
                Ok(json) => schema.as_ref().and_then(|schema| schema.validate(&json).err()).map(|fault| {
                    format!(
                        "It does not fit the schema at {}: {fault}.",
                        quoted(&format!("#{}", fault.instance_path()))
                    )
                }),
            },
            Self::ToolCall(None) => output.tool_calls.is_empty().then(|| "It calls no tool.".to_owned()),
            Self::ToolCall(Some(tool)) => output
                .tool_calls
                .iter()
                .all(|call| call.name != *tool)
                .then(|| format!("It does not call {}.", quoted(tool))),
        };
        fault.map_or_else(Grade::passed, |fault| Grade::failed(&fault))
    }
}

impl Comparand {
    fn folded(&self, text: &str) -> String {
        let text = text.replace("\r\n", "\n");
        if self.ignores_case { text.to_lowercase() } else { text }
    }

    /// Text is compared as text, and any other value as JSON.
    fn difference(&self, text: &str, wanted: &Value) -> Option<String> {
        let is_equal = match wanted {
            Value::String(wanted) => self.folded(text) == self.folded(wanted.trim()),
            wanted => {
                let parse = |json: &str| serde_json::from_str::<Value>(&self.folded(json)).ok();
                parse(text)
                    .zip(parse(&wanted.to_string()))
                    .is_some_and(|(given, wanted)| is_same_json(&given, &wanted))
            }
        };
        (!is_equal).then(|| format!("It is not {}.", quoted(&as_text(wanted))))
    }

    /// Every item of a list must be there.
    fn first_absent(&self, text: &str, wanted: &Value) -> Option<String> {
        let (text, all) =
            (self.folded(text), wanted.as_array().map_or(std::slice::from_ref(wanted), Vec::as_slice));
        let absent = all.iter().map(as_text).find(|part| !text.contains(&self.folded(part)))?;
        Some(format!("It does not contain {}.", quoted(&absent)))
    }
}

/// 1 and 1.0 are the same number, and the order of members does not count.
fn is_same_json(a: &Value, b: &Value) -> bool {
    match (a, b) {
        (Value::Number(a), Value::Number(b)) if a.is_f64() || b.is_f64() => a.as_f64() == b.as_f64(),
        (Value::Array(a), Value::Array(b)) => {
            a.len() == b.len() && a.iter().zip(b).all(|(a, b)| is_same_json(a, b))
        }
        (Value::Object(a), Value::Object(b)) => {
            a.len() == b.len() && a.iter().all(|(name, a)| b.get(name).is_some_and(|b| is_same_json(a, b)))
        }
        _ => a == b,
    }
}

/// `request` is a request's body in any dialect, or a prompt's config.
pub fn offers_tool(request: &Value, name: &str) -> bool {
    let tools = items(&request["tools"]);
    let declared = tools.iter().flat_map(|tool| items(&tool["functionDeclarations"]));
    tools.iter().chain(declared).any(|tool| tool["name"] == name || tool["function"]["name"] == name)
}
