//! Seeded text that reads nothing like any other seed's.

pub struct Prose(pub u64);

impl Prose {
    pub fn below(&mut self, limit: usize) -> usize {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.0 ^ self.0 >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        ((mixed ^ mixed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb) >> 33) as usize % limit
    }

    pub fn word(&mut self) -> String {
        let syllable = |_| [b"bdfgklmnprstvz"[self.below(14)], b"aeiou"[self.below(5)]].map(char::from);
        (0..3).flat_map(syllable).collect()
    }

    /// Every other word is a common one, as in English.
    pub fn sentences(&mut self, count: usize) -> String {
        let mut sentence = |_| {
            let pairs = (0..5).map(|_| {
                format!("{} {}", ["the", "of", "and", "to", "a", "you"][self.below(6)], self.word())
            });
            pairs.collect::<Vec<_>>().join(" ") + "."
        };
        (0..count).map(&mut sentence).collect::<Vec<_>>().join(" ")
    }
}
