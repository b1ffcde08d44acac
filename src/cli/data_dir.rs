//! `server.data_dir` and the admin token that is generated into it.

use std::fs::{self, DirBuilder, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use super::failure::Failure;
use crate::config::{Admin, Config};
use crate::token::{Id, random};

const TOKEN_FILE: &str = "admin.token";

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
            "the gateway writes it when it first starts, for its own user alone",
        )),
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
