//! A token that a command is given.

use std::io::Read;

use super::failure::Failure;

/// Standard input keeps a token out of the shell's history and the process list.
pub fn read_token(argument: &Option<String>) -> Result<String, Failure> {
    let mut text = argument.clone().filter(|token| token != "-").unwrap_or_default();
    if text.is_empty() {
        std::io::stdin().take(1 << 20).read_to_string(&mut text)?;
    }
    Ok(text.split_whitespace().last().unwrap_or_default().to_owned())
}
