//! The `belfry` command.

mod copy_database;
mod serve;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// A self-hosted notification service: publish once, deliver by webhook, email, SMS, socket or pull.
#[derive(Parser)]
#[command(version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the server
    Serve(serve::Args),
    /// Move a stopped SQLite installation to PostgreSQL
    CopyDatabase(copy_database::Args),
}

#[tokio::main]
async fn main() -> ExitCode {
    // It fails only if a provider is installed already.
    _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
    let result = match Cli::parse().command {
        Command::Serve(args) => serve::run(args).await,
        Command::CopyDatabase(args) => copy_database::run(args).await,
    };
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}
