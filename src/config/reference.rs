//! Generates the tables in docs/reference/configuration.md from the settings' types. A field's doc comment is its
//! meaning. Its default comes from the type's `Default`, or else from `[default: ...]` at the end of the comment.

use std::collections::HashMap;
use std::fmt::Write;

use quote::ToTokens;
use syn::{Attribute, Expr, Field, ImplItem, Item, ItemStruct, Lit, Member, Meta, Stmt};

use crate::util::testing::{assert_generated, table_cell};
use crate::util::text::with_commas;

const SOURCES: &[&str] = &[
    include_str!("settings.rs"),
    include_str!("providers.rs"),
    include_str!("tables.rs"),
    include_str!("sso.rs"),
    include_str!("../wire/capabilities.rs"),
];

#[derive(Default)]
struct Types {
    structs: HashMap<String, ItemStruct>,
    /// By the names of the struct and the field.
    defaults: HashMap<(String, String), String>,
}

#[test]
fn the_reference_is_current() {
    let mut page = "### Top level\n".to_owned();
    Types::read().describe("Config", "", &mut page);
    assert_generated("docs/reference/configuration.md", &page);
}

impl Types {
    fn read() -> Self {
        let mut types = Self::default();
        for item in SOURCES.iter().flat_map(|source| syn::parse_file(source).unwrap().items) {
            match item {
                Item::Struct(item) => drop(types.structs.insert(item.ident.to_string(), item)),
                Item::Impl(item) => {
                    if let [ImplItem::Fn(function)] = &item.items[..]
                        && function.sig.ident == "default"
                        && let [Stmt::Expr(Expr::Struct(value), None)] = &function.block.stmts[..]
                    {
                        for field in &value.fields {
                            let Member::Named(name) = &field.member else { continue };
                            types
                                .defaults
                                .insert((source_of(&item.self_ty), name.to_string()), shown(&field.expr));
                        }
                    }
                }
                _ => {}
            }
        }
        types
    }

    fn describe(&self, name: &str, prefix: &str, page: &mut String) {
        let is_read =
            |field: &&Field| !field.attrs.iter().any(|attribute| source_of(attribute) == "#[serde(skip)]");
        let fields = self.structs[name].fields.iter().filter(is_read);
        let (tables, keys): (Vec<_>, Vec<_>) = fields.partition(|field| self.table_in(field).is_some());
        page.push_str("\n| Key | Default | Meaning |\n|---|---|---|\n");
        for field in keys {
            let (key, comment) = (source_of(&field.ident), doc_comment(field));
            let (meaning, stated) = comment.split_once(" [default: ").unwrap_or((&comment, ""));
            let default = match self.defaults.get(&(name.to_owned(), key.clone())) {
                Some(value) => value.clone(),
                None if stated.is_empty() && source_of(&field.ty) == "bool" => "`false`".to_owned(),
                None => stated.trim_end_matches(']').to_owned(),
            };
            writeln!(page, "| `{key}` | {} | {} |", table_cell(&default), table_cell(meaning)).unwrap();
        }
        for field in tables {
            let (path, kind) = (format!("{prefix}{}", source_of(&field.ident)), source_of(&field.ty));
            let heading = match kind.split('<').next() {
                Some("BTreeMap") => format!("[{path}.NAME]"),
                Some("Vec") => format!("[[{path}]]"),
                _ => format!("[{path}]"),
            };
            writeln!(page, "\n### `{heading}`\n\n{}", doc_comment(field)).unwrap();
            self.describe(&self.table_in(field).unwrap(), &format!("{path}."), page);
        }
    }

    /// The struct that the field holds, alone or in a collection.
    fn table_in(&self, field: &Field) -> Option<String> {
        source_of(&field.ty)
            .split(['<', '>', ','])
            .find(|word| self.structs.contains_key(*word))
            .map(str::to_owned)
    }
}

fn source_of(tokens: &impl ToTokens) -> String {
    tokens.to_token_stream().to_string().replace(' ', "")
}

fn doc_comment(field: &Field) -> String {
    let line = |attribute: &Attribute| match &attribute.meta {
        Meta::NameValue(doc) => match &doc.value {
            Expr::Lit(syn::ExprLit { lit: Lit::Str(text), .. }) => Some(text.value().trim().to_owned()),
            _ => None,
        },
        _ => None,
    };
    let comment = Vec::from_iter(field.attrs.iter().filter_map(line)).join(" ");
    assert!(!comment.is_empty(), "the setting `{}` needs a doc comment", source_of(&field.ident));
    comment
}

fn shown(value: &Expr) -> String {
    match value {
        Expr::Lit(syn::ExprLit { lit: Lit::Int(number), .. }) => with_commas(number.base10_parse().unwrap()),
        Expr::Binary(size) if source_of(&size.right) == "20" => format!("{} MiB", shown(&size.left)),
        Expr::Binary(size) if source_of(&size.right) == "30" => format!("{} GiB", shown(&size.left)),
        // `Seconds::whole(10)`
        Expr::Call(call) => shown(&call.args[0]),
        Expr::Lit(_) | Expr::Path(_) => {
            format!("`{}`", source_of(value).rsplit("::").next().unwrap().to_lowercase())
        }
        _ => panic!("cannot show the default {}", source_of(value)),
    }
}
