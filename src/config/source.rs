//! The config file's text: parsing it, and tying each fault to its line.

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::{fmt, str};

use serde::de::DeserializeOwned;
use toml::de::{DeTable, DeValue};

use super::doubtful_text::doubtful_texts;
use super::look_alikes::look_alike_in_line;
use super::problem::{At, ConfigError, Problem, nearest};
use super::text_file::{decode_text, line_after, read_bounded};

/// Each one costs another pass over the file.
pub(super) const MAX_FAULTS: usize = 20;

/// What could be read of a file.
pub(super) struct Reading<T> {
    pub value: T,
    pub faults: Vec<ConfigError>,
    /// The key paths of the tables from which a setting was left out.
    pub damaged_tables: Vec<Vec<String>>,
}

#[derive(Default)]
pub struct Source {
    path: PathBuf,
    text: String,
}

impl Source {
    pub fn new(path: PathBuf, text: &str) -> Self {
        Self { path, text: text.replace("\r\n", "\n").replace('\r', "\n") }
    }

    pub(super) fn read(path: &Path) -> Result<Self, ConfigError> {
        let error = |line, cause: String, remedy: &str| ConfigError {
            file: path.to_owned(),
            line,
            cause,
            remedy: remedy.to_owned(),
            others: Vec::new(),
        };
        let bytes = read_bounded(path).map_err(|cause| {
            let remedy = "name the config file with --config, or write one with `tokenward init`";
            error(None, format!("cannot read the file: {cause}"), remedy)
        })?;
        let text = decode_text(&bytes).map_err(|line| {
            error(Some(line), "this line is neither UTF-8 nor UTF-16".to_owned(), "save the file as UTF-8")
        })?;
        Ok(Self::new(path.to_owned(), &text))
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub(super) fn text(&self) -> &str {
        &self.text
    }

    pub(super) fn folder(&self) -> PathBuf {
        self.path.parent().map(Path::to_owned).unwrap_or_default()
    }

    /// Reads what can be read. A setting that cannot is noted and left out, so that one run finds every such setting.
    pub(super) fn deserialize<T: DeserializeOwned + Default>(&self) -> Result<Reading<T>, ConfigError> {
        let (mut root, errors) = DeTable::parse_recoverable(&self.text);
        ConfigError::of_all(self.syntax_faults(&errors))?;
        let mut reading = Reading { value: T::default(), faults: Vec::new(), damaged_tables: Vec::new() };
        while reading.faults.len() < MAX_FAULTS {
            let error = match T::deserialize(toml::Deserializer::from(root.clone())) {
                Ok(value) => return Ok(Reading { value, ..reading }),
                Err(error) => error,
            };
            let left_out = error.span().and_then(|span| remove_setting(root.get_mut(), &span));
            // A setting that was left out is now missing from its table, which is no fault of the file's.
            if left_out.as_ref().is_none_or(|path| !reading.damaged_tables.iter().any(|table| table.starts_with(path)))
            {
                let (cause, remedy) = cause_and_remedy(error.message());
                reading.faults.push(self.error(error.span(), cause, remedy));
            }
            let Some(mut table) = left_out else { break };
            table.pop();
            reading.damaged_tables.push(table);
        }
        reading.damaged_tables.push(Vec::new());
        Ok(reading)
    }

    /// One for each line, since a parser that has lost its way finds several there.
    fn syntax_faults(&self, errors: &[toml::de::Error]) -> Vec<ConfigError> {
        let mut faults: Vec<ConfigError> = Vec::new();
        for error in errors {
            let remedy = "the file must be TOML: text goes in straight quotes, and a key may appear only once in its \
                          table";
            let mut fault = self.error(error.span(), error.message().to_owned(), remedy.to_owned());
            let line = fault.line.and_then(|line| self.text.lines().nth(line - 1));
            if let Some((cause, remedy)) = line.and_then(look_alike_in_line) {
                (fault.cause, fault.remedy) = (cause, remedy.to_owned());
            }
            if faults.iter().all(|earlier| earlier.line != fault.line) {
                faults.push(fault);
            }
            if faults.len() == MAX_FAULTS {
                return faults;
            }
        }
        // One such character can make the parser pass over the others.
        for (index, line) in self.text.lines().enumerate().filter(|_| !errors.is_empty()) {
            let before_text = line.split(['"', '\'']).next().unwrap_or_default();
            if let Some((cause, remedy)) = look_alike_in_line(before_text)
                && faults.len() < MAX_FAULTS
                && faults.iter().all(|earlier| earlier.line != Some(index + 1))
            {
                faults.push(ConfigError { line: Some(index + 1), ..self.error(None, cause, remedy.to_owned()) });
            }
        }
        faults
    }

    pub(super) fn doubtful_texts(&self) -> Vec<Problem> {
        let mut warnings = Vec::new();
        if let Ok(root) = DeTable::parse(&self.text) {
            doubtful_texts(&DeValue::Table(root.into_inner()), &At::default(), &mut warnings);
        }
        warnings
    }

    /// Ties a problem to the line of its setting, or of the nearest table that is written.
    pub fn locate(&self, problem: Problem) -> ConfigError {
        let mut span = None;
        if let Ok(root) = DeTable::parse(&self.text) {
            let root = DeValue::Table(root.into_inner());
            let mut value = &root;
            for key in &problem.at.0 {
                let next = match value {
                    DeValue::Array(_) => key.parse::<usize>().ok().and_then(|index| value.get(index)),
                    _ => value.get(key.as_str()),
                };
                let Some(next) = next else { break };
                span = Some(next.span());
                value = next.get_ref();
            }
        }
        self.error(span, format!("{}: {}", problem.at.0.join("."), problem.cause), problem.remedy)
    }

    fn error(&self, span: Option<Range<usize>>, cause: String, remedy: String) -> ConfigError {
        let line = span.map(|span| line_after(self.text.as_bytes().get(..span.start).unwrap_or_default()));
        ConfigError { file: self.path.clone(), line, cause, remedy, others: Vec::new() }
    }
}

impl fmt::Debug for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.path.fmt(f)
    }
}

/// Removes the innermost setting that is written at `span`, and gives its path of keys.
fn remove_setting(table: &mut DeTable<'_>, span: &Range<usize>) -> Option<Vec<String>> {
    let covers = |outer: Range<usize>| outer.start <= span.start && span.end <= outer.end;
    for (key, value) in table.iter_mut() {
        if let Some(inner) = remove_below(value.get_mut(), span) {
            return Some([vec![key.get_ref().to_string()], inner].concat());
        }
    }
    let (key, _) = table.iter().find(|(key, value)| covers(key.span()) || covers(value.span()))?;
    let key = key.clone();
    table.remove(&key);
    Some(vec![key.into_inner().into_owned()])
}

fn remove_below(value: &mut DeValue<'_>, span: &Range<usize>) -> Option<Vec<String>> {
    match value {
        DeValue::Table(table) => remove_setting(table, span),
        DeValue::Array(values) => values
            .iter_mut()
            .enumerate()
            .find_map(|(index, value)| Some([vec![index.to_string()], remove_below(value.get_mut(), span)?].concat())),
        _ => None,
    }
}

/// Splits a serde message into cause and remedy. Our own types put a line break between the two.
fn cause_and_remedy(message: &str) -> (String, String) {
    if let Some((cause, remedy)) = message.split_once('\n') {
        return (cause.to_owned(), remedy.to_owned());
    }
    // Serde writes the offending name in backticks, and then the names that it knows.
    let quoted: Vec<&str> = message.split('`').skip(1).step_by(2).collect();
    for (start, kind) in [("unknown field", "key"), ("unknown variant", "value")] {
        if message.starts_with(start)
            && let [word, known @ ..] = quoted.as_slice()
        {
            let remedy = match nearest(word, known) {
                Some(near) => format!("did you mean `{near}`?"),
                None => format!("use one of: {}", known.join(", ")),
            };
            return (format!("unknown {kind} `{word}`"), remedy);
        }
    }
    if message.starts_with("missing field")
        && let [key] = quoted.as_slice()
    {
        return (format!("`{key}` is missing"), format!("add `{key} = ...` to this table"));
    }
    // The value is left out: it may be a secret in the wrong place.
    if let Some((_, expected)) = message.rsplit_once(", expected ") {
        let expected = match expected {
            "a sequence" => "a list in [ ], or [[double brackets]] around the table's name",
            "usize" | "u32" | "u16" | "u8" => "a whole number that is not negative, without quotes",
            "f64" => "a number without quotes",
            "a boolean" => "true or false, without quotes",
            table if table.starts_with("struct ") || table == "a map" => "a table",
            other => other,
        };
        return ("this value has the wrong type or range".to_owned(), format!("write {expected}"));
    }
    if message.contains("socket address") {
        return (message.to_owned(), "write an IP address and a port, such as \"127.0.0.1:8080\"".to_owned());
    }
    (message.to_owned(), "docs/configuration.md describes each setting".to_owned())
}
