//! Removes a Markdown code fence from around a reply that must be JSON. Claude often adds one, even when told not to.

const FENCE: &str = "```";

#[derive(Default)]
pub struct Unfencer {
    state: State,
    /// Text that may turn out to be part of the fence.
    buffer: String,
}

#[derive(Default, PartialEq, Eq)]
enum State {
    #[default]
    PassingOn,
    AtStart,
    InFence,
    AfterFence,
}

impl Unfencer {
    pub fn enabled() -> Self {
        Self { state: State::AtStart, buffer: String::new() }
    }

    /// Returns the text that can be sent now.
    pub fn push(&mut self, piece: &str) -> String {
        if self.state == State::AfterFence {
            return String::new();
        }
        self.buffer.push_str(piece);
        if self.state == State::AtStart {
            let start = self.buffer.trim_start();
            match start
                .strip_prefix(FENCE)
                .map(|rest| rest.trim_start_matches(char::is_alphabetic).trim_start())
            {
                Some("") => return String::new(),
                None if FENCE.starts_with(start) => return String::new(),
                Some(json) => (self.buffer, self.state) = (json.to_owned(), State::InFence),
                None => self.state = State::PassingOn,
            }
        }
        // No line of JSON starts with a fence.
        if let Some(end) = self.buffer.find("\n```").filter(|_| self.state == State::InFence) {
            self.state = State::AfterFence;
            return std::mem::take(&mut self.buffer)[..end].trim_end().to_owned();
        }
        let is_fence =
            |character: char| self.state == State::InFence && (character == '`' || character.is_whitespace());
        let rest = self.buffer.split_off(self.buffer.trim_end_matches(is_fence).len());
        std::mem::replace(&mut self.buffer, rest)
    }

    /// Returns what is left at the end of the text.
    pub fn finish(&mut self) -> String {
        let buffer = std::mem::take(&mut self.buffer);
        if self.state == State::InFence { String::new() } else { buffer }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::util::testing::seeded;

    proptest! {
        #![proptest_config(seeded(300))]

        #[test]
        fn only_the_fence_goes_however_the_text_is_cut(value in "[a` \n]{0,8}", fence in 0..4usize, size in 1..9usize) {
            let json = serde_json::json!({"a": value}).to_string();
            let text = [json.clone(), format!("```json\n{json}\n```\n"), format!(" ```{json}```"), format!("```\n{json}\n```\nThat is `all`.")][fence].clone();
            let mut unfencer = Unfencer::enabled();
            let pieces = text.as_bytes().chunks(size).map(|piece| unfencer.push(std::str::from_utf8(piece).unwrap()));
            prop_assert_eq!(pieces.collect::<String>() + &unfencer.finish(), json);
        }
    }
}
