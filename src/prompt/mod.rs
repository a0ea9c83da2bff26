//! Prompts, with no I/O: names, references, templates, hashing and resolution.

mod catalog;
mod content;
mod hash;
mod model;
mod name;
pub mod reference;
mod resolver;
mod template;
mod variables;

pub use catalog::{Catalog, Used};
pub use content::{Content, PromptType};
pub use hash::{Hash, fingerprint};
pub use model::{Config, LabelAction, LabelEvent, Pointer, Prompt, Scope, Version};
pub use name::{Label, Name, Project};
pub use reference::Selector;
pub use resolver::{Expansion, Rendered, Resolver, Rules};
pub use variables::Variables;
