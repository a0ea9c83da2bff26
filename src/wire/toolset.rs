//! The tools and the response schema of a request. They tell apart call sites whose texts are alike.

use crc32fast::Hasher;

use super::json::{ObjectEdit, Raw, Reader};

/// A prompt with this much fixed text is recognized by its text, also in a call that has left out its tools.
pub const SPECIFIC_BYTES: usize = 200;

/// For each tool or schema, a hash of its name and of its properties' names. The hashes are sorted.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub struct Toolset(Vec<u32>);

impl Toolset {
    pub fn of(fields: &ObjectEdit<'_>) -> Self {
        let mut hashes = Vec::new();
        if let Some(tools) = fields.get("tools") {
            tools.each_item(|tool| {
                if let Some(functions) = tool.get("functionDeclarations") {
                    functions.each_item(|function| {
                        let schema =
                            function.get("parametersJsonSchema").or_else(|| function.get("parameters"));
                        hashes.push(hash(function.get("name"), schema));
                    });
                } else if is_portable(tool) {
                    let tool = tool.get("function").unwrap_or(tool);
                    let name = tool.get("name").or_else(|| tool.get("type"));
                    hashes.push(hash(name, tool.get("parameters").or_else(|| tool.get("input_schema"))));
                }
            });
        }
        let format =
            ["response_format", "text", "output_config"].into_iter().filter_map(|name| fields.get(name));
        let schemas = format.filter_map(|outer| {
            outer.get("json_schema").or_else(|| outer.get("format")).unwrap_or(outer).get("schema")
        });
        hashes.extend(schemas.map(|schema| hash(None, Some(schema))));
        hashes.sort_unstable();
        hashes.dedup();
        Self(hashes)
    }

    /// `json` is a config, or a call's parameters.
    pub fn in_config(json: &str) -> Self {
        let has_any = json.contains("\"tools\"") || json.contains("\"schema\"");
        let config = has_any.then(|| Reader::document(json).ok()).flatten();
        config.map(|config| Self::of(&ObjectEdit::of(config))).unwrap_or_default()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        self.0.iter().flat_map(|hash| hash.to_le_bytes()).collect()
    }

    /// Whether one call site may send both, if their prompts share `fixed_bytes` of text. A site may add and remove tools.
    pub fn is_compatible(&self, other: &Self, fixed_bytes: usize) -> bool {
        match (self.is_empty(), other.is_empty()) {
            (true, true) => true,
            (false, false) => {
                let shared = self.0.iter().filter(|hash| other.0.binary_search(hash).is_ok()).count();
                2 * shared > self.0.len().min(other.0.len())
            }
            _ => fixed_bytes >= SPECIFIC_BYTES,
        }
    }
}

/// Whether a tool may be copied into a prompt's config. Others, such as MCP servers, may hold keys or one user's IDs.
pub(super) fn is_portable(tool: Raw<'_>) -> bool {
    tool.get("type").is_none_or(|kind| {
        matches!(kind.inside(), "function" | "custom" | "namespace")
            || kind.inside().starts_with("web_search")
    })
}

fn hash(name: Option<Raw<'_>>, schema: Option<Raw<'_>>) -> u32 {
    let mut hasher = Hasher::new();
    hasher.update(name.map(Raw::name).unwrap_or_default().as_bytes());
    let mut hash = hasher.finalize();
    if let Some(properties) = schema.and_then(|schema| schema.get("properties")) {
        properties.each_member(|member| hash = hash.wrapping_add(crc32fast::hash(member.name.as_bytes())));
    }
    hash
}
