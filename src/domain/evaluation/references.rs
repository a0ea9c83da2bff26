//! The other prompts' versions that a version's text is made of. A result holds only for that text.

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::domain::prompt::{
    AccessScope, Catalog, Label, Pin, Resolver, ResolverRules, SelectedVersion, Selector, VersionChoice,
};
use crate::util::error::Result;

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct References {
    /// They keep the text the same if a label moves while the experiment runs.
    pub pins: Vec<Pin>,
    pub version_ids: Vec<Uuid>,
}

impl References {
    /// A reference that follows a label follows `substitute` instead, if its prompt has that label.
    pub fn of(
        catalog: &Catalog,
        rules: &ResolverRules,
        access: &AccessScope,
        selected: &SelectedVersion,
        substitute: Option<&Label>,
    ) -> Result<Self> {
        let mut pins = Vec::new();
        // A substitute may have references of its own, so this repeats until every label is pinned.
        loop {
            let mut resolver = Resolver::new(catalog, rules, access, None, false)
                .with_choice(VersionChoice { pins: &pins, ..VersionChoice::default() });
            resolver.render(selected)?;
            let (reached, pin_count) = (resolver.finish().versions.split_off(1), pins.len());
            for SelectedVersion { prompt, version, label, .. } in
                reached.iter().filter(|used| used.label.is_some())
            {
                if !pins.iter().any(|pin| pin.prompt_id == prompt.id && pin.label == *label) {
                    let select = |label: &Label| {
                        SelectedVersion::select(prompt, &Selector::Label(label.clone()), label).ok()
                    };
                    let version =
                        substitute.and_then(select).map_or(version.number, |other| other.version.number);
                    pins.push(Pin { prompt_id: prompt.id, label: label.clone(), version });
                }
            }
            if pins.len() == pin_count {
                return Ok(Self { pins, version_ids: reached.iter().map(|used| used.version.id).collect() });
            }
        }
    }
}
