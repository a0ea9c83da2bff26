//! Requests to copy into an app.

use maud::{Markup, html};
use serde_json::Value;

use super::code;

/// `request` is a Chat Completions body of strings, lists and objects, which the three languages write alike.
pub fn of(origin: &str, request: &Value) -> Markup {
    let members = || request.as_object().into_iter().flatten();
    let is_ours = |name: &str| name.starts_with("prompt_");
    let curl = format!(
        "curl {origin}/v1/chat/completions \\\n  -H \"Authorization: Bearer $PROMPTGATE_API_KEY\" \\\n  -H \"Content-Type: application/json\" \\\n  -d '{{\n{}\n  }}'",
        members()
            .map(|(name, value)| format!("    \"{name}\": {value}"))
            .collect::<Vec<_>>()
            .join(",\n")
            .replace('\'', r"'\''")
    );
    let arguments: String = members()
        .filter(|(name, _)| !is_ours(name))
        .map(|(name, value)| format!("    {name}={value},\n"))
        .collect();
    let extra: serde_json::Map<_, _> = members()
        .filter(|(name, _)| is_ours(name))
        .map(|(name, value)| (name.clone(), value.clone()))
        .collect();
    let python = format!(
        "import os\nfrom openai import OpenAI\n\nclient = OpenAI(base_url=\"{origin}/v1\", api_key=os.environ[\"PROMPTGATE_API_KEY\"])\nreply = client.chat.completions.create(\n{arguments}{})\nprint(reply.choices[0].message.content)",
        if extra.is_empty() { String::new() } else { format!("    extra_body={},\n", Value::Object(extra)) }
    );
    let properties: String = members().map(|(name, value)| format!("  {name}: {value},\n")).collect();
    let javascript = format!(
        "import OpenAI from \"openai\";\n\nconst client = new OpenAI({{ baseURL: \"{origin}/v1\", apiKey: process.env.PROMPTGATE_API_KEY }});\nconst reply = await client.chat.completions.create({{\n{properties}}});\nconsole.log(reply.choices[0].message.content);"
    );
    html! {
        @for (name, source) in [("curl", curl), ("Python", python), ("JavaScript", javascript)] {
            details name="snippet" open[name == "curl"] { summary { (name) } (code(name, &source)) }
        }
    }
}
