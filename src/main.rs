//! The `belfry` command.

mod args;
mod client;
mod commands;
mod exit;
mod import_export;
mod listen;
mod operate;
mod output;
mod serve;

use std::io::{self, Write};
use std::process::ExitCode;

use anyhow::Result;
use clap::{Args, CommandFactory, Parser, Subcommand};

use crate::client::Server;
use crate::commands::{dead_letters, erase, keys, projects, publish, subscribe, subscriptions, tail, topics};
use crate::exit::Exit;
use crate::operate::{backup, compact, config, copy_database, master_key, migrate, root_key};
use crate::output::Output;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// A self-hosted notification service: publish once, deliver by webhook, email, SMS, socket or pull.
#[derive(Parser)]
#[command(version, after_help = "To try it out: belfry serve --dev", after_long_help = exit::HELP)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    /// Print results and errors as JSON, for scripts
    #[arg(long, global = true, display_order = 900)]
    json: bool,
}

#[derive(Subcommand)]
enum Command {
    /// Run the server
    Serve(serve::Args),
    /// Publish a message
    Publish(Remote<publish::Publish>),
    /// Subscribe a URL, an email address, a phone number or a consumer to a topic
    Subscribe(Box<Remote<subscribe::Subscribe>>),
    /// Try a topic out: subscribe, then verify, decrypt and print each message
    Listen(Remote<listen::Listen>),
    /// Print a topic's messages as they are published. Requires an admin key
    Tail(Remote<tail::Tail>),
    /// List, create and delete topics
    Topics(RemoteGroup<topics::Topics>),
    /// List, inspect, control, import and export subscriptions
    Subscriptions(RemoteGroup<subscriptions::Subscriptions>),
    /// List, replay and delete messages that could not be delivered
    DeadLetters(Remote<dead_letters::Group>),
    /// Erase an address from a project: its subscriptions and history. Its opt-outs stay
    Erase(Remote<erase::Erase>),
    /// List, create and delete keys
    Keys(RemoteGroup<keys::Keys>),
    /// List, create and delete projects. Requires the root key
    Projects(RemoteGroup<projects::Projects>),
    /// Check the settings, or print an example of them
    #[command(subcommand)]
    Config(config::Config),
    /// Copy the SQLite database to a file, also while the server runs
    Backup(backup::Backup),
    /// Restore the SQLite database from a backup
    Restore(backup::Restore),
    /// Bring the database's tables up to date, and exit
    Migrate(migrate::Migrate),
    /// Give the free space in the database back to the disk. Stop the server first
    Compact(compact::Compact),
    /// Move a stopped SQLite installation to PostgreSQL
    CopyDatabase(copy_database::CopyDatabase),
    /// Change the key that encrypts secrets at rest
    #[command(subcommand)]
    MasterKey(master_key::MasterKey),
    /// Replace a root key that is lost or leaked
    #[command(subcommand)]
    RootKey(root_key::RootKey),
    /// Print the completion script for a shell
    Completions { shell: clap_complete::Shell },
}

// A command that talks to a running server.
#[derive(Args)]
struct Remote<T: Args> {
    #[command(flatten)]
    command: T,
    #[command(flatten)]
    server: Server,
}

// A group of commands that talk to a running server. One of them is the default.
#[derive(Args)]
struct RemoteGroup<T: Subcommand> {
    #[command(subcommand)]
    command: Option<T>,
    #[command(flatten)]
    server: Server,
}

#[tokio::main]
async fn main() -> ExitCode {
    // This fails only if a crypto provider is already installed.
    _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
    let Cli { command, json } = match Cli::try_parse() {
        Ok(cli) => cli,
        Err(error) if error.use_stderr() && std::env::args_os().any(|argument| argument == "--json") => {
            let text = error.to_string();
            let cause = text.split("\n\n").next().unwrap_or_default().trim_start_matches("error: ");
            return exit::report(&Exit::Invalid.because(cause.trim_end()).into(), true);
        }
        Err(error) => error.exit(),
    };
    match run(command, Output { json }).await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => exit::report(&error, json),
    }
}

async fn run(command: Command, output: Output) -> Result<()> {
    match command {
        Command::Serve(args) => serve::run(args).await,
        Command::Publish(it) => it.command.run(&it.server.client()?, output).await,
        Command::Subscribe(it) => it.command.run(&it.server.client()?, output).await,
        Command::Listen(it) => it.command.run(&it.server.client()?, output).await,
        Command::Tail(it) => it.command.run(&it.server.client()?, output).await,
        Command::Topics(it) => it.command.unwrap_or_default().run(&it.server.client()?, output).await,
        Command::Subscriptions(it) => it.command.unwrap_or_default().run(&it.server, output).await,
        Command::DeadLetters(it) => it.command.action.run(&it.server.client()?, output).await,
        Command::Erase(it) => it.command.run(&it.server.client()?, output).await,
        Command::Keys(it) => it.command.unwrap_or_default().run(&it.server.client()?, output).await,
        Command::Projects(it) => it.command.unwrap_or_default().run(&it.server.client()?, output).await,
        Command::Config(command) => command.run(output).await,
        Command::Backup(command) => command.run(output).await,
        Command::Restore(command) => command.run(output).await,
        Command::Migrate(command) => command.run(output).await,
        Command::Compact(command) => command.run(output).await,
        Command::CopyDatabase(command) => command.run(output).await,
        Command::MasterKey(command) => command.run(output).await,
        Command::RootKey(command) => command.run(output).await,
        Command::Completions { shell } => {
            // The script is buffered, because the generator panics on a closed pipe.
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "belfry", &mut script);
            Ok(io::stdout().write_all(&script)?)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_two_arguments_collide() {
        Cli::command().debug_assert();
    }
}
