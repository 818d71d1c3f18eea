//! The `mendfs` command.

mod args;
mod control;
mod create;
mod discover;
mod endpoint;
mod failure;
#[cfg(target_env = "gnu")]
mod heap;
mod keys;
mod locate;
mod logging;
mod monitor;
mod mount_helper;
mod mounting;
mod notify;
mod other_mounts;
mod permissions;
mod progress;
mod prompt;
mod report;
mod session;
mod signals;
mod system_state;
mod systemd;
mod terminal;
mod tuning;
mod unopened;
mod verbs;

use std::ffi::OsString;
use std::process::ExitCode;

use clap::Parser;

use args::Cli;
use failure::{Context, Exit, Result};
use mount_helper::Helper;
use systemd::generator;

fn main() -> ExitCode {
    #[cfg(target_env = "gnu")]
    heap::share_one();
    if std::env::var_os(mendfs_config::PASSPHRASE_VARIABLE).is_some() {
        keys::unlock::forbid_core_dumps();
    }
    let arguments: Vec<_> = std::env::args_os().collect();
    match Helper::invoked(&arguments) {
        Some(helper) => mount_helper::exit_code(conclude(run_helper(&helper, arguments))),
        None if generator::is_invoked(&arguments) => conclude(generator::run(&arguments)).into(),
        None => conclude(run(Cli::parse_from(arguments))).into(),
    }
}

fn run_helper(helper: &Helper, mut arguments: Vec<OsString>) -> Result<Exit> {
    mount_helper::enter_namespace(&mut arguments)?;
    other_mounts::delegate(&arguments)?;
    helper.translate(&arguments)?.map_or(Ok(Exit::Fine), run)
}

fn run(cli: Cli) -> Result<Exit> {
    logging::start(&cli.verb);
    let runtime = tokio::runtime::Runtime::new().context("cannot start threads")?;
    #[cfg(target_env = "gnu")]
    runtime.spawn(heap::trim_periodically());
    let outcome = runtime.block_on(verbs::run(cli));
    // A thread that is stuck on a hung disk must not keep the process alive.
    runtime.shutdown_background();
    outcome
}

fn conclude(outcome: Result<Exit>) -> Exit {
    outcome.unwrap_or_else(|failure| {
        terminal::complain(&failure.message);
        failure.exit
    })
}
