//! Translates Handlebars, with Dotprompt's helpers, and Mustache to Jinja.

use std::collections::HashSet;

use serde_json::Value;

use super::file::{SourceFile, pattern};
use super::handlebars_scope::{Scope, Scopes, Typed};
use super::handlebars_tags::{Tag, Token, tokens, unquoted, words};
use super::messages::{Messages, Trim, is_identifier};
use crate::util::text::quoted;

const MAX_PARTIALS: usize = 200;
const UNTYPED: &str = "This value has no type in a schema. A text or a whole number behaves as before. Jinja prints true, null and \
    lists in its own way, loops over an object's keys, and takes an empty object for false";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Syntax {
    Dotprompt,
    Handlebars,
    Mustache,
}

pub struct Translator {
    syntax: Syntax,
    pub out: Messages,
    scopes: Scopes,
    blocks: Vec<Block>,
    /// Every word in the tags. A loop's variable must not hide one of them.
    taken: HashSet<String>,
    partials: usize,
    has_warned: bool,
}

struct Block {
    name: String,
    /// The tags that close it.
    end: String,
    /// How many scopes were open before it.
    depth: usize,
}

/// For a template that has no roles.
pub fn to_jinja(file: &SourceFile, source: &str, syntax: Syntax) -> String {
    let mut translator = Translator::new(syntax, Value::Null, Messages::new("", Trim::Nothing));
    translator.translate(file, source);
    translator.out.into_text()
}

impl Translator {
    /// `schema` is the JSON Schema of the variables, or null.
    pub fn new(syntax: Syntax, schema: Value, out: Messages) -> Self {
        let scopes = Scopes { open: Vec::new(), schema, is_mustache: syntax == Syntax::Mustache };
        Self {
            syntax,
            out,
            scopes,
            blocks: Vec::new(),
            taken: HashSet::new(),
            partials: 0,
            has_warned: false,
        }
    }

    pub fn translate(&mut self, file: &SourceFile, source: &str) {
        let (tokens, mut opening_tags) = (tokens(file, source, self.scopes.is_mustache), Vec::new());
        for tag in
            tokens.iter().filter_map(|token| if let Token::Tag(tag) = token { Some(tag) } else { None })
        {
            self.taken.extend(
                tag.inside.split(|letter: char| !unicode_ident::is_xid_continue(letter)).map(str::to_owned),
            );
        }
        let outer_blocks = self.blocks.len();
        for token in &tokens {
            match token {
                Token::Text(text) => self.out.push_literal(text),
                Token::Tag(tag) => {
                    self.tag(file, tag);
                    opening_tags.resize(self.blocks.len().saturating_sub(outer_blocks), tag.written);
                }
            }
        }
        opening_tags.into_iter().for_each(|tag| file.fail(tag, &format!("{tag} is not closed")));
    }

    fn tag(&mut self, file: &SourceFile, tag: &Tag<'_>) -> Option<()> {
        let (words, is_else) = (
            words(tag.inside),
            tag.inside.is_empty() || tag.written.trim_start_matches(['{', '~', ' ']).starts_with("else"),
        );
        match (tag.sigil, &words[..]) {
            ("!", _) => {}
            ("^", _) if is_else => self.otherwise(file, tag, &words)?,
            ("#" | "^", [name, ..]) => {
                let (name, depth) = ((*name).to_owned(), self.scopes.open.len());
                let end = self.open(file, tag, &words).unwrap_or_else(|| {
                    // The tags inside are not to blame.
                    self.scopes.open.push(Scope { key: Some(String::new()), ..Scope::default() });
                    String::new()
                });
                self.blocks.push(Block { name, end, depth });
            }
            ("/", [name]) => {
                let Some(block) = self.blocks.pop_if(|block| block.name == *name) else {
                    return file.refuse(tag.written, &format!("{} closes no block", tag.written));
                };
                self.scopes.open.truncate(block.depth);
                self.out.push_jinja(&block.end);
            }
            (">", [name]) if self.syntax == Syntax::Dotprompt && tag.indent.is_empty() && self.partials < MAX_PARTIALS => {
                self.partials += 1;
                file.include(tag.written, &format!("_{name}.prompt"), |partial| {
                    self.translate(partial, &partial.text);
                    Some(())
                })?;
            }
            (">", _) => return file.refuse(tag.written, "This partial cannot be converted. Write its text here, or a reference such as @@@prompt:NAME@@@"),
            ("" | "&", ["role" | "history" | "media" | "section" | "json", ..]) if self.syntax == Syntax::Dotprompt => self.helper(file, tag, &words)?,
            ("" | "&", [word]) => {
                let value = self.scopes.value(file, tag.written, word)?;
                let printed = self.printed(file, tag, &value);
                self.out.push_jinja(&format!("{{{{ {printed} }}}}"));
            }
            _ => return unknown(file, tag),
        }
        Some(())
    }

    fn printed(&mut self, file: &SourceFile, tag: &Tag<'_>, value: &Typed) -> String {
        let jinja = &value.jinja;
        match value.kind() {
            _ if self.syntax == Syntax::Mustache && tag.sigil.is_empty() => {
                self.warn_once(file, tag, "Mustache escapes values for HTML, and |mustache_escape keeps that. A prompt rarely needs it");
                format!("{jinja}|mustache_escape")
            }
            ("string" | "integer" | "number", false) => jinja.clone(),
            ("string", true) => format!(r#"{jinja} or """#),
            ("integer" | "number", true) => format!("{jinja} if {jinja} is number"),
            ("boolean", _) => format!("{jinja}|lower if {jinja} is boolean"),
            ("array", _) if value.schema["items"]["type"] == "boolean" => {
                format!(r#"{jinja}|join(",")|lower if {jinja}"#)
            }
            ("array", _) => format!(r#"{jinja}|join(",") if {jinja}"#),
            _ => {
                self.warn_once(file, tag, UNTYPED);
                jinja.clone()
            }
        }
    }

    fn warn_once(&mut self, file: &SourceFile, tag: &Tag<'_>, message: &str) {
        if !std::mem::replace(&mut self.has_warned, true) {
            file.warn(tag.written, message);
        }
    }

    /// Writes a block's opening tags, and returns its closing ones.
    fn open(&mut self, file: &SourceFile, tag: &Tag<'_>, words: &[&str]) -> Option<String> {
        let value = |word: &str| self.scopes.value(file, tag.written, word);
        let (words, names) = match words {
            [words @ .., "as", names] => {
                (words, Vec::from_iter(names.trim_matches('|').split_whitespace().map(str::to_owned)))
            }
            words => (words, Vec::new()),
        };
        let condition = match words {
            [name] if tag.sigil == "^" => format!("not {}", value(name)?.jinja),
            [name] => return Some(self.section(value(name)?)),
            _ if self.syntax == Syntax::Mustache => return unknown(file, tag),
            ["each", list] => return Some(self.each(file, tag, value(list)?, names)),
            ["with", object] => {
                let this = value(object)?;
                let condition = this.truth();
                self.scopes.open.push(Scope { this, key: None, names });
                condition
            }
            ["if", test] => value(test)?.truth(),
            ["unless", test] => format!("not {}", value(test)?.truth()),
            ["ifEquals", a, b] => format!("{} == {}", value(a)?.jinja, value(b)?.jinja),
            ["unlessEquals", a, b] => format!("{} != {}", value(a)?.jinja, value(b)?.jinja),
            _ => return unknown(file, tag),
        };
        self.out.push_jinja(&format!("{{% if {condition} %}}"));
        Some("{% endif %}".to_owned())
    }

    fn each(&mut self, file: &SourceFile, tag: &Tag<'_>, list: Typed, names: Vec<String>) -> String {
        let item = self.free_name(&list.jinja);
        // Only a loop over an object has a use for @key.
        let is_object = list.kind().0 == "object" || list.kind().0.is_empty() && file.text.contains("@key");
        let (kind, is_optional) = list.kind();
        if kind.is_empty() {
            self.warn_once(file, tag, UNTYPED);
        }
        let source = if is_optional {
            format!("({} or {})", list.jinja, if is_object { "{}" } else { "[]" })
        } else {
            list.jinja.clone()
        };
        let (head, key, schema) = match is_object {
            true if kind.is_empty() => {
                let pairs = format!(
                    "({source}|items if {source} is mapping else range({source}|length)|zip({source}))"
                );
                (format!("{item}_key, {item} in {pairs}"), format!("{item}_key"), Value::Null)
            }
            true => (
                format!("{item}_key, {item} in {source}|items"),
                format!("{item}_key"),
                list.schema["additionalProperties"].clone(),
            ),
            false => (format!("{item} in {source}"), "loop.index0".to_owned(), list.schema["items"].clone()),
        };
        let second = names.get(1).map(|name| format!("{{% set {name} = {key} %}}"));
        self.out.push_jinja(&format!("{{% for {head} %}}{}", second.unwrap_or_default()));
        self.scopes.open.push(Scope { this: Typed { jinja: item, schema }, key: Some(key), names });
        "{% endfor %}".to_owned()
    }

    /// A section loops over a list, and runs once for any other value that is true.
    fn section(&mut self, Typed { jinja, schema }: Typed) -> String {
        // In Handlebars, a section on true leaves `this` as it is.
        if schema["type"] == "boolean" || schema["type"][0] == "boolean" {
            self.out.push_jinja(&format!("{{% if {jinja} %}}"));
            return "{% endif %}".to_owned();
        }
        let item = self.free_name(&jinja);
        self.out.push_jinja(&format!(
            "{{% for {item} in ({jinja} if {jinja} is sequence else [{jinja}] if {jinja}) if {item} %}}"
        ));
        self.scopes.open.push(Scope { this: Typed::untyped(item), ..Scope::default() });
        "{% endfor %}".to_owned()
    }

    fn otherwise(&mut self, file: &SourceFile, tag: &Tag<'_>, words: &[&str]) -> Option<()> {
        let Some(depth) = self.blocks.last().map(|block| block.depth) else { return unknown(file, tag) };
        self.scopes.open.truncate(depth);
        self.out.push_jinja("{% else %}");
        if !words.is_empty() {
            let end = self.open(file, &Tag { sigil: "#", ..*tag }, words)?;
            self.blocks.last_mut()?.end.insert_str(0, &end);
        }
        Some(())
    }

    fn helper(&mut self, file: &SourceFile, tag: &Tag<'_>, words: &[&str]) -> Option<()> {
        let option = |name: &str| words.iter().find_map(|word| word.strip_prefix(name)?.strip_prefix('='));
        let value = |word: &str| Some(self.scopes.value(file, tag.written, word)?.jinja);
        match words {
            ["json", subject, ..] => {
                let style =
                    option("indent").map_or("compact=true".to_owned(), |indent| format!("indent={indent}"));
                self.out.push_jinja(&format!("{{{{ {}|tojson({style}) }}}}", value(subject)?));
            }
            ["section", _] => file.warn(tag.written, "The section's marker is left out"),
            ["media", ..] if !self.blocks.is_empty() => {
                let url = option("url").or_else(|| unknown(file, tag))?;
                self.out.push_jinja(&format!("{{{{ {} }}}}", value(url)?));
                file.warn(tag.written, "Send this picture as a part, in `prompt_parts`. A URL among the variables would now be text");
            }
            _ if !self.blocks.is_empty() => {
                return file.refuse(tag.written, "A role cannot start inside a loop or a condition. For a list of messages, use {{history}}");
            }
            ["role", name] => match unquoted(name) {
                Some("model") => self.out.start("assistant"),
                Some(role @ ("system" | "user" | "assistant")) => self.out.start(role),
                _ => return file.refuse(tag.written, r#"The role must be "system", "user" or "model""#),
            },
            ["history"] => {
                self.out.push_placeholder("history");
                self.out.start("assistant");
            }
            ["media", ..] => {
                let (url, kind) =
                    (option("url").or_else(|| unknown(file, tag))?, option("contentType").and_then(unquoted));
                if kind.is_some_and(|kind| !kind.starts_with("image/")) {
                    file.warn(tag.written, "Send this file as a part, in `prompt_parts`. A URL among the variables is taken for a picture");
                }
                let url = unquoted(url)
                    .map(str::to_owned)
                    .or_else(|| Some(format!("{{{{ {} }}}}", value(url)?)))?;
                self.out.push_image(url);
            }
            _ => return unknown(file, tag),
        }
        Some(())
    }

    /// `docs` gives `doc`.
    fn free_name(&mut self, list: &str) -> String {
        let last =
            pattern(r"(\w{2,}[^s\W])s\)?$").captures(list).ok().flatten().and_then(|found| found.get(1));
        let stem = last.map(|found| found.as_str()).filter(|stem| {
            is_identifier(stem) && !stem.ends_with("ie") && !matches!(*stem, "loop" | "caller" | "not")
        });
        let numbered = (2..).map(|number| format!("item{number}"));
        let mut names = stem.into_iter().chain(["item"]).map(str::to_owned).chain(numbered);
        names.find(|name| self.taken.insert(name.clone())).unwrap_or_default()
    }
}

fn unknown<T>(file: &SourceFile, tag: &Tag<'_>) -> Option<T> {
    file.refuse(
        tag.written,
        &format!("{} cannot be converted, because Jinja has nothing like it", quoted(tag.written)),
    )
}
