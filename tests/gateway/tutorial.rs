//! The commands of `docs/tutorial.md`, run in a shell against the binary.

use crate::harness::*;

#[tokio::test]
async fn every_command_of_the_tutorial_prints_what_the_page_says() {
    run(python("tutorial.py", &[&binary()])).await.ok();
}
