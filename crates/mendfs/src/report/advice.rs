//! What to do next, as commands that can be pasted.

use mendfs_volume::{BackendState, Health, StateDirFault, Status};

use super::invocation::{Invocation, Step, quote};
use super::text::{is_nearly_full, names};
use super::{disk_advice, jobs, repair_advice};

/// The most urgent comes first.
pub fn steps(status: &Status, mount_point: Option<&str>, invocation: &Invocation) -> Vec<Step> {
    let mut steps = repair_advice::repair_steps(status, invocation);
    steps.extend(status.state_dir_fault.as_ref().map(state_dir_step));
    steps.extend(super::scrubbing::steps(status, invocation));
    let mut advise = |why: &str, words: &[&str], operands: &[&str]| {
        steps.push(Step { why: why.to_owned(), command: invocation.command_on(words, operands) });
    };
    let offline = names(status, BackendState::Offline);
    let idle = status.repair.is_none();

    match &status.reshape {
        Some(reshape) if !reshape.under_way => advise(
            "A reshape was cancelled, and some stripes have another geometry. To convert them back:",
            &["reshape"],
            &[],
        ),
        Some(_) if idle => {
            advise("A reshape is incomplete. To resume it:", &["reshape"], &[]);
            advise("Or, to cancel it:", &["cancel"], &[]);
        }
        _ => {}
    }
    if status.rebalance_due && idle && offline.is_empty() {
        let why = match status.uneven_stripes {
            0 => "The backends are unevenly full, which wastes space. To rebalance them:",
            _ => "Some stripes have too many shards in one failure domain. To spread them:",
        };
        advise(why, &["rebalance"], &[]);
    }
    let full = names(status, BackendState::Full);
    // A backend that is too full to repair already has its advice, from `repair_steps`.
    let wants_room =
        status.backends.iter().any(|it| it.state == BackendState::Full && !it.too_full_to_mend);
    if wants_room || is_nearly_full(status) {
        let state = match is_nearly_full(status) {
            true => "The pool is over 90% full.",
            false => "Some backends are full.",
        };
        let remedy = match status.space.reclaimable_bytes {
            0 => "Add a backend, or delete files and then free their space:".into(),
            bytes => format!("To reclaim {} of deleted data:", super::text::bytes(bytes)),
        };
        advise(&format!("{state} {remedy}"), &["gc"], &[]);
        if status.snapshots.count > 0 {
            let why = format!(
                "Snapshots keep deleted files, and hold {}. Largest: {}. To see what deleting \
                 each would free:",
                super::text::bytes(status.snapshots.held_bytes),
                status.snapshots.largest.join(", ")
            );
            advise(&why, &["snapshot", "list"], &[]);
        }
    }
    if let Some(name) = &status.sole_journal {
        let why = format!(
            "Only {name} had a journal when the volume was opened, so the files may be out of date. \
             If {name} is an old disk or came from a backup, change nothing, and look for a newer \
             one. To see when its files were last written:"
        );
        advise(&why, &["rescue", "--list"], &[]);
    }
    if let Some(hold) = &status.gc_hold {
        let why = format!(
            "Garbage collection is held back: {hold}. If you are restoring a backup, finish that \
             first. Once you are sure that no files are missing:"
        );
        advise(&why, &["gc", "--delete-unknown"], &[]);
    }
    for backend in status.backends.iter().filter(|it| idle && it.state == BackendState::Draining) {
        let name = &backend.name;
        let why = match &backend.successor {
            Some(new) if backend.reason.is_some() => format!(
                "{name} may have shards that {new} still lacks. Reconnect it if you can. To \
                 finish the replacement, with or without it:"
            ),
            Some(new) => format!("The copy from {name} to {new} is incomplete. To resume it:"),
            None => format!("The removal of {name} is incomplete. To resume it:"),
        };
        advise(&why, &["remove"], &[name]);
        if backend.successor.is_none() {
            advise(&format!("Or, to keep {name}:"), &["cancel"], &[]);
        }
    }
    for backend in status.backends.iter().filter(|backend| backend.state == BackendState::Unused) {
        let name = &backend.name;
        // `replace` updates the config before the journal, so after a crash a member still has the
        // name.
        let is_taken = status.backends.iter().any(|it| it.member_name.as_ref() == Some(name));
        let (why, verb) = match is_taken {
            true => {
                (format!("The replacement of {name} was interrupted. To resume it:"), "replace")
            }
            false => (
                format!(
                    "{name} is in the config but not in the volume. Delete it from the \
                         config, or add it:"
                ),
                "add",
            ),
        };
        advise(&why, &[verb], &[name, &backend.url]);
    }
    let is_explained = !offline.is_empty() || !full.is_empty() || status.state_dir_fault.is_some();
    if status.health == Health::ReadOnly && !is_explained {
        if let Some(dir) = mount_point {
            advise("If another host has taken the volume, unmount it here:", &["umount"], &[dir]);
            advise("Then, to take it back:", &["mount", "-d", "--force"], &[dir]);
        } else {
            let why = "If another host has taken the volume, this takes it back:";
            advise(why, &["scrub", "--force"], &[]);
        }
    }
    steps.extend(repair_advice::data_loss_steps(status, mount_point, invocation));
    steps.extend(disk_advice::disk_steps(status, invocation));
    steps.extend(jobs::failure_steps(status, invocation));
    if let (Some(host), Some(first)) = (&status.held_by, steps.first_mut()) {
        let here = match mount_point {
            Some(_) => "unmount this mount, run them here",
            None => "run them here",
        };
        first.why = format!(
            "A writer on host {host:?} has the volume, so run these commands there. Only if that \
             writer is gone, {here}, and add --force to the first that changes the volume. {}",
            first.why
        );
    }
    steps.splice(..0, jobs::first_steps(status, mount_point.is_some(), invocation));
    steps
}

fn state_dir_step(StateDirFault { dir, cause }: &StateDirFault) -> Step {
    let why = format!(
        "This host cannot write its state directory, {dir}: {cause}. Changes may be refused until \
         that disk has room and works, and are then accepted again. To see the disk:"
    );
    Step { why, command: format!("df -h -- {}", quote(dir)) }
}

#[cfg(test)]
mod tests;
