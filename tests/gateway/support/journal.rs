//! Writes journal files as docs/reference/storage.md describes them, which is how a test gets calls from the past.

use serde_json::Value;
use uuid::Uuid;

use super::Gateway;

pub const DAY_MS: i64 = 86_400_000;

pub fn now_ms() -> i64 {
    jiff::Timestamp::now().as_millisecond()
}

pub fn id_at(milliseconds: i64) -> Uuid {
    uuid::Builder::from_unix_timestamp_millis(
        milliseconds as u64,
        &Uuid::new_v4().as_bytes()[..10].try_into().unwrap(),
    )
    .into_uuid()
}

impl Gateway {
    /// For a gateway that is stopped. A call's `request` member becomes its body and its discovery text.
    pub fn write_journal(&self, segment: u64, calls: impl IntoIterator<Item = Value>) {
        let mut file = [&b"PGJOURNL"[..], &1_u32.to_le_bytes(), &0_u32.to_le_bytes()].concat();
        let section = |bytes: &[u8]| [&(bytes.len() as u32).to_le_bytes(), bytes].concat();
        for call in calls {
            let text = call["request"].as_str().unwrap_or_default().as_bytes();
            let bodies =
                [&[1][..], &(text.len() as u64).to_le_bytes(), &[0; 16], &section(text), &[0; 8]].concat();
            let bodies = section(if text.is_empty() { &[] } else { &bodies });
            let payload = [&[1][..], &bodies, &section(text), call.to_string().as_bytes()].concat();
            file.extend([0xff, b'P', b'G', 0xfe]);
            file.extend(
                [payload.len() as u32, crc32fast::hash(&payload)].map(u32::to_le_bytes).as_flattened(),
            );
            file.extend(payload);
        }
        self.write(&format!("data/journal/{segment:012}.journal"), file);
    }
}
