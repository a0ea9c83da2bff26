//! What a resolver gives.

use indexmap::IndexSet;

use crate::domain::prompt::catalog::SelectedVersion;
use crate::domain::prompt::content::instruction_text;
use crate::domain::prompt::name::Label;
use crate::domain::prompt::template::TemplateFormat;
use crate::domain::prompt::transcript;
use crate::util::error::{Error, Result};
use crate::util::text::quoted;
use crate::wire::dialect::Dialect;
use crate::wire::json::unescape;
use crate::wire::message::{Message, comma_separated};

/// JSON-escaped output.
#[derive(Debug)]
pub enum Rendered {
    Text(String),
    Chat(Vec<Message>),
}

impl Rendered {
    /// A string, or a list of messages as Chat Completions has them.
    pub fn to_json(&self) -> String {
        match self {
            Self::Text(escaped) => format!("\"{escaped}\""),
            Self::Chat(messages) => {
                format!(
                    "[{}]",
                    comma_separated(messages.iter().map(|message| message.to_json(Dialect::Chat)))
                )
            }
        }
    }

    /// The instruction text of a call that sends this.
    pub fn instruction_text(&self) -> Option<String> {
        match self {
            Self::Text(escaped) => Some(unescape(escaped).into()),
            Self::Chat(_) => instruction_text(&self.to_json()),
        }
    }

    pub fn readable(&self) -> String {
        transcript::write(&serde_json::from_str(&self.to_json()).unwrap_or_default())
    }
}

/// What a resolver used and found missing.
#[derive(Debug, Default)]
pub struct Expansion {
    /// Each version once, in the order first reached.
    pub versions: Vec<SelectedVersion>,
    /// Variables and placeholders that had no value.
    pub missing: IndexSet<String>,
    /// Without values: the variables in `missing` that a call may leave out.
    pub optional: IndexSet<String>,
    /// Without values: whether some Jinja does more than print a variable, and the fixed texts inside such tags.
    pub has_logic: bool,
    pub block_texts: Vec<String>,
    /// Each version that was used in place of a missing label, with that label.
    pub fallbacks: Vec<(SelectedVersion, Label)>,
    pub bytes: usize,
    /// The largest number of arms in any split that was followed.
    pub max_split_arms: usize,
}

impl Expansion {
    /// Jinja if any of the versions is.
    pub fn template_format(&self) -> TemplateFormat {
        let mut formats = self.versions.iter().map(|selected| selected.version.template_format);
        formats.find(|format| !format.is_plain()).unwrap_or_default()
    }

    pub fn warnings(&self) -> Vec<String> {
        let warning = |(selected, label): &(SelectedVersion, Label)| {
            format!("{} has no label {label} and fell back to latest", selected.prompt.name)
        };
        self.fallbacks.iter().map(warning).collect()
    }

    pub fn require_all_variables(&self) -> Result<()> {
        if self.missing.is_empty() {
            return Ok(());
        }
        let names = self.missing.iter().take(20).map(|name| quoted(name)).collect::<Vec<_>>().join(", ");
        let message = format!(
            "Strict mode is on, and these variables have no value: {names}. Send them in `prompt_variables`."
        );
        Err(Error::bad_request("missing_variables", message))
    }
}
