//! The database file: its schema, and the checks that come before anything is written to it.

use std::fs::{self, File, OpenOptions};
use std::io;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use rusqlite::{Connection, OpenFlags, TransactionBehavior};

use crate::store::error::StoreError;

const FILE_NAME: &str = "tokenward.db";
/// "Tkwd".
const APPLICATION_ID: i32 = 0x546B_7764;
const FORMAT: i32 = 1;
const SMALLEST_PAGE: u64 = 512;

const SCHEMA: &str = "
    CREATE TABLE documents (key TEXT NOT NULL UNIQUE, version INTEGER NOT NULL, expires_at INTEGER NOT NULL, body BLOB NOT NULL) STRICT;
    CREATE TABLE changes (sequence INTEGER PRIMARY KEY, key TEXT NOT NULL, process INTEGER NOT NULL, at INTEGER NOT NULL) STRICT;";

/// The database in `data_dir`, if there is one.
pub fn sqlite_file(data_dir: &Path) -> Option<PathBuf> {
    Some(data_dir.join(FILE_NAME)).filter(|path| path.exists())
}

/// Gives a connection to write with and one to read with.
pub fn open(data_dir: &Path) -> Result<(Connection, Connection), StoreError> {
    let path = data_dir.join(FILE_NAME);
    let cannot_open = |cause: String| StoreError::Unavailable(format!("cannot open {}: {cause}", path.display()));
    if !path.exists() {
        create(data_dir).map_err(|error| cannot_open(error.to_string()))?;
    }
    inspect_file(data_dir)?;
    connect(&path).map_err(|error| cannot_open(error.to_string()))
}

pub fn open_read_only(data_dir: &Path) -> Result<Connection, StoreError> {
    let missing = || StoreError::Unavailable(format!("there is no {}", data_dir.join(FILE_NAME).display()));
    let path = sqlite_file(data_dir).ok_or_else(missing)?;
    inspect_file(data_dir)?;
    Ok(Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_ONLY)?)
}

/// The file gets its name only when it is whole, so an empty one is always damage and never a first start.
fn create(data_dir: &Path) -> io::Result<()> {
    let folder = File::open(data_dir)?;
    folder.lock()?;
    if sqlite_file(data_dir).is_some() {
        return Ok(());
    }
    // What a crash left, and the log of a database that was moved away, which SQLite would replay into the new one.
    for suffix in [".new", ".new-journal", ".new-wal", ".new-shm", "-wal", "-shm"] {
        match fs::remove_file(data_dir.join(format!("{FILE_NAME}{suffix}"))) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
            _ => {}
        }
    }
    let scratch = data_dir.join(format!("{FILE_NAME}.new"));
    // SQLite gives its side files the mode of this one.
    OpenOptions::new().write(true).create_new(true).mode(0o600).open(&scratch)?;
    let fill = || {
        let mut connection = Connection::open(&scratch)?;
        ensure_schema(&mut connection)?;
        connection.pragma_update(None, "journal_mode", "WAL")?;
        connection.close().map_err(|(_, error)| error)
    };
    fill().map_err(io::Error::other)?;
    fs::rename(scratch, data_dir.join(FILE_NAME))?;
    folder.sync_all()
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
    // SQLite would take it for a new database, and delete the log beside it.
    if let Some(size) = path.metadata().ok().map(|file| file.len()).filter(|size| *size < SMALLEST_PAGE) {
        return Ok(Some(Fault::Damaged(format!("it has been cut to {size} bytes"))));
    }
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
    ensure_schema(&mut writer)?;
    let reader = Connection::open(path)?;
    reader.pragma_update(None, "query_only", true)?;
    Ok((writer, reader))
}

fn ensure_schema(connection: &mut Connection) -> rusqlite::Result<()> {
    let transaction = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
    if transaction.pragma_query_value(None, "user_version", |row| row.get::<_, i32>(0))? == 0 {
        transaction.execute_batch(SCHEMA)?;
        transaction.pragma_update(None, "application_id", APPLICATION_ID)?;
        transaction.pragma_update(None, "user_version", FORMAT)?;
    }
    transaction.commit()
}
