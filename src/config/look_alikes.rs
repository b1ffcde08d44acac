//! Characters that come along when a config is copied from a web page, a chat or a word processor.

/// The cause and the remedy for a line that has one.
pub fn look_alike_in_line(line: &str) -> Option<(String, &'static str)> {
    if line.trim_start().starts_with("```") || line.trim_start().starts_with("~~~") {
        return Some(("this is a Markdown code fence".to_owned(), "delete the line"));
    }
    let before_comment = line.split('#').next().unwrap_or_default();
    before_comment.chars().find_map(look_alike)
}

pub fn look_alike(character: char) -> Option<(String, &'static str)> {
    let (name, remedy) = match character {
        '\u{A0}' | '\u{2007}' | '\u{202F}' => {
            ("a non-breaking space", "replace it with an ordinary space, or delete it")
        }
        '\u{3000}' => ("a full-width space", "replace it with an ordinary space, or delete it"),
        '\u{AD}' | '\u{200B}'..='\u{200F}' | '\u{2060}' | '\u{FEFF}' => {
            ("an invisible character", "type the line again")
        }
        '\u{FF01}'..='\u{FF5E}' => ("a full-width letter or sign", "type it again in plain ASCII"),
        '\u{2018}' | '\u{2019}' | '\u{201C}' | '\u{201D}' => ("a curly quote", "text goes in straight quotes"),
        _ => return None,
    };
    Some((format!("this has {name} (U+{:04X})", u32::from(character)), remedy))
}
