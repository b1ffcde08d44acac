//! What commands print. A closed pipe is no error, and users' text cannot steer the terminal.

use std::fmt::Display;
use std::io::{Write, stderr, stdout};

use serde_json::Value;

pub fn say(line: impl Display) {
    let _ = writeln!(stdout(), "{line}");
}

pub fn complain(line: impl Display) {
    let _ = writeln!(stderr(), "{line}");
}

/// One row for each object in `rows`, and one column for each of `fields`.
pub fn table(rows: &Value, fields: &[&str]) {
    let heading = fields.iter().map(|field| field.to_uppercase()).collect();
    let mut lines: Vec<Vec<String>> = vec![heading];
    for row in rows.as_array().into_iter().flatten() {
        lines.push(fields.iter().map(|field| cell(&row[field])).collect());
    }
    let width = |column: usize| lines.iter().map(|line| line[column].chars().count()).max().unwrap_or_default();
    let widths: Vec<usize> = (0..fields.len()).map(width).collect();
    for line in &lines {
        let padded: String = line.iter().zip(&widths).map(|(text, width)| format!("{text:width$}  ")).collect();
        say(padded.trim_end());
    }
}

/// One line for each of `fields` that `object` has.
pub fn fields(object: &Value, fields: &[&str]) {
    for field in fields.iter().filter(|field| !object[field].is_null()) {
        say(format_args!("{field:<15}{}", cell(&object[field])));
    }
}

pub fn cell(value: &Value) -> String {
    match value {
        Value::Null => "-".to_owned(),
        Value::String(text) => printable(text),
        other => printable(&other.to_string()),
    }
}

pub fn printable(text: &str) -> String {
    let mut printable = String::new();
    for character in text.chars() {
        if character.is_control() {
            printable.extend(character.escape_default());
        } else {
            printable.push(character);
        }
    }
    printable
}
