//! What the checks of the tables share: the files that they read and the warnings that they collect.

use std::path::{Path, PathBuf};

use super::problem::{At, Problem};
use super::text_file::{as_plain_text, read_bounded};

/// What the checks of the sections share and collect.
pub(super) struct Checker {
    folder: PathBuf,
    pub files: Vec<PathBuf>,
    pub faults: Vec<Problem>,
    pub warnings: Vec<Problem>,
    pub demo_secret: Option<Problem>,
}

impl Checker {
    pub fn new(folder: PathBuf) -> Self {
        Self { folder, files: Vec::new(), faults: Vec::new(), warnings: Vec::new(), demo_secret: None }
    }

    /// Runs one table's check. A fault is noted, and the checks of the other tables go on.
    pub fn run(&mut self, check: impl FnOnce(&mut Self) -> Result<(), Problem>) {
        if let Err(fault) = check(self) {
            self.faults.push(fault);
        }
    }

    /// For a check that nothing after it relies on.
    pub fn note(&mut self, outcome: Result<(), Problem>) {
        self.faults.extend(outcome.err());
    }

    pub fn path(&self, relative: &Path) -> PathBuf {
        self.folder.join(relative)
    }

    pub fn read(&mut self, relative: &Path, at: &At) -> Result<Vec<u8>, Problem> {
        let path = self.path(relative);
        self.files.push(path.clone());
        let bytes = read_bounded(&path).map_err(|error| {
            at.problem(
                format!("cannot read {}: {error}", path.display()),
                "check the path, which is relative to the config file, and its permissions",
            )
        })?;
        Ok(as_plain_text(bytes))
    }

    pub fn read_optional(&mut self, relative: Option<&Path>, at: &At) -> Result<Option<Vec<u8>>, Problem> {
        relative.map(|path| self.read(path, at)).transpose()
    }
}
