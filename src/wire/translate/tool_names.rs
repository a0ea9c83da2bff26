//! The names that tools have at the provider, and what the client called them.

use std::collections::BTreeMap;

use crate::util::digest::short_hash;

/// Both vendors accept a name of this length.
const MAX_NAME_BYTES: usize = 64;
/// Prompts call its tools by their bare names.
const DEFAULT_NAMESPACE: &str = "functions";

#[derive(Clone, Default)]
pub struct ClientTool {
    pub name: String,
    pub namespace: Option<String>,
    /// A custom tool takes free text. The provider sees a function with the one parameter `input`.
    pub is_custom: bool,
}

/// Has only the tools that the provider sees differently.
#[derive(Default)]
pub struct ToolNames(BTreeMap<String, ClientTool>);

impl ToolNames {
    pub fn function(&mut self, name: &str) -> String {
        self.add(ClientTool { name: name.to_owned(), ..ClientTool::default() })
    }

    /// Returns the provider's name for the tool. It depends on nothing else, so every request gives the same.
    pub fn add(&mut self, tool: ClientTool) -> String {
        let whole = match tool.namespace.as_ref().filter(|namespace| *namespace != DEFAULT_NAMESPACE) {
            Some(namespace) => format!("{}__{}", namespace.trim_end_matches('_'), tool.name),
            None => tool.name.clone(),
        };
        let is_allowed = |character: char| character.is_ascii_alphanumeric() || "_-".contains(character);
        let mut name = whole.replace(|character| !is_allowed(character), "_");
        if name != whole || name.len() > MAX_NAME_BYTES {
            name.truncate(MAX_NAME_BYTES - 9);
            name += &format!("_{:08x}", short_hash(&[whole.as_bytes()]) as u32);
        }
        if name != tool.name || tool.is_custom || tool.namespace.is_some() {
            self.0.entry(name.clone()).or_insert(tool);
        }
        name
    }

    pub fn original(&self, name: &str) -> ClientTool {
        let unchanged = || ClientTool { name: name.to_owned(), ..ClientTool::default() };
        self.0.get(name).cloned().unwrap_or_else(unchanged)
    }
}
