//! `server.data_dir` and what the commands find there: the generated admin token, and a note of the admin listener.

use std::fs::{self, DirBuilder, OpenOptions};
use std::io::{self, Write};
use std::net::SocketAddr;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use super::failure::Failure;
use crate::config::{Admin, Config};
use crate::token::{Id, random};

const TOKEN_FILE: &str = "admin.token";
pub const ADMIN_NOTE: &str = "admin.toml";

/// Makes the folder if it is missing, and proves that files can be made in it.
pub fn prepare(folder: &Path) -> Result<(), Failure> {
    let made = DirBuilder::new().recursive(true).mode(0o700).create(folder);
    made.and_then(|()| fs::remove_file(write_scratch(folder, "")?)).map_err(|cause| unwritable(folder, &cause))
}

/// The configured token, else the generated one, which is made if it is missing.
pub fn ensure_admin_token(config: &Config) -> Result<String, Failure> {
    let folder = &config.server.data_dir;
    let path = folder.join(TOKEN_FILE);
    if config.admin.token.is_none() && !path.exists() {
        prepare(folder)?;
        write_new_token(folder, &path).map_err(|cause| unwritable(folder, &cause))?;
    }
    admin_token(&config.admin, folder)
}

pub fn admin_token(admin: &Admin, folder: &Path) -> Result<String, Failure> {
    if let Some(token) = &admin.token {
        return Ok(token.text().to_owned());
    }
    let path = folder.join(TOKEN_FILE);
    match fs::read_to_string(&path).map(|text| text.trim().to_owned()) {
        Ok(token) if !token.is_empty() => Ok(token),
        Ok(_) => Err(Failure::new(format!("{} is empty", path.display()), "delete it to have a new token generated")),
        Err(cause) => Err(Failure::new(
            format!("cannot read the admin token in {}: {cause}", path.display()),
            "the gateway creates this file at its first start, and only the gateway's system user can read it",
        )),
    }
}

/// For the commands, when the config is broken. It says where a configured token is kept, and never holds one.
pub fn note_admin(config: &Config, address: SocketAddr) {
    let folder = &config.server.data_dir;
    let token = config.admin.token.as_ref().and_then(|token| token.reference());
    let token = token.map(|reference| format!("token = {reference}\n")).unwrap_or_default();
    let tls = config.admin.tls.as_ref().map(|tls| {
        let path = std::path::absolute(&tls.cert_file).unwrap_or_default();
        format!("tls = {{ cert_file = {}, key_file = \"\" }}\n", toml::Value::from(path.display().to_string()))
    });
    let tls = tls.unwrap_or_default();
    // With Redis and a configured admin token, `data_dir` need not be writable.
    if prepare(folder).is_ok()
        && let Ok(scratch) = write_scratch(folder, &format!("[admin]\nlisten = \"{address}\"\n{token}{tls}"))
    {
        let _ = fs::rename(scratch, folder.join(ADMIN_NOTE));
    }
}

fn write_new_token(folder: &Path, path: &Path) -> io::Result<()> {
    let scratch = write_scratch(folder, &format!("{}\n", hex::encode(random::<32>())))?;
    // A link appears whole or not at all, and fails if another process was first.
    if fs::hard_link(&scratch, path).is_ok() || path.exists() {
        return fs::remove_file(scratch);
    }
    // Some file systems have no hard links.
    fs::rename(scratch, path)
}

fn write_scratch(folder: &Path, content: &str) -> io::Result<PathBuf> {
    let path = folder.join(format!(".new-{}", Id::random()));
    let mut file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(&path)?;
    if !content.is_empty() {
        file.write_all(content.as_bytes()).and_then(|()| file.sync_all())?;
    }
    Ok(path)
}

fn unwritable(folder: &Path, cause: &io::Error) -> Failure {
    Failure::new(
        format!("cannot write to server.data_dir ({}): {cause}", folder.display()),
        "name a folder that the gateway's user may write to",
    )
}
