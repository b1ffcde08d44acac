//! Pingora's socket hand-over, with a receipt: the old process stops only once the new one serves.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use pingora_core::server::Fds;

use super::data_dir;
use super::failure::Failure;
use super::sockets::{ListenerSetting, Socket};

const WAIT_FOR_OLD: Duration = Duration::from_secs(60);
const WAIT_FOR_NEW: Duration = Duration::from_secs(10);
/// The room in `sockaddr_un`.
const MAX_PATH: usize = 103;

/// The new process's side. Blocks. A listener that the old process lacks is bound afresh.
pub fn inherit(folder: &Path, wanted: &[ListenerSetting]) -> Result<Vec<Socket>, Failure> {
    let path = socket_path(folder)?;
    let started = Instant::now();
    let mut inherited = Fds::new();
    data_dir::prepare(folder)?;
    tracing::info!("waiting for the running gateway to get SIGQUIT");
    while inherited.get_from_sock(path.as_str()).is_err() {
        if started.elapsed() >= WAIT_FOR_OLD {
            let remedy = "send SIGQUIT to the running gateway within a minute; both need the same server.data_dir";
            return Err(Failure::new("no gateway handed over its sockets", remedy));
        }
        std::thread::sleep(Duration::from_millis(50));
    }
    let mut sockets = Vec::new();
    for setting in wanted {
        match find_inherited(&inherited, *setting) {
            Some(socket) => sockets.push(socket),
            None => sockets.push(setting.bind()?),
        }
    }
    inherited.close_unclaimed(&sockets.iter().map(socket_name).collect());
    Ok(sockets)
}

/// The new process serves. It tells the old one so by removing the receipt file.
pub fn confirm(folder: &Path) {
    // If this fails, the old process goes on beside this one and says so.
    let _ = fs::remove_file(receipt_path(folder));
}

/// The old process's side. Blocks. On failure nothing has changed.
pub fn hand_over(folder: &Path, sockets: &[Socket]) -> Result<(), Failure> {
    let not_taken = || Failure("no new process took them; start `tokenward serve --upgrade` first".to_owned());
    let path = socket_path(folder)?;
    let receipt = receipt_path(folder);
    let mut fds = Fds::new();
    for socket in sockets {
        fds.add(socket_name(socket), socket.fd);
    }
    fs::write(&receipt, "").map_err(|_| not_taken())?;
    let is_sent = fds.send_to_sock(path.as_str()).is_ok();
    let sent_at = Instant::now();
    while is_sent && receipt.exists() && sent_at.elapsed() < WAIT_FOR_NEW {
        std::thread::sleep(Duration::from_millis(20));
    }
    // A receipt that is still there to remove was never confirmed.
    let is_confirmed = fs::remove_file(&receipt).is_err();
    if is_sent && is_confirmed { Ok(()) } else { Err(not_taken()) }
}

fn find_inherited(inherited: &Fds, wanted: ListenerSetting) -> Option<Socket> {
    let (names, fds) = inherited.serialize();
    for (name, fd) in names.iter().zip(fds) {
        if let Some(address) = name.strip_prefix(&name_prefix(wanted))
            && let Ok(address) = address.parse()
        {
            return Some(Socket { wanted, address, fd, has_probes: false });
        }
    }
    None
}

fn name_prefix(wanted: ListenerSetting) -> String {
    format!("{}|{}|", wanted.table, wanted.address)
}

fn socket_name(socket: &Socket) -> String {
    format!("{}{}", name_prefix(socket.wanted), socket.address)
}

/// In `data_dir`, because Pingora makes the socket writable by all.
fn socket_path(folder: &Path) -> Result<String, Failure> {
    let path = folder.join("upgrade.sock").into_os_string().into_string().ok().filter(|path| path.len() <= MAX_PATH);
    path.ok_or_else(|| Failure::new("the path of server.data_dir is too long for a Unix socket", "use a shorter one"))
}

fn receipt_path(folder: &Path) -> PathBuf {
    folder.join("upgrade.pending")
}
