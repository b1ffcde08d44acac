//! Shares out the file limit, so that proxied traffic leaves room for the store, health checks and the operator.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering};

use nix::sys::resource::{Resource, getrlimit};

static TAKEN: AtomicUsize = AtomicUsize::new(0);

/// Read at the first connection, by when start-up has raised it.
pub fn file_limit() -> usize {
    static LIMIT: LazyLock<usize> = LazyLock::new(|| {
        getrlimit(Resource::RLIMIT_NOFILE).map_or(1024, |(soft, _)| usize::try_from(soft).unwrap_or(usize::MAX))
    });
    *LIMIT
}

/// How many files are kept back at each stage of running out.
pub fn reserve_step() -> usize {
    (file_limit() / 20).min(16)
}

pub fn has_files_to_spare(wanted: usize) -> bool {
    TAKEN.load(Ordering::Relaxed) + wanted < file_limit() / 2
}

/// As files run out, new clients are refused before the requests of those that are connected.
#[derive(Clone, Copy)]
pub enum FileUse {
    Client,
    Upstream,
}

/// One socket's share of the limit, until it is dropped.
pub struct OpenFile(());

impl OpenFile {
    pub fn take(purpose: FileUse) -> Option<Self> {
        let reserve = match purpose {
            FileUse::Client => 5 * reserve_step(),
            FileUse::Upstream => 4 * reserve_step(),
        };
        let (before, file) = (TAKEN.fetch_add(1, Ordering::Relaxed), Self(()));
        (before < file_limit() - reserve).then_some(file)
    }
}

impl Drop for OpenFile {
    fn drop(&mut self) {
        TAKEN.fetch_sub(1, Ordering::Relaxed);
    }
}
