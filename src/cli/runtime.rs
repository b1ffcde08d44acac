//! The async runtime that a command runs on.

use super::failure::Failure;

pub fn start_runtime(threads: usize) -> Result<tokio::runtime::Runtime, Failure> {
    use tokio::runtime::Builder;
    let mut builder = if threads == 1 { Builder::new_current_thread() } else { Builder::new_multi_thread() };
    let runtime = builder.worker_threads(threads).thread_name("tokenward").enable_all().build();
    runtime.map_err(|cause| Failure::new(format!("cannot start {threads} threads: {cause}"), "lower server.threads"))
}
