//! Roles, and what each role may do.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::util::text::name_of;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    App,
    Viewer,
    Editor,
    Admin,
}

/// What a route needs.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Permission {
    /// Use the proxy, and post scores.
    Call,
    /// Read prompts and their versions.
    ReadPrompts,
    /// Read a prompt's history and metrics.
    ReadHistory,
    /// Read calls, usage, discovery, datasets, evaluations and the audit log.
    ReadCalls,
    /// Run prompts in the playground.
    UsePlayground,
    /// Change prompts.
    WritePrompts,
    /// Act on recorded traffic: register and ignore what discovery finds, replay calls, change datasets and evaluators, and run experiments.
    ManageTraffic,
    Administer,
}

impl Permission {
    pub fn roles(self) -> &'static [Role] {
        use Role::{Admin, App, Editor, Viewer};
        match self {
            Self::Call => &[App, Editor, Admin],
            Self::ReadPrompts => &[App, Viewer, Editor, Admin],
            Self::ReadHistory | Self::ReadCalls => &[Viewer, Editor, Admin],
            Self::UsePlayground | Self::WritePrompts | Self::ManageTraffic => &[Editor, Admin],
            Self::Administer => &[Admin],
        }
    }

    /// Recorded traffic holds the text of every prompt, so a key that is limited to some prompts may not see it.
    pub fn needs_every_prompt(self) -> bool {
        matches!(self, Self::ReadCalls | Self::ManageTraffic)
    }

    pub fn changes_data(self) -> bool {
        matches!(self, Self::WritePrompts | Self::ManageTraffic | Self::Administer)
    }

    /// As in "viewer, editor or admin".
    pub fn role_names(self) -> String {
        self.roles().iter().map(name_of).collect::<Vec<_>>().join(", ").replace(", admin", " or admin")
    }
}
