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
    let (path, started, mut inherited) = (socket_path(folder)?, Instant::now(), Fds::new());
    data_dir::prepare(folder)?;
    tracing::info!("waiting for the running gateway to get SIGQUIT");
    while inherited.get_from_sock(path.as_str()).is_err() {
        if started.elapsed() >= WAIT_FOR_OLD {
            let remedy = "send SIGQUIT to the running gateway within a minute; both need the same server.data_dir";
            return Err(Failure::new("no gateway handed over its sockets", remedy));
        }
        std::thread::sleep(Duration::from_millis(50));
    }
    let (names, fds) = inherited.serialize();
    let find = |wanted: ListenerSetting| {
        let mut offered = names.iter().zip(&fds);
        offered.find_map(|(name, fd)| {
            Some(Socket { wanted, address: name.strip_prefix(&label(wanted))?.parse().ok()?, fd: *fd })
        })
    };
    let sockets: Vec<Socket> =
        wanted.iter().map(|wanted| find(*wanted).map_or_else(|| wanted.bind(), Ok)).collect::<Result<_, _>>()?;
    inherited.close_unclaimed(&sockets.iter().map(name).collect());
    Ok(sockets)
}

pub fn confirm(folder: &Path) {
    // If this fails, the old process goes on beside this one and says so.
    let _ = fs::remove_file(receipt_path(folder));
}

/// The old process's side. Blocks. On failure nothing has changed.
pub fn hand_over(folder: &Path, sockets: &[Socket]) -> Result<(), Failure> {
    let nobody = || Failure("no new process took them; start `tokenward serve --upgrade` first".to_owned());
    let (path, receipt, mut fds) = (socket_path(folder)?, receipt_path(folder), Fds::new());
    sockets.iter().for_each(|socket| fds.add(name(socket), socket.fd));
    fs::write(&receipt, "").map_err(|_| nobody())?;
    let (is_sent, sent_at) = (fds.send_to_sock(path.as_str()).is_ok(), Instant::now());
    while is_sent && receipt.exists() && sent_at.elapsed() < WAIT_FOR_NEW {
        std::thread::sleep(Duration::from_millis(20));
    }
    if fs::remove_file(&receipt).is_ok() || !is_sent { Err(nobody()) } else { Ok(()) }
}

fn label(wanted: ListenerSetting) -> String {
    format!("{}|{}|", wanted.table, wanted.address)
}

fn name(socket: &Socket) -> String {
    format!("{}{}", label(socket.wanted), socket.address)
}

/// In `data_dir`, because Pingora makes the socket writable by all.
fn socket_path(folder: &Path) -> Result<String, Failure> {
    let path = folder.join("upgrade.sock").into_os_string().into_string().ok().filter(|path| path.len() <= MAX_PATH);
    path.ok_or_else(|| Failure::new("the path of server.data_dir does not fit a Unix socket", "use a shorter one"))
}

fn receipt_path(folder: &Path) -> PathBuf {
    folder.join("upgrade.pending")
}
