//! The command line.

use std::io::Write;
use std::process::ExitCode;

use anyhow::Context;
use clap::{Parser, Subcommand};

use crate::auth::admin_key;
use crate::config::{Config, Flags, Location};

#[derive(Parser)]
#[command(version, about)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the gateway
    Serve(Flags),
    /// Print the admin key
    AdminKey(Location),
}

/// Runs the `promptgate` command with this process's arguments.
pub fn run() -> ExitCode {
    let result = match Arguments::parse().command {
        Command::Serve(flags) => serve(flags),
        Command::AdminKey(location) => print_admin_key(location),
    };
    result.map(|()| ExitCode::SUCCESS).unwrap_or_else(|error| {
        eprintln!("error: {error:#}");
        ExitCode::FAILURE
    })
}

fn serve(flags: Flags) -> anyhow::Result<()> {
    let config = Config::load(flags)?;
    let runtime = tokio::runtime::Runtime::new()?;
    let result = runtime.block_on(crate::server::serve(config));
    // Everything of ours has ended; a name lookup that hangs must not hold up the exit.
    runtime.shutdown_background();
    result
}

fn print_admin_key(location: Location) -> anyhow::Result<()> {
    let data_dir = Config::locate(location)?.data_dir()?;
    let none = || {
        format!(
            "there is no admin key in {}; `promptgate serve` makes one, or pass the --data-dir that it uses",
            data_dir.display()
        )
    };
    Ok(writeln!(std::io::stdout(), "{}", admin_key::find(&data_dir)?.with_context(none)?.secret)?)
}
