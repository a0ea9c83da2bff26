//! Encodes a call for the journal with postcard, because JSON took a sixth of a call's CPU time.
//!
//! The layout is positional: these tuples, the structs in them, and the order of each enum's variants. Any change needs
//! a new kind of entry, and this kind must still be read. A test fixture pins the layout. Fields can be added at the end,
//! as those after each `;` are: an entry may stop before them, and an older release ignores them.

use crate::domain::call::{Call, PromptUse};
use crate::domain::prompt::{Label, Name};

/// One list generates both directions, so they cannot differ. `prompts` and `matched_version` are packed by hand.
macro_rules! layout {
    ($(($($field:ident),+)),+; ($($optional:ident),+); ($($later:ident),+)) => {
        pub fn write(call: &Call, out: &mut Vec<u8>) -> postcard::Result<()> {
            let prompts = call.prompts.iter().map(|used| (used.id, &used.name, used.version, &used.label, used.link, used.split));
            let matched_version = call.prompts.first().and_then(|used| used.matched_version);
            let fields = ($(($(&call.$field),+)),+, Vec::from_iter(prompts));
            postcard::serialize_with_flavor(&(fields, $(&call.$optional),+, matched_version, $(&call.$later),+), Append(out))
        }

        pub fn read(bytes: &[u8]) -> Option<Call> {
            let (($(($($field),+)),+, prompts), rest): ((_, _, _, Vec<_>), _) = postcard::take_from_bytes(bytes).ok()?;
            let (($($optional),+, mut matched_version), rest): ((_, _, _, Option<u32>), _) = take_optional(rest)?;
            let (($($later),+), _) = take_optional(rest)?;
            let prompts = prompts.into_iter().map(|(id, name, version, label, link, split): (_, _, _, Option<_>, _, _)| {
                let (name, label) = (Name::from_stored(name), label.map(Label::from_stored));
                PromptUse { id, name, version, label, link, split, matched_version: matched_version.take() }
            });
            Some(Call { $($($field,)+)+ $($optional,)+ $($later,)+ prompts: prompts.collect(), cluster: None, body_block_id: None })
        }
    };
}

layout!(
    (id, source, project, key, key_id, agent, user, session, endpoint, provider, model, stream),
    (status, outcome, error_code, attempts, latency_us, ttft_us, usage, usage_source, cost),
    (prompt_hash, fingerprint, unlinked);
    (variables, conversation, job);
    (cached, created_objects)
);

/// postcard's own adapters add a text byte by byte, or each byte through `io::Write`.
struct Append<'a>(&'a mut Vec<u8>);

impl postcard::ser_flavors::Flavor for Append<'_> {
    type Output = ();

    #[inline]
    fn try_extend(&mut self, bytes: &[u8]) -> postcard::Result<()> {
        match bytes {
            [byte] => self.0.push(*byte),
            _ => self.0.extend_from_slice(bytes),
        }
        Ok(())
    }

    #[inline]
    fn try_push(&mut self, byte: u8) -> postcard::Result<()> {
        self.try_extend(&[byte])
    }

    fn finalize(self) -> postcard::Result<()> {
        Ok(())
    }
}

fn take_optional<T: Default + serde::de::DeserializeOwned>(bytes: &[u8]) -> Option<(T, &[u8])> {
    if bytes.is_empty() { Some(Default::default()) } else { postcard::take_from_bytes(bytes).ok() }
}
