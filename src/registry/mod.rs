//! Changes to prompts, versions and labels, and the snapshot that publishes them.

mod draft;
mod integrity;

use std::sync::Arc;

use arc_swap::ArcSwap;
pub use draft::{Draft, LabelMove, NewPrompt, NewVersion, note, tags};
use tokio::sync::Mutex;

use crate::auth::Caller;
use crate::error::{Error, Result};
use crate::prompt::{Catalog, Prompt, Rules, Scope};
use crate::store::Store;

pub struct Registry {
    store: Store,
    catalog: ArcSwap<Catalog>,
    /// Writes take turns, so that each is checked against what the last one left.
    turn: Mutex<()>,
    pub rules: Rules,
    max_version_bytes: usize,
}

/// Who makes a change, and whether they accept that it may break references.
#[derive(Clone, Copy)]
pub struct Change<'a> {
    pub caller: &'a Caller,
    pub force: bool,
}

impl Registry {
    pub async fn load(store: Store, rules: Rules, max_version_bytes: usize) -> sqlx::Result<Self> {
        let mut catalog = Catalog::default();
        store.load_prompts().await?.into_iter().for_each(|prompt| catalog.insert(Arc::new(prompt)));
        Ok(Self {
            store,
            catalog: ArcSwap::from_pointee(catalog),
            turn: Mutex::new(()),
            rules,
            max_version_bytes,
        })
    }

    pub fn snapshot(&self) -> Arc<Catalog> {
        self.catalog.load_full()
    }

    pub async fn create(
        &self,
        change: Change<'_>,
        prompt: NewPrompt,
        version: NewVersion,
    ) -> Result<Arc<Prompt>> {
        let _turn = self.turn.lock().await;
        let mut draft =
            Draft::create(change.caller, prompt, version.content.prompt_type(), self.max_version_bytes)?;
        draft.add_version(version)?;
        self.publish(change, draft).await
    }

    /// Applies `edit` to the prompt that `key` names, whole or not at all.
    pub async fn edit<T>(
        &self,
        change: Change<'_>,
        key: &str,
        edit: impl FnOnce(&mut Draft) -> Result<T>,
    ) -> Result<(Arc<Prompt>, T)> {
        let _turn = self.turn.lock().await;
        let prompt = self.snapshot().find(&change.caller.project, key)?.clone();
        let mut draft = Draft::of(&prompt, change.caller, self.max_version_bytes);
        let outcome = edit(&mut draft)?;
        Ok((if draft.is_changed { self.publish(change, draft).await? } else { prompt }, outcome))
    }

    pub async fn delete(&self, change: Change<'_>, key: &str) -> Result<()> {
        let _turn = self.turn.lock().await;
        let before = self.snapshot();
        let prompt = before.find(&change.caller.project, key)?;
        if !change.force {
            integrity::check_unreferenced(&before, prompt)?;
        }
        let mut after = Catalog::clone(&before);
        after.remove(prompt);
        self.store.delete_prompt(prompt.id).await?;
        self.catalog.store(Arc::new(after));
        tracing::info!(
            prompt = &*prompt.name,
            project = &*prompt.project,
            actor = change.caller.actor(),
            "deleted a prompt"
        );
        Ok(())
    }

    /// The snapshot is swapped before this returns, so the next call sees the change.
    async fn publish(&self, change: Change<'_>, draft: Draft) -> Result<Arc<Prompt>> {
        let (before, prompt) = (self.snapshot(), Arc::new(draft.prompt));
        check_name_is_free(&before, &prompt)?;
        let mut after = Catalog::clone(&before);
        after.insert(prompt.clone());
        if !change.force {
            let labelled = draft.events.iter().filter_map(|event| event.to_version);
            let touched = draft.versions.iter().map(|version| version.number).chain(labelled).collect();
            integrity::check_change(&before, &after, &prompt, &touched, &self.rules)?;
        }
        self.store.save_prompt(&prompt, &draft.versions, &draft.events).await?;
        self.catalog.store(Arc::new(after));
        for event in &draft.events {
            let (from, to) = (event.from_version, event.to_version);
            tracing::info!(
                prompt = &*prompt.name,
                project = &*prompt.project,
                label = &*event.label,
                from,
                to,
                actor = event.actor,
                "a label changed"
            );
        }
        Ok(prompt)
    }
}

fn check_name_is_free(catalog: &Catalog, prompt: &Prompt) -> Result<()> {
    let are_both_shared =
        |other: &Prompt| other.scope == Scope::Organization && prompt.scope == Scope::Organization;
    match catalog
        .named(&prompt.name)
        .find(|other| other.id != prompt.id && (other.project == prompt.project || are_both_shared(other)))
    {
        Some(other) => {
            let name = &other.name;
            let message = format!(
                "The prompt '{name}' exists already. Choose another name, or add a version with POST \
                 /api/v1/prompts/{name}/versions."
            );
            Err(Error::conflict("prompt_exists", message))
        }
        None => Ok(()),
    }
}
