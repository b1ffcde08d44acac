//! How to reach the admin API when the config does not load, so that a typing error never blocks a revocation.

use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use toml::de::{DeTable, ValueDeserializer};

use super::checker::Checker;
use super::problem::At;
use super::secret::Secret;
use super::server::{Admin, Certificate, Server};
use super::source::Source;

pub struct Salvaged {
    pub admin: Admin,
    pub data_dir: PathBuf,
    /// The running gateway's note, if the address comes from there.
    pub note: Option<PathBuf>,
}

impl Salvaged {
    /// The note in `data_dir` goes first for the address, since the gateway has not taken up the broken file. It may
    /// have reloaded its token since the note was written, so there the file goes first.
    /// `None` if there is neither a file nor a note.
    pub fn read(path: &Path, note_name: &str) -> Option<Self> {
        let file = Source::read(path).ok();
        let mut checker = Checker::new(path.parent().map(Path::to_owned).unwrap_or_default());
        let data_dir: Option<PathBuf> = file.as_ref().and_then(|file| setting(file, "server", "data_dir"));
        let data_dir = checker.path(&data_dir.unwrap_or(Server::default().data_dir));
        let note = Source::read(&data_dir.join(note_name)).ok();
        file.as_ref().or(note.as_ref())?;
        let listen = note.iter().chain(&file).find_map(|source| setting(source, "admin", "listen"));
        let token = file.iter().chain(&note).find_map(|source| {
            let mut token: Secret = setting(source, "admin", "token")?;
            token.resolve_text(&mut checker, &At::default()).is_ok().then_some(token)
        });
        let tls_of = |source: &Source| setting::<Certificate>(source, "admin", "tls");
        let is_tls = note.as_ref().or(file.as_ref()).and_then(tls_of).is_some();
        let tls = file
            .iter()
            .chain(&note)
            .filter(|_| is_tls)
            .filter_map(tls_of)
            .reduce(|first, second| if checker.path(&first.cert_file).is_file() { first } else { second });
        let mut admin = Admin { tls, ..Admin::default() };
        if let Some(tls) = &mut admin.tls {
            // Without its certificate the command fails. It must not fall back to plain HTTP.
            let _ = tls.read_chain(&mut checker, &At::default());
        }
        (admin.listen, admin.token) = (listen.unwrap_or(admin.listen), token);
        Some(Self { admin, data_dir, note: note.map(|note| note.path().to_owned()) })
    }
}

/// Each table is parsed by itself, because an open quote or bracket swallows all that follows.
fn setting<T: DeserializeOwned>(source: &Source, table: &str, key: &str) -> Option<T> {
    let mut sections = vec![String::new()];
    for line in source.text().split_inclusive('\n') {
        if line.trim_start().starts_with('[') {
            sections.push(String::new());
        }
        sections.last_mut()?.push_str(line);
    }
    sections.iter().find_map(|section| {
        let (root, _) = DeTable::parse_recoverable(section);
        let value = root.get_ref().get(table)?.get_ref().get(key)?;
        T::deserialize(ValueDeserializer::from(value.clone())).ok()
    })
}
