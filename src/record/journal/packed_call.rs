//! A call in the journal, as postcard. JSON took a sixth of all that a call costs.
//!
//! The layout is by position: these tuples, the structs in them, and the order of each enum's variants. Any change
//! to those needs a new kind of entry, with this one still read. A fixture in the tests holds it still.

use crate::call::Call;

/// One list serves both ways, so that they cannot differ.
macro_rules! layout {
    ($(($($field:ident),+)),+) => {
        pub fn write(call: &Call, out: Vec<u8>) -> postcard::Result<Vec<u8>> {
            postcard::to_extend(&($(($(&call.$field),+)),+), out)
        }

        pub fn read(bytes: &[u8]) -> Option<Call> {
            let ($(($($field),+)),+) = postcard::from_bytes(bytes).ok()?;
            Some(Call { $($($field,)+)+ cluster: None, bodies_in: None })
        }
    };
}

layout!(
    (id, source, project, key, key_id, agent, user, session, endpoint, provider, model, stream),
    (status, outcome, error_code, attempts, latency_us, ttft_us, usage, usage_source, cost),
    (prompt_hash, fingerprint, sighting, prompts)
);
