//! `promptgate prompt`.

mod args;
mod discover;
mod evaluation;
mod files;
mod intercept;
mod labels;
mod playground;
mod read;
mod replay;
mod rollout;
mod write;

pub use labels::{preview_move, version_or_split};

use super::client::ApiClient;

#[derive(clap::Subcommand)]
pub enum Command {
    /// List prompts
    List(read::List),
    /// Show a prompt, its versions and its text. It also takes a version's UUID or content hash
    Show(read::Show),
    /// Create a prompt
    Create(write::Create),
    /// Add a version, or change the name, description or tags
    Update(write::Update),
    /// Compare two versions
    Diff(read::Diff),
    /// Point a label at a version, or delete it
    Label(labels::Move),
    /// List the changes to a prompt's labels, newest first
    History(labels::History),
    /// Undo a label's last change
    Rollback(labels::Rollback),
    /// Release a version to a share of the calls, under a guard that can take it back
    #[command(subcommand)]
    Rollout(rollout::Command),
    /// Print a prompt with its references and variables filled in
    Render(playground::Render),
    /// Run a prompt on a model. The call is not counted in production metrics
    Test(playground::Test),
    /// Run several versions or models on the same input
    Compare(playground::Compare),
    /// Rerun recorded calls with another version, and show both side by side
    Replay(replay::Replay),
    /// Require a version to pass an experiment before it gets a label
    Gate(evaluation::Gate),
    /// Have an evaluator score a share of a prompt's live calls
    Score(evaluation::Score),
    /// Write each prompt's latest version to a file
    Pull(files::Pull),
    /// Make the prompts match their files, all or none
    Push(files::Push),
    /// Write other tools' prompt files as .prompt files. It needs no gateway
    Convert(super::convert::Convert),
    /// List the prompts in traffic that nobody has registered, or show one
    Discover(discover::Discover),
    /// Make a prompt of a discovered template
    Register(discover::Register),
    /// Make a prompt of each discovered template
    RegisterAll(discover::RegisterAll),
    /// Let a hard-coded prompt follow a label, with no change to the app
    Intercept(intercept::Intercept),
    /// Hide a discovered template
    Ignore(discover::Ignore),
    /// Show a hidden template again
    Unignore(discover::Unignore),
    /// List the prompts that use this one
    Dependents(read::Dependents),
    /// Make every change to a label wait for approval
    Protect(labels::Protection),
    /// Stop requiring approval for a label
    Unprotect(labels::Protection),
    /// Tag a version, or take a tag off
    Tag(write::Tag),
    /// Stop a version from being used
    Deactivate(write::Deactivate),
    /// Make a copy of a version the newest one
    Reactivate(write::Reactivate),
    /// Delete a prompt with its versions and label history
    Delete(write::Delete),
}

pub fn run(command: Command, client: &ApiClient) -> anyhow::Result<()> {
    match command {
        Command::List(command) => command.run(client),
        Command::Show(command) => command.run(client),
        Command::Create(command) => command.run(client),
        Command::Update(command) => command.run(client),
        Command::Diff(command) => command.run(client),
        Command::Label(command) => command.run(client),
        Command::History(command) => command.run(client),
        Command::Rollback(command) => command.run(client),
        Command::Rollout(command) => command.run(client),
        Command::Replay(command) => command.run(client),
        Command::Gate(command) => command.run(client),
        Command::Score(command) => command.run(client),
        Command::Render(command) => command.run(client),
        Command::Test(command) => command.run(client),
        Command::Compare(command) => command.run(client),
        Command::Pull(command) => command.run(client),
        Command::Push(command) => command.run(client),
        Command::Convert(command) => command.run(client.out),
        Command::Discover(command) => command.run(client),
        Command::Register(command) => command.run(client),
        Command::RegisterAll(command) => command.run(client),
        Command::Intercept(command) => command.run(client),
        Command::Ignore(command) => command.run(client),
        Command::Unignore(command) => command.run(client),
        Command::Dependents(command) => command.run(client),
        Command::Protect(command) => command.protect(client),
        Command::Unprotect(command) => command.unprotect(client),
        Command::Tag(command) => command.run(client),
        Command::Deactivate(command) => command.run(client),
        Command::Reactivate(command) => command.run(client),
        Command::Delete(command) => command.run(client),
    }
}
