//! The functions that every call passes through. They are not public, so their sources are compiled in here.
#![allow(clippy::unwrap_used, reason = "a benchmark fails by panicking")]
#![allow(dead_code, unused_imports, reason = "it uses little of what it includes")]

#[path = "../src"]
mod source {
    pub mod domain {
        pub mod pattern;
        pub mod prompt;
    }
    pub mod util;
    pub mod wire;
}
#[path = "../tests/gateway/support/prose.rs"]
mod prose;

use std::hint::black_box;

use bytes::Bytes;
use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use domain::pattern::{CallText, Index, Opening, Pattern};
use domain::prompt::{
    AccessScope, Catalog, Content, Label, Project, PromptConfig, Resolver, ResolverRules, SelectedVersion,
    TemplateFormat, Variables, Version, reference,
};
use prose::Prose;
use serde_json::json;
use source::*;
use wire::dialect::Dialect;
use wire::json::Reader;
use wire::reply::ReplyInfo;
use wire::request::Request;
use wire::sse::{Event, Framer, Piece};

fn request(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("read a request");
    for (name, turns) in [("1 KB", 2), ("100 KB", 220)] {
        let messages =
            Vec::from_iter((0..turns).map(
                |turn| json!({"role": "user", "content": Prose(turn).sentences(7).replace(". ", ".\n")}),
            ));
        let body = json!({"model": "m", "messages": messages}).to_string();
        group.throughput(Throughput::Bytes(body.len() as u64));
        group.bench_function(name, |bencher| {
            bencher.iter(|| {
                Request::read(black_box(body.as_bytes()), Some(Dialect::Chat), reference::may_be_in).unwrap()
            })
        });
    }
}

fn render(criterion: &mut Criterion) {
    let (text, docs) = (Prose(1).sentences(16), Vec::from_iter((2..7).map(|seed| Prose(seed).sentences(5))));
    let rules = ResolverRules {
        default_label: Label::latest(),
        max_references: 1000,
        max_expanded_bytes: 8 << 20,
        template_fuel: 1_000_000,
    };
    let (catalog, access) = (Catalog::default(), AccessScope::default());
    let objects = Vec::from_iter(docs.iter().map(|text| json!({"title": "A title", "text": text})));
    let with_loop = "{% for doc in docs %}{{ loop.index }}. {{ doc.title|upper }}: {{ doc.text }}\n{% endfor %}{% if note %}{{ note }}{% endif %}";
    let mut group = criterion.benchmark_group("render a prompt");
    for (name, format, end, docs) in [
        ("plain", TemplateFormat::Plain, "{{docs}}", json!(docs.join("\n"))),
        ("the same in Jinja", TemplateFormat::Jinja, "{{docs}}", json!(docs.join("\n"))),
        ("Jinja with a loop", TemplateFormat::Jinja, with_loop, json!(objects)),
    ] {
        let content = Content::Text(format!("You help {{{{user}}}}. {text}\n{end}"));
        let version = Version::new(content, format, PromptConfig::new(&Default::default()).unwrap());
        let (selected, values) = (
            SelectedVersion::unsaved(&Project::default(), version),
            json!({"user": "Ada", "docs": docs}).to_string(),
        );
        group.bench_function(name, |bencher| {
            bencher.iter(|| {
                let mut variables = Variables::default();
                variables.extend(Reader::document(black_box(&values)).unwrap(), "").unwrap();
                Resolver::new(&catalog, &rules, &access, Some(&variables), false).render(&selected).unwrap()
            })
        });
    }
}

fn stream(criterion: &mut Criterion) {
    let chunk = json!({"id": "chatcmpl-1", "model": "gpt-4o-mini", "choices": [{"index": 0, "delta": {"content": " word"}, "finish_reason": null}]});
    let events = Bytes::from(format!("data: {chunk}\n\n").repeat(100));
    criterion.bench_function("watch 100 events", |bencher| {
        bencher.iter(|| {
            let (mut framer, mut reply_info, mut input) =
                (Framer::new(1 << 20), ReplyInfo::default(), events.clone());
            while let Some(Piece::Event(event)) = framer.next(&mut input) {
                reply_info.read_event(&Event::parse(&event));
            }
            reply_info
        });
    });
}

fn discovery(criterion: &mut Criterion) {
    let text = Prose(1).sentences(12);
    criterion.bench_function("fingerprint a text", |bencher| {
        bencher.iter(|| domain::prompt::fingerprint(black_box(&text), None))
    });
    for templates in [100, 10_000] {
        let mut index = Index::<_, 20>::default();
        let opening =
            |seed| Opening::single(wire::turns::Role::System, Pattern::new(Prose(seed).sentences(12)));
        (0..templates).for_each(|seed| index.insert(seed, &opening(seed).features(0)));
        let call = CallText::new(opening(1), Default::default());
        criterion.bench_function(&format!("find among {templates} templates"), |bencher| {
            bencher.iter(|| index.complete_hits(&black_box(&call).features(0), |_| true))
        });
    }
}

criterion_group!(benches, request, render, stream, discovery);
criterion_main!(benches);
