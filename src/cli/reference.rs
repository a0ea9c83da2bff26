//! Generates the list of commands in docs/reference/cli.md from the commands' own help.

use std::fmt::Write;

use clap::{Arg, Command, CommandFactory};

use super::Arguments;
use crate::util::testing::{assert_generated, table_cell};

/// The page describes these once, above the list. `serve` has all its own.
const SHARED: &[&str] = &["help", "json", "url", "project", "config", "data_dir"];

#[test]
fn the_reference_is_current() {
    let mut root = Arguments::command().disable_help_subcommand(true);
    root.build();
    let mut page = "| Command | What it does |\n|---|---|\n".to_owned();
    for command in root.get_subcommands() {
        writeln!(page, "| [`{0}`](#{0}) | {1} |", command.get_name(), table_cell(&about(command))).unwrap();
    }
    let serve = root.find_subcommand("serve").unwrap();
    root.get_subcommands().for_each(|command| describe(command, command.get_name(), serve, &mut page));
    assert_generated("docs/reference/cli.md", &page);
}

fn about(command: &Command) -> String {
    let about = command.get_long_about().or(command.get_about());
    about.unwrap_or_else(|| panic!("`{}` has no help", command.get_name())).to_string()
}

fn describe(command: &Command, path: &str, serve: &Command, page: &mut String) {
    let is_of_serve = |argument: &Arg| serve.get_arguments().any(|other| other.get_id() == argument.get_id());
    let has_flags_of_serve = path != "serve"
        && serve
            .get_arguments()
            .all(|flag| command.get_arguments().any(|other| other.get_id() == flag.get_id()));
    let is_shared = |argument: &Arg| match argument.get_id().as_str() {
        "config" | "data_dir" if path == "serve" => false,
        id => {
            SHARED.contains(&id) && (argument.is_global_set() || id == "help")
                || has_flags_of_serve && is_of_serve(argument)
        }
    };
    let arguments = Vec::from_iter(
        command.get_arguments().filter(|argument| !argument.is_hide_set() && !is_shared(argument)),
    );
    let level = if path.contains(' ') { "####" } else { "###" };
    writeln!(page, "\n{level} {path}\n\n{}.", table_cell(&about(command)).trim_end_matches('.')).unwrap();
    if has_flags_of_serve {
        page.push_str("It also takes the flags of [`serve`](#serve).\n");
    }
    if !command.has_subcommands() || !arguments.is_empty() {
        let usage = command.clone().render_usage().to_string();
        let lines = usage.lines().map(|line| line.trim_start_matches("Usage:").trim());
        writeln!(page, "\n```text\n{}\n```", Vec::from_iter(lines).join("\n")).unwrap();
    }
    if !arguments.is_empty() {
        page.push_str("\n| Argument | Meaning |\n|---|---|\n");
    }
    for argument in arguments {
        let meaning = meaning(argument).unwrap_or_else(|| panic!("`{path} {argument}` has no help"));
        let short = argument.get_short().map(|letter| format!("-{letter}, ")).unwrap_or_default();
        writeln!(page, "| {} | {} |", table_cell(&format!("`{short}{argument}`")), table_cell(&meaning))
            .unwrap();
    }
    for inner in command.get_subcommands().filter(|inner| !inner.is_hide_set()) {
        describe(inner, &format!("{path} {}", inner.get_name()), serve, page);
    }
}

fn meaning(argument: &Arg) -> Option<String> {
    let mut text = argument.get_long_help().or(argument.get_help())?.to_string();
    if argument.get_action().takes_values() {
        let values =
            Vec::from_iter(argument.get_possible_values().iter().map(|value| value.get_name().to_owned()));
        if !values.is_empty() {
            write!(text, " [one of: {}]", values.join(", ")).unwrap();
        }
        if let Some(default) = argument.get_default_values().first() {
            write!(text, " [default: {}]", default.display()).unwrap();
        }
    }
    text.extend(argument.get_env().map(|name| format!(" [variable: `{}`]", name.display())));
    Some(text)
}
