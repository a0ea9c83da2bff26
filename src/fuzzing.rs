//! The checks that the targets in `fuzz/` run on every input. The tests run them on `fuzz/seeds`.
#![allow(clippy::unwrap_used, reason = "a fuzzer looks for panics")]

use std::sync::Arc;

use bytes::Bytes;
use http::HeaderMap;
use serde::de::IgnoredAny;
use serde_json::{Map, Value, json};

use crate::domain::call::{Bodies, Rollups};
use crate::domain::pattern::{
    CallText, Index, Opening, Pattern, Sample, Turn, common_opening, name_gaps, partition,
};
use crate::domain::prompt::{
    AccessScope, Catalog, Content, Definition, Expand, Label, Name, Project, Prompt, PromptConfig, Resolver,
    ResolverRules, SelectedVersion, TemplateFormat, Variables, Version, reference,
};
use crate::proxy::expand::{Expanded, Expander, Policy};
use crate::record::journal::format::{Salt, decode_payload, encode_entry, recover_salt, scan};
use crate::wire::dialect::Dialect;
use crate::wire::json::{Reader, unescape};
use crate::wire::models::OtherModels;
use crate::wire::multipart::Form;
use crate::wire::reply::ReplyInfo;
use crate::wire::request::Request;
use crate::wire::sse::{Event, Framer, Piece};
use crate::wire::toolset::Toolset;
use crate::wire::translate::{GeminiFixes, ReplyTranslator, Settings, TRANSLATORS, Translation, Translator};
use crate::wire::turns::{self, Role};

/// The reader agrees with serde_json, and expanding any request gives JSON or a refusal.
pub fn json(input: &[u8]) {
    let Ok(text) = std::str::from_utf8(input) else { return };
    let read = Reader::document(text);
    if text.matches(['[', '{']).count() < 100 {
        assert_eq!(read.is_ok(), is_json(input));
    }
    if let (Ok(raw), Ok(value)) = (read, serde_json::from_str::<Value>(text)) {
        assert_eq!(serde_json::from_str::<Value>(&raw.compact()).unwrap(), value);
        assert_eq!(raw.escaped().map(unescape).as_deref(), value.as_str());
    }
    OtherModels::in_request(input);
    let mut reply_info = ReplyInfo::default();
    reply_info.read_document(input);
    reply_info.billing.other_parts();
    let (catalog, rules, access, headers) = (catalog(), rules(), AccessScope::default(), HeaderMap::new());
    for dialect in Dialect::ALL {
        let Ok(mut request) = Request::read(input, Some(dialect), reference::may_be_in) else { return };
        request.instruction_text();
        let call = CallText::of(&turns::opening(&request.fields, dialect), Toolset::of(&request.fields));
        assert_eq!(
            CallText::decode(&call.clone().encode(usize::MAX / 8), Role::User, Toolset::default())
                .instruction(),
            call.instruction()
        );
        let policy = Policy { expand: Expand::All, strict: false };
        let expander = Expander {
            catalog: &catalog,
            rules: &rules,
            access: &access,
            policy,
            dialect,
            choice: Default::default(),
            parameters: crate::wire::defaults::Accepted::All,
        };
        let mut out = Expanded::default();
        if expander.expand(&mut request, &headers, &mut out).is_ok() {
            request.fields.write_to(&mut out.edits);
            let forwarded = out.edits.apply(&Bytes::copy_from_slice(input)).concat();
            for translator in TRANSLATORS {
                let _ = translate(*translator, &forwarded);
            }
            assert!(is_json(&forwarded), "{}", String::from_utf8_lossy(&forwarded));
            assert!(
                forwarded == input
                    || text.contains("prompt")
                    || text.contains("Prompt")
                    || text.contains("\\u")
            );
        }
    }
}

fn translate(translator: &dyn Translator, request: &[u8]) -> crate::util::error::Result<Translation> {
    let model = &Default::default();
    Translation::new(translator, request, &Settings::for_model(model))
}

/// However a stream is split into chunks, the same bytes are relayed and the same events are read.
pub fn sse(input: &[u8]) {
    let Some((&cut, stream)) = input.split_first() else { return };
    let read = |size: usize, max_event: usize| {
        let (mut framer, mut reply_info) = (Framer::new(max_event), ReplyInfo::default());
        let (mut passed, mut events) = (Vec::new(), Vec::new());
        for mut chunk in stream.chunks(size).map(Bytes::copy_from_slice) {
            while let Some(piece) = framer.next(&mut chunk) {
                match piece {
                    Piece::Event(bytes) => {
                        let event = Event::parse(&bytes);
                        events
                            .push((reply_info.read_event(&event), event.data.map(|data| data.into_owned())));
                        passed.extend(bytes);
                    }
                    Piece::LateLineFeed => passed.push(b'\n'),
                    Piece::Overflow(bytes) => passed.extend(bytes),
                }
                assert!(framer.buffered_bytes() <= max_event);
            }
        }
        passed.extend(framer.take_unfinished());
        assert_eq!(passed, stream);
        (events, reply_info.billing.reported.usage())
    };
    let size = 1 + usize::from(cut % 32);
    assert_eq!(read(size, usize::MAX), read(usize::MAX, usize::MAX));
    read(size, 24);
    let fixes: Box<dyn ReplyTranslator> = Box::<GeminiFixes>::default();
    for mut translator in
        TRANSLATORS.iter().map(|translator| translate(*translator, b"{}").unwrap().reply).chain([fixes])
    {
        for data in read(usize::MAX, usize::MAX).0.into_iter().filter_map(|(_, data)| data) {
            let _ = (translator.event(b"", Some(&data), &mut Vec::new()), translator.document(&data, 200));
        }
    }
}

/// Any content renders to JSON or is refused, and any prompt file that is read can be written back.
pub fn templates(input: &[u8]) {
    let Ok(text) = crate::util::encoding::decode_text(input) else { return };
    let (catalog, rules, access, mut variables) =
        (catalog(), rules(), AccessScope::default(), Variables::default());
    variables.extend(Reader::document(r#"{"a": "\"{{a}}", "b": [{"role": "user"}]}"#).unwrap(), "").unwrap();
    let file = Definition::from_file(&text, Some("p")).ok();
    let contents =
        [Some(json!(text)), serde_json::from_str(&text).ok(), file.as_ref().map(|file| file.content.clone())];
    let contents = contents.into_iter().flatten().filter_map(|content| Content::new(content).ok());
    for (content, format) in contents
        .flat_map(|content| [(content.clone(), TemplateFormat::Plain), (content, TemplateFormat::Jinja)])
    {
        let version = Version::new(content, format, PromptConfig::new(&Map::new()).unwrap());
        let selected = SelectedVersion::unsaved(&Project::default(), version);
        for variables in [None, Some(&variables)] {
            let Ok(rendered) = Resolver::new(&catalog, &rules, &access, variables, false).render(&selected)
            else {
                continue;
            };
            let value: Value = serde_json::from_str(&rendered.to_json()).unwrap();
            if variables.is_none()
                && format.is_plain()
                && selected.version.content.stored() == text
                && value.is_string()
                && !text.contains("@@@")
            {
                assert_eq!(value, text);
            }
        }
    }
    if let Some(file) = file.filter(|file| Content::typed(file.content.clone(), file.prompt_type).is_ok()) {
        let written = crate::util::encoding::decode_text(file.to_file().as_bytes()).unwrap();
        assert!(Definition::from_file(&written, None).unwrap().is_same_as(&file));
    }
}

/// Damage loses only the entry that it is in, and no payload makes a reader panic.
pub fn journal(input: &[u8]) {
    const SALT: Salt = Salt(0x5a17_5a17);
    let entry = encode_entry(SALT, &Default::default(), b"bodies", b"").unwrap();
    let window = Bytes::from([&entry, input, &entry].concat());
    let found = scan(SALT, &window, true, usize::MAX);
    assert!(found.consumed == window.len() && found.payloads.len() >= 2);
    assert!(
        found.payloads.first() == found.payloads.last()
            && (found.damaged > 0 || input.is_empty() || found.payloads.len() > 2)
    );
    assert!(scan(SALT, &window, false, usize::MAX).consumed >= entry.len());

    let first = encode_entry(SALT, &Default::default(), input, b"").unwrap();
    assert_eq!(recover_salt(&[first, entry].concat()).map(|salt| salt.0), Some(SALT.0));
    recover_salt(input);

    Bodies::decode(input).map(|bodies| bodies.forwarded());
    if let Some(record) = decode_payload(Bytes::copy_from_slice(input)) {
        Bodies::decode(&record.bodies).map(|bodies| bodies.forwarded());
        let mut rollups = Rollups::default();
        rollups.add(&record.call);
        assert_eq!(rollups.daily_usage().len(), 1);
    }
}

/// A pattern that is inferred from texts matches each of them, and gives it back when it is filled.
pub fn patterns(input: &[u8]) {
    let (text, toolset) = (String::from_utf8_lossy(input), Toolset::default());
    let turn = |(text, role): (&str, Role)| Turn { role, text: Pattern::new(text) };
    let roles = || [Role::System].into_iter().chain([Role::User, Role::Assistant].into_iter().cycle());
    let openings = Vec::from_iter(
        text.split('\0').take(8).map(|call| Opening(call.split('\u{1}').zip(roles()).map(turn).collect())),
    );
    let samples = Vec::from_iter(openings.iter().map(|text| Sample { text, toolset: &toolset, count: 1 }));
    for group in partition(&samples).into_iter().chain([Vec::from_iter(0..samples.len())]) {
        let members = Vec::from_iter(group.iter().map(|index| &openings[*index]));
        let (template, mut lookup, mut examples) =
            (common_opening(&members, members.len() as u32), Index::<_, 4>::default(), Vec::new());
        lookup.insert(1, &template.features(0));
        for member in members {
            let values = template
                .values(member)
                .unwrap()
                .into_iter()
                .map(|value| String::from_utf8(value.to_vec()).unwrap());
            let values = Vec::from_iter(values);
            assert_eq!(template.fill(&values).0[0], member.0[0]);
            assert!(template.0[0].text.last_values(member.0[0].text.bytes()).is_some());
            assert_eq!(
                lookup.complete_hits(&CallText::new(member.clone(), toolset.clone()).features(0), |_| true),
                [1]
            );
            examples.push(values);
        }
        assert_eq!(name_gaps(template.clone(), &examples, None).names.len(), template.joined().gap_count());
    }
}

/// A form's fields are in order and inside the body. If the form is unambiguous, a server that takes any line that
/// starts with the boundary for a delimiter sees as many parts, and replacing a value changes no other field.
pub fn forms(input: &[u8]) {
    let (content_type, body) = input.split_at(memchr::memchr(b'\n', input).map_or(0, |end| end + 1));
    Form::read(body, String::from_utf8_lossy(content_type).trim());
    let read = |body: &[u8]| Form::read(body, "multipart/form-data; boundary=b");
    let Some(form) = read(body) else { return };
    assert!(form.fields.iter().flat_map(|(_, span)| [span.start, span.end]).chain([body.len()]).is_sorted());
    let Some((_, span)) = form.fields.first().filter(|_| form.is_unambiguous) else { return };
    let delimiters = body.split(|byte| b"\r\n".contains(byte)).filter(|line| line.starts_with(b"--b"));
    assert_eq!(delimiters.count(), form.fields.len() + 1);
    let edited = [&body[..span.start], b"model", &body[span.end..]].concat();
    let fields = |form: &Form, body: &[u8]| {
        Vec::from_iter(form.fields.iter().map(|(name, span)| (name.clone(), body[span.clone()].to_vec())))
    };
    assert_eq!(fields(&read(&edited).unwrap(), &edited)[1..], fields(&form, body)[1..]);
}

fn is_json(bytes: &[u8]) -> bool {
    serde_json::from_slice::<IgnoredAny>(bytes).is_ok()
}

fn rules() -> ResolverRules {
    ResolverRules {
        default_label: Label::latest(),
        max_references: 50,
        max_expanded_bytes: 1 << 16,
        template_fuel: 20_000,
    }
}

fn catalog() -> Catalog {
    let config = json!({"temperature": 0.5, "verbosity": "low", "max_tokens": 9});
    let chat = json!([{"role": "system", "content": "@@@prompt:t@@@"}, {"type": "placeholder", "name": "b"}, {"role": "user", "content": "U"}]);
    let mut catalog = Catalog::default();
    for (name, content) in
        [("t", json!("T \"{{a}}\"\n")), ("c", chat), ("e", json!([{"type": "placeholder", "name": "b"}]))]
    {
        let content = Content::new(content).unwrap();
        let prompt = Prompt::new(Project::default(), Name::parse(name).unwrap(), content.prompt_type());
        let version = Version::new(
            content,
            TemplateFormat::Plain,
            PromptConfig::new(config.as_object().unwrap()).unwrap(),
        );
        catalog.insert(Arc::new(Prompt { versions: vec![version.into()], ..prompt }));
    }
    catalog
}

#[test]
fn every_seed_passes_its_check() {
    let checks = [
        ("json", json as fn(&[u8])),
        ("sse", sse),
        ("templates", templates),
        ("journal", journal),
        ("patterns", patterns),
        ("forms", forms),
    ];
    for (target, check) in checks {
        let seeds = std::fs::read_dir(format!("{}/fuzz/seeds/{target}", env!("CARGO_MANIFEST_DIR"))).unwrap();
        assert!(seeds.map(|seed| check(&std::fs::read(seed.unwrap().path()).unwrap())).count() > 0);
    }
}
