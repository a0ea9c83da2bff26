//! Properties of intercepting, checked against trying every way to read a text.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use bytes::Bytes;
use proptest::prelude::*;

use super::{Decision, Interceptor, Linker};
use crate::domain::pattern::CallText;
use crate::domain::prompt::*;
use crate::util::testing::seeded;
use crate::wire::dialect::Dialect;
use crate::wire::json::{escape, unescape};
use crate::wire::request::Request;
use crate::wire::turns;

const BODIES: [(Dialect, &str); 4] = [
    (
        Dialect::Chat,
        r#"{ "messages": [{"content": "TEXT", "role": "system"}, {"role": "user", "content": "\u0041"}]}"#,
    ),
    (
        Dialect::Responses,
        r#"{"input": [{"role": "user", "content": [{"type": "input_text", "text": "TEXT"}]}], "n": 1.50}"#,
    ),
    (Dialect::Messages, r#"{"system": "TEXT", "messages": []}"#),
    (Dialect::Completions, r#"{"prompt": "TEXT"}"#),
];
/// Escaped, in ways that a careless copy would change.
const VALUE: &str = r#"(a|,| |\\n|\\u00e9|\\/|\\"|\\ud83d\\ude00|\\udc00|好|\{\{x\}\}|\$1|End\.){0,5}"#;

/// Fixed texts, each with the variable that follows it.
type Template = Vec<(String, String)>;

fn template() -> impl Strategy<Value = Template> {
    prop::collection::vec(("(,| |\n|\"|and ){0,2}", "[xyz]"), 0..4)
}

fn written(
    start: &str,
    template: &Template,
    literal: impl Fn(&str) -> String,
    value: impl Fn(&str) -> String,
) -> String {
    let middle = template.iter().flat_map(|(text, name)| [literal(text), value(name)]);
    [start.to_owned()].into_iter().chain(middle).chain(["End.".to_owned()]).collect()
}

fn readings(
    template: &[(String, String)],
    text: &str,
    known: &HashMap<String, String>,
) -> Vec<HashMap<String, String>> {
    let Some(((literal, name), rest)) = template.split_first() else {
        return Vec::from_iter((text == "End.").then(|| known.clone()));
    };
    let Some(text) = text.strip_prefix(literal) else { return Vec::new() };
    let ends = (0..=text.len()).filter(|end| {
        text.is_char_boundary(*end) && known.get(name).is_none_or(|value| *value == text[..*end])
    });
    let with = |value: &str| known.clone().into_iter().chain([(name.clone(), value.to_owned())]).collect();
    ends.flat_map(|end| readings(rest, &text[end..], &with(&text[..end]))).collect()
}

/// The forwarded body, or None if the call is passed on.
fn intercept(versions: [String; 2], label_on: u32, dialect: Dialect, body: &str) -> Option<String> {
    let version = |(text, number): (String, u32)| {
        Arc::new(Version {
            number,
            ..Version::new(
                Content::Text(text),
                Default::default(),
                PromptConfig::new(&Default::default()).unwrap(),
            )
        })
    };
    let (label, mut prompt) = (
        Label::parse("live").unwrap(),
        Prompt::new(Default::default(), Name::parse("a").unwrap(), PromptType::Text),
    );
    prompt.versions = versions.into_iter().zip(1..).map(version).collect();
    prompt.labels.insert(
        label.clone(),
        LabelState { target: LabelTarget::at(label_on), event_id: Default::default() },
    );
    let mut linker = Linker::new(ResolverRules {
        default_label: Label::latest(),
        max_references: 9,
        max_expanded_bytes: 1 << 20,
        template_fuel: 10_000,
    });
    linker.sync(Catalog::of(vec![prompt]).into());

    let (request, access) =
        (Request::read(body.as_bytes(), Some(dialect), |_| false).unwrap(), AccessScope::default());
    let turns = turns::opening(&request.fields, dialect);
    let (text, rule) = (
        CallText::of(&turns, Default::default()),
        InterceptRule { label, agents: None, keys: None, override_config: false },
    );
    let interceptor = Interceptor {
        linker: &linker,
        access: &access,
        dialect,
        request: &request,
        turns: &turns,
        text: &text,
    };
    match interceptor.decide(&linker.matching(&access.project, &text), Default::default(), |_| Some(&rule)) {
        Decision::Send(sent) => {
            Some(String::from_utf8(sent.edits.apply(&Bytes::from(body.to_owned())).concat()).unwrap())
        }
        Decision::Skip(..) => None,
        Decision::None => panic!("the call was made from version 1"),
    }
}

proptest! {
    #![proptest_config(seeded(1500))]

    #[test]
    fn a_call_is_unchanged_or_gets_the_only_text_that_its_values_can_give(
        old in template(),
        new in template(),
        values in [VALUE, VALUE, VALUE],
        (dialect, body) in prop::sample::select(&BODIES[..]),
    ) {
        let versions = [("First rules:", &old), ("Second rules:", &new)].map(|(start, template)| written(start, template, str::to_owned, |name| format!("{{{{{name}}}}}")));
        let value = |name: &str| values["xyz".find(name).unwrap()].clone();
        let text = written("First rules:", &old, escape, value);
        let sent = body.replace("TEXT", &text);
        prop_assert_eq!(intercept(versions.clone(), 1, dialect, &sent), Some(sent.clone()));

        let all = readings(&old, &unescape(&text)["First rules:".len()..], &HashMap::new());
        let is_complete = new.iter().all(|(_, name)| all[0].contains_key(name));
        let results = BTreeSet::from_iter(all.iter().filter(|_| is_complete).map(|reading| written("", &new, str::to_owned, |name| reading[name].clone())));
        let has_repeats = BTreeSet::from_iter(old.iter().map(|(_, name)| name)).len() < old.len();
        match intercept(versions, 2, dialect, &sent) {
            Some(forwarded) => {
                prop_assert_eq!(results.len(), 1);
                prop_assert_eq!(forwarded, body.replace("TEXT", &written("Second rules:", &new, escape, value)));
            }
            None => prop_assert!(!is_complete || all.len() > 1 || has_repeats),
        }
    }
}
