//! What the unit tests share: generators for property tests, and checks of generated pages.

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use serde_json::Value;

/// The same cases on every run.
pub fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(4400), failure_persistence: None, ..Config::default() }
}

/// Text made of the characters that escaping and scanning get wrong.
pub fn awkward_text() -> impl Strategy<Value = String> {
    r#"[a-cu04 @{}|:/"\\\n\t\x00\x1fé好🙂]{0,24}"#
}

pub fn any_json() -> impl Strategy<Value = Value> {
    let leaf = prop_oneof![
        Just(Value::Null),
        any::<bool>().prop_map(Value::from),
        any::<i64>().prop_map(Value::from),
        any::<f64>().prop_map(Value::from),
        awkward_text().prop_map(Value::from),
    ];
    leaf.prop_recursive(3, 12, 4, |inner| {
        prop_oneof![
            prop::collection::vec(inner.clone(), 0..4).prop_map(Value::from),
            prop::collection::vec((awkward_text(), inner), 0..4).prop_map(Value::from_iter),
        ]
    })
}

/// A value, and one of the many ways to write it.
pub fn spelled_json() -> impl Strategy<Value = (Value, String)> {
    (any_json(), any::<u64>()).prop_map(|(value, seed)| {
        let text = JsonWriter::new(seed).json(&value);
        (value, text)
    })
}

/// Writes JSON with arbitrary white space and needless escapes.
pub struct JsonWriter(u64);

impl JsonWriter {
    pub fn new(seed: u64) -> Self {
        Self(seed)
    }

    pub fn json(&mut self, value: &Value) -> String {
        let text = match value {
            Value::String(text) => format!("\"{}\"", self.content(text)),
            Value::Array(items) => {
                let items: Vec<_> = items.iter().map(|item| self.json(item)).collect();
                format!("[{}{}]", items.join(","), self.space())
            }
            Value::Object(members) => {
                let members: Vec<_> = members
                    .iter()
                    .map(|(key, value)| format!("{}:{}", self.json(&key.as_str().into()), self.json(value)))
                    .collect();
                format!("{{{}{}}}", members.join(","), self.space())
            }
            other => other.to_string(),
        };
        format!("{}{text}{}", self.space(), self.space())
    }

    /// What goes between a string's quotes.
    pub fn content(&mut self, text: &str) -> String {
        let mut spell = |character: char| {
            if self.below(6) == 0 {
                return character
                    .encode_utf16(&mut [0; 2])
                    .iter()
                    .map(|unit| format!("\\u{unit:04X}"))
                    .collect();
            }
            let quoted = Value::from(character.to_string()).to_string();
            quoted[1..quoted.len() - 1].to_owned()
        };
        text.chars().map(&mut spell).collect()
    }

    fn space(&mut self) -> &'static str {
        ["", "", " ", "\r\n\t"][self.below(4)]
    }

    fn below(&mut self, limit: usize) -> usize {
        self.0 = self.0.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        (self.0 >> 33) as usize % limit
    }
}

/// Seeded random numbers, for simulations.
pub struct Rng(pub u64);

impl Rng {
    /// From 0 to 1, by SplitMix64.
    pub fn next(&mut self) -> f64 {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.0 ^ self.0 >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        ((mixed ^ mixed >> 31) >> 11) as f64 / (1_u64 << 53) as f64
    }

    pub fn happens(&mut self, rate: f64) -> f64 {
        f64::from(self.next() < rate)
    }

    pub fn normal(&mut self) -> f64 {
        (-2.0 * (1.0 - self.next()).ln()).sqrt() * (std::f64::consts::TAU * self.next()).cos()
    }
}

/// Checks the part of a page that follows the marker. With `UPDATE_SNAPSHOTS=1`, it rewrites that part.
pub fn assert_generated(page: &str, generated: &str) {
    const MARKER: &str = "<!-- The rest is generated from the code by `UPDATE_SNAPSHOTS=1 cargo test --lib reference`. -->\n\n";
    let path = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join(page);
    let text = std::fs::read_to_string(&path).unwrap();
    let (by_hand, saved) = text.split_once(MARKER).expect("the page has no marker");
    if std::env::var_os("UPDATE_SNAPSHOTS").is_some() {
        return std::fs::write(path, [by_hand, MARKER, generated].concat()).unwrap();
    }
    assert!(saved == generated, "{page} is out of date: run `UPDATE_SNAPSHOTS=1 cargo test --lib reference`");
}

/// Text for a cell of a Markdown table.
pub fn table_cell(text: &str) -> String {
    let line = Vec::from_iter(text.split_whitespace()).join(" ").replace('|', "\\|");
    let escape = |(index, part): (usize, &str)| match index % 2 {
        0 => part.replace('<', "\\<").replace('*', "\\*"),
        _ => part.to_owned(),
    };
    Vec::from_iter(line.split('`').enumerate().map(escape)).join("`")
}
