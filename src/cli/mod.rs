//! The command line. Most of its commands are clients of the admin API.

mod approvals;
mod audit;
mod calls;
mod client;
mod convert;
mod data;
mod datasets;
mod demo;
mod doctor;
mod eval;
mod evaluators;
mod exit;
mod failure;
mod folder;
mod http;
mod keys;
mod local;
mod output;
mod parsed;
mod people;
mod progress;
mod prompt;
#[cfg(test)]
mod reference;
mod sessions;
mod time_args;
mod transfer;
mod usage;
mod webhooks;

use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};
use client::{ApiClient, ConnectionArgs};
use demo::Demo;
use output::Output;

use crate::config::Flags;
use crate::util::tasks::block_on;

#[derive(Parser)]
#[command(version, about, after_help = exit::HELP)]
struct Arguments {
    /// Print JSON, for scripts
    #[arg(long, global = true, display_order = 900)]
    json: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the gateway
    Serve(Flags),
    /// Run a throwaway gateway with example prompts and simulated traffic, to see the console
    Demo(Demo),
    /// Check the config, database, disk, clock, providers and prices, and say how to fix each fault
    Doctor(doctor::Command),
    /// Write, try, release and roll back prompts
    #[command(alias = "prompts")]
    Prompt(Remote<prompt::Command>),
    /// Look at recorded calls
    Calls(Remote<calls::Command>),
    /// Look at conversations and agents' runs
    Sessions(Remote<sessions::Command>),
    /// Show calls, tokens and cost by model, key, agent, user or prompt
    Usage(usage::Command),
    /// Show each provider's health, cool-downs and last error
    Providers(ConnectionArgs),
    /// Keep inputs and expected outputs, from files and recorded calls
    #[command(alias = "datasets")]
    Dataset(Remote<datasets::Command>),
    /// Define how outputs are scored: by a rule, a model or your own service
    #[command(alias = "evaluators")]
    Evaluator(Remote<evaluators::Command>),
    /// Run experiments: score versions of a prompt on a dataset
    Eval(Remote<eval::Command>),
    /// Decide on changes to protected labels
    Approvals(Remote<approvals::Command>),
    /// Make, rotate and revoke gateway keys
    Keys(Remote<keys::Command>),
    /// List the people who use single sign-on, and end their sessions
    People(Remote<people::Command>),
    /// Erase the data of one of your apps' users from a project
    Erase(people::Erase),
    /// List the projects that this key can reach
    Projects(ConnectionArgs),
    /// Send changes to other systems
    Webhooks(Remote<webhooks::Command>),
    /// List who changed what, newest first
    Audit(audit::Command),
    /// Write every prompt, with its versions, labels and history, to one file
    Export(transfer::Export),
    /// Bring prompts in from an export file, or from Langfuse
    Import(transfer::Import),
    /// Work with the config file
    #[command(subcommand)]
    Config(local::ConfigCommand),
    /// Print the admin key, or replace a lost one
    AdminKey(local::AdminKeyCommand),
    /// Copy the SQLite database to a file, while the gateway runs
    Backup(data::Backup),
    /// Move a stopped gateway's data from SQLite to PostgreSQL, or copy the calls to ClickHouse
    Migrate(data::Migrate),
    /// Print a script that completes commands in a shell
    Completions {
        /// The shell that the script is for
        shell: clap_complete::Shell,
    },
}

#[derive(clap::Args)]
struct Remote<C: Subcommand> {
    #[command(subcommand)]
    command: C,
    #[command(flatten)]
    connection: ConnectionArgs,
}

impl<C: Subcommand> Remote<C> {
    fn run(self, out: Output, run: fn(C, &ApiClient) -> anyhow::Result<()>) -> anyhow::Result<()> {
        run(self.command, &ApiClient::open(self.connection, out)?)
    }
}

/// Runs the `promptgate` command with this process's arguments.
pub fn run() -> ExitCode {
    let arguments = Arguments::parse();
    let out = Output { is_json: arguments.json };
    let result = match arguments.command {
        Command::Serve(flags) => block_on(crate::server::serve(flags, None)).flatten(),
        Command::Demo(demo) => block_on(demo.run()).flatten(),
        Command::Doctor(command) => command.run(out),
        Command::Prompt(Remote { command: prompt::Command::Convert(command), .. }) => command.run(out),
        Command::Prompt(remote) => remote.run(out, prompt::run),
        Command::Calls(remote) => remote.run(out, calls::run),
        Command::Sessions(remote) => remote.run(out, sessions::run),
        Command::Usage(command) => command.run(out),
        Command::Providers(connection) => {
            ApiClient::open(connection, out).and_then(|client| usage::list_providers(&client))
        }
        Command::People(remote) => remote.run(out, people::run),
        Command::Erase(command) => command.run(out),
        Command::Dataset(remote) => remote.run(out, datasets::run),
        Command::Evaluator(remote) => remote.run(out, evaluators::run),
        Command::Eval(remote) => remote.run(out, eval::run),
        Command::Approvals(remote) => remote.run(out, approvals::run),
        Command::Keys(remote) => remote.run(out, keys::run),
        Command::Projects(connection) => {
            ApiClient::open(connection, out).and_then(|client| keys::list_projects(&client))
        }
        Command::Webhooks(remote) => remote.run(out, webhooks::run),
        Command::Audit(command) => command.run(out),
        Command::Export(command) => command.run(out),
        Command::Import(command) => command.run(out),
        Command::Config(command) => command.run(out),
        Command::AdminKey(command) => command.run(out),
        Command::Backup(command) => command.run(out),
        Command::Migrate(command) => command.run(out),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Arguments::command(), "promptgate", &mut script);
            out.exact(&String::from_utf8_lossy(&script))
        }
    };
    result.map_or_else(|error| exit::report(&error, out), |()| ExitCode::SUCCESS)
}
