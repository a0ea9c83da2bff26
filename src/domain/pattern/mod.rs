//! Patterns are texts with gaps. This module infers them from calls, matches and indexes them, and names their gaps.

mod align;
mod call_text;
mod cues;
mod features;
mod index;
mod infer;
mod naming;
mod opening;
mod partition;
mod slots;
mod text;

pub use call_text::{CallText, TRUNCATION_MARK};
pub use cues::Cue;
pub use index::{Hit, Index};
pub use infer::{common_opening, common_text};
pub use naming::{NamedOpening, name_gaps};
pub use opening::{Opening, Turn};
pub use partition::{Sample, conversation_count, partition, shared_size};
pub use slots::{Slot, slots};
pub use text::{Pattern, is_unspaced};

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::features::Features;
    use super::*;
    use crate::util::testing::seeded;
    use crate::wire::turns::Role;

    const PIECE: &str = "(a|b| |\n|好|: |the same long run of words, ){0,6}";

    fn filled() -> impl Strategy<Value = (Pattern, [String; 3])> {
        prop::collection::vec((PIECE, [PIECE, PIECE, PIECE]), 1..6).prop_map(|parts| {
            let literals: Vec<_> = parts.iter().map(|(literal, _)| literal.as_bytes()).collect();
            let pattern = Pattern::new(literals.join(&text::GAP));
            let texts =
                [0, 1, 2].map(|which| pattern.fill(parts[1..].iter().map(|(_, values)| &values[which])));
            (pattern, texts)
        })
    }

    fn refilled(pattern: &Pattern, text: &str) -> Option<String> {
        Some(pattern.fill(pattern.values(text.as_bytes())?.into_iter().map(|value| &text[value])))
    }

    proptest! {
        #![proptest_config(seeded(2000))]

        #[test]
        fn a_pattern_fits_and_is_found_by_each_of_its_texts((pattern, texts) in filled()) {
            let mut index = Index::<_, 4>::default();
            index.insert(1, &Features::of(pattern.bytes(), 0));
            for text in texts {
                prop_assert_eq!(refilled(&pattern, &text), Some(text.clone()));
                prop_assert_eq!(index.complete_hits(&Features::of(text.as_bytes(), 0), |_| true), [1]);
            }
        }

        #[test]
        fn the_first_and_last_readings_both_give_the_text_back((pattern, texts) in filled()) {
            for text in texts {
                let (first, last) = (pattern.values(text.as_bytes()).unwrap(), pattern.last_values(text.as_bytes()).unwrap());
                prop_assert!(first.iter().zip(&last).all(|(first, last)| first.start <= last.start && first.end <= last.end));
                prop_assert_eq!(&pattern.fill(last.into_iter().map(|value| &text[value])), &text);
            }
        }

        #[test]
        fn what_is_inferred_from_texts_reproduces_them((_, texts) in filled(), stranger in PIECE) {
            let all = [&texts[0], &texts[1], &stranger, &texts[2]];
            let earlier = common_text(all[..2].iter().map(|text| text.as_bytes()));
            for inferred in [common_text(all.map(|text| text.as_bytes())), common_text([earlier.bytes(), all[2].as_bytes(), all[3].as_bytes()])] {
                for text in all {
                    prop_assert_eq!(refilled(&inferred, text), Some(text.clone()));
                }
            }
        }

        #[test]
        fn each_call_is_in_one_group_and_matches_its_template(calls in prop::collection::vec(prop::collection::vec((0..4usize, PIECE), 1..6), 1..7)) {
            let turn = |(role, text): &(usize, String)| match [Role::System, Role::User, Role::Assistant, Role::Other][*role] {
                Role::Other => Turn::placeholder(),
                role => Turn { role, text: Pattern::new(&**text) },
            };
            let (openings, toolset) = (Vec::from_iter(calls.iter().map(|call| Opening(call.iter().map(turn).collect()))), Default::default());
            let samples = Vec::from_iter(openings.iter().map(|text| Sample { text, toolset: &toolset, count: 1 }));
            let groups = partition(&samples);
            for group in groups.iter().chain([&Vec::from_iter(0..calls.len())]) {
                let members = Vec::from_iter(group.iter().map(|index| &openings[*index]));
                let template = common_opening(&members, members.len() as u32);
                let mut index = Index::<_, 4>::default();
                index.insert(1, &template.features(0));
                prop_assert_eq!(&Opening::decode(&template.encode()), &template);
                for member in members {
                    prop_assert!(template.values(member).is_some(), "{:?} {:?}", template, member);
                    prop_assert_eq!(index.complete_hits(&CallText::new(member.clone(), Default::default()).features(0), |_| true), [1]);
                }
            }
            let mut all = groups.concat();
            all.sort_unstable();
            prop_assert_eq!(all, Vec::from_iter(0..calls.len()));
        }
    }
}
