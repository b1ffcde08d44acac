//! The database file: its schema, and the checks that come before anything is written to it.

use std::fs::OpenOptions;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use rusqlite::{Connection, OpenFlags, TransactionBehavior};

use crate::store::error::StoreError;

const FILE_NAME: &str = "tokenward.db";
/// "Tkwd".
const APPLICATION_ID: i32 = 0x546B_7764;
const FORMAT: i32 = 1;

const SCHEMA: &str = "
    CREATE TABLE documents (key TEXT NOT NULL UNIQUE, version INTEGER NOT NULL, expires_at INTEGER NOT NULL, body BLOB NOT NULL) STRICT;
    CREATE TABLE changes (sequence INTEGER PRIMARY KEY, key TEXT NOT NULL, process INTEGER NOT NULL, at INTEGER NOT NULL) STRICT;";

/// Gives a connection to write with and one to read with.
pub fn open(data_dir: &Path) -> Result<(Connection, Connection), StoreError> {
    inspect_file(data_dir)?;
    let path = data_dir.join(FILE_NAME);
    let cannot_open = |cause: String| StoreError::Unavailable(format!("cannot open {}: {cause}", path.display()));
    if !path.exists() {
        // SQLite gives its side files the mode of this one.
        let created = OpenOptions::new().append(true).create(true).mode(0o600).open(&path);
        created.map_err(|error| cannot_open(error.to_string()))?;
    }
    connect(&path).map_err(|error| cannot_open(error.to_string()))
}

/// Opens the file read-only, so that one which is refused stays exactly as it was.
pub fn inspect_file(data_dir: &Path) -> Result<(), StoreError> {
    let path = data_dir.join(FILE_NAME);
    if !path.exists() {
        return Ok(());
    }
    let restore = "Restore it from a backup, or move it away to start empty, which logs everyone out";
    let (fault, remedy) = match find_fault(&path) {
        Ok(None) => return Ok(()),
        Ok(Some(Fault::Newer(format))) => {
            (format!("has format {format}, and this release reads up to {FORMAT}"), "Run the newer release")
        }
        Ok(Some(Fault::Foreign)) => ("is another program's database".to_owned(), "Choose another server.data_dir"),
        Ok(Some(Fault::Damaged(cause))) => (format!("is damaged ({cause})"), restore),
        Err(error) if error.sqlite_error_code() == Some(rusqlite::ErrorCode::CannotOpen) => {
            ("cannot be opened".to_owned(), "Check its owner and permissions")
        }
        Err(error) => (format!("is damaged or unreadable ({error})"), restore),
    };
    Err(StoreError::Unavailable(format!("{} {fault}. It was left untouched. {remedy}", path.display())))
}

enum Fault {
    Newer(i32),
    Foreign,
    Damaged(String),
}

fn find_fault(path: &Path) -> rusqlite::Result<Option<Fault>> {
    let connection = Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_ONLY)?;
    let number = |pragma| connection.pragma_query_value(None, pragma, |row| row.get::<_, i32>(0));
    let tables: i64 = connection.query_row("SELECT count(*) FROM sqlite_schema", [], |row| row.get(0))?;
    Ok(match (number("application_id")?, number("user_version")?) {
        (0, 0) if tables == 0 => None,
        (APPLICATION_ID, FORMAT) => {
            let verdict: String = connection.query_row("PRAGMA quick_check(1)", [], |row| row.get(0))?;
            if verdict == "ok" { None } else { Some(Fault::Damaged(verdict.replace('\n', " "))) }
        }
        (APPLICATION_ID, format) if format > FORMAT => Some(Fault::Newer(format)),
        _ => Some(Fault::Foreign),
    })
}

fn connect(path: &Path) -> rusqlite::Result<(Connection, Connection)> {
    let mut writer = Connection::open(path)?;
    writer.pragma_update(None, "journal_mode", "WAL")?;
    // With NORMAL, a power cut could undo an acknowledged revocation.
    writer.pragma_update(None, "synchronous", "FULL")?;
    let transaction = writer.transaction_with_behavior(TransactionBehavior::Immediate)?;
    if transaction.pragma_query_value(None, "user_version", |row| row.get::<_, i32>(0))? == 0 {
        transaction.execute_batch(SCHEMA)?;
        transaction.pragma_update(None, "application_id", APPLICATION_ID)?;
        transaction.pragma_update(None, "user_version", FORMAT)?;
    }
    transaction.commit()?;
    let reader = Connection::open(path)?;
    reader.pragma_update(None, "query_only", true)?;
    Ok((writer, reader))
}
