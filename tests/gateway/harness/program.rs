//! Other processes. Each is ended by its id when its handle is dropped.

use std::io::{BufRead, BufReader, Read};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use parking_lot::Mutex;

use super::{PATIENCE, eventually, free_port};

pub fn repository() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

pub fn command(program: impl AsRef<std::ffi::OsStr>, arguments: &[&str]) -> Command {
    let mut command = Command::new(program);
    command.args(arguments);
    command
}

/// The gateway under test. `TESTED_BINARY` names another build than Cargo's, such as an optimised one.
pub fn binary() -> String {
    std::env::var("TESTED_BINARY").unwrap_or_else(|_| env!("CARGO_BIN_EXE_tokenward").to_owned())
}

pub fn tokenward(folder: &Path, arguments: &[&str]) -> Command {
    let mut command = command(binary(), arguments);
    command.current_dir(folder).env_remove("TOKENWARD_ADMIN_TOKEN");
    command
}

/// The gateway on a wall clock that is off by `offset`, such as `+11m`.
pub fn with_clock_offset(offset: &str) -> Command {
    let mut command = with_faketime();
    command.env("FAKETIME", offset);
    command
}

/// The gateway on a wall clock that stands at the UTC time in `file`.
pub fn with_clock_file(file: &Path) -> Command {
    let mut command = with_faketime();
    command.env("FAKETIME_TIMESTAMP_FILE", file).env("FAKETIME_NO_CACHE", "1").env("TZ", "UTC");
    command
}

fn with_faketime() -> Command {
    let folders = std::fs::read_dir("/usr/lib").unwrap().map(|entry| entry.unwrap().path());
    let library = folders.map(|folder| folder.join("faketime/libfaketimeMT.so.1")).find(|path| path.exists());
    let mut command = command(binary(), &[]);
    command.env("LD_PRELOAD", library.expect("`make test` installs libfaketime"));
    command.env("FAKETIME_DONT_FAKE_MONOTONIC", "1");
    command
}

/// A script in `tests/peers`.
pub fn node(script: &str, arguments: &[&str]) -> Command {
    let mut command = Command::new("node");
    command.arg(script).args(arguments).current_dir(repository().join("tests/peers"));
    command
}

pub fn python(script: &str, arguments: &[&str]) -> Command {
    let mut command = Command::new(repository().join("target/venv/bin/python"));
    command.arg(script).args(arguments).current_dir(repository().join("tests/peers"));
    command
}

/// An nginx with one `server` block, and its origin.
pub async fn nginx(folder: &Path, server: &str) -> (Program, String) {
    let (port, config) = (free_port(), folder.join("nginx.conf"));
    let scratch: String =
        ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map(|kind| format!("{kind}_temp_path {kind};")).concat();
    let text = format!(
        "daemon off; master_process off; pid nginx.pid; error_log stderr; events {{}}
        http {{ access_log off; {scratch} server {{ listen 127.0.0.1:{port}; {server} }} }}"
    );
    std::fs::write(&config, text).unwrap();
    let binary = Some(PathBuf::from("/usr/sbin/nginx")).filter(|path| path.exists()).unwrap_or("nginx".into());
    let program = Program::start(command(
        binary,
        &["-e", "stderr", "-p", folder.to_str().unwrap(), "-c", config.to_str().unwrap()],
    ));
    eventually("nginx listens", async || std::net::TcpStream::connect(("127.0.0.1", port)).is_ok()).await;
    (program, format!("http://127.0.0.1:{port}"))
}

#[derive(Debug)]
pub struct Output {
    pub code: Option<i32>,
    /// Standard output and standard error.
    pub text: String,
}

impl Output {
    #[track_caller]
    pub fn ok(self) -> Self {
        assert!(self.code == Some(0), "exit {:?}:\n{}", self.code, self.text);
        self
    }

    #[track_caller]
    pub fn failed(self) -> Self {
        assert!(self.code == Some(1), "exit {:?}:\n{}", self.code, self.text);
        self
    }

    #[track_caller]
    pub fn saying(self, text: &str) -> Self {
        assert!(self.text.contains(text), "{text:?} is not in:\n{}", self.text);
        self
    }

    #[track_caller]
    pub fn json(&self) -> serde_json::Value {
        serde_json::from_str(&self.text).unwrap_or_else(|_| panic!("not JSON:\n{}", self.text))
    }
}

pub async fn run(command: Command) -> Output {
    let mut program = Program::start(command);
    Output { code: program.exit_within(4 * PATIENCE).await.code(), text: program.log() }
}

pub struct Program {
    child: Child,
    log: Arc<Mutex<String>>,
    readers: Vec<JoinHandle<()>>,
}

impl Program {
    pub fn start(mut command: Command) -> Self {
        let spawned = command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn();
        let mut child = spawned.unwrap_or_else(|error| panic!("{command:?}: {error}; `make test` installs the tools"));
        let log = Arc::new(Mutex::new(String::new()));
        let pipes: [Box<dyn Read + Send>; 2] =
            [Box::new(child.stdout.take().unwrap()), Box::new(child.stderr.take().unwrap())];
        let readers = pipes.map(|pipe| {
            let (log, lines) = (log.clone(), BufReader::new(pipe).lines().map_while(Result::ok));
            std::thread::spawn(move || lines.for_each(|line| log.lock().push_str(&(line + "\n"))))
        });
        Self { child, log, readers: readers.into() }
    }

    pub fn log(&self) -> String {
        self.log.lock().clone()
    }

    /// Gives the first line that has `text`.
    pub async fn logs(&self, text: &str) -> String {
        let started = Instant::now();
        loop {
            let log = self.log();
            if let Some(line) = log.lines().find(|line| line.contains(text)) {
                return line.to_owned();
            }
            let has_ended = self.readers.iter().all(JoinHandle::is_finished) && log == self.log();
            assert!(!has_ended && started.elapsed() < PATIENCE, "{text:?} was never logged:\n{log}");
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    }

    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.child.id() as i32), signal).unwrap();
    }

    pub fn kill(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }

    pub fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    pub async fn exit(&mut self) -> ExitStatus {
        self.exit_within(PATIENCE).await
    }

    /// A figure in KiB from the kernel's account of the process, such as `VmRSS` or `VmHWM`.
    pub fn memory(&self, name: &str) -> u64 {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.child.id())).unwrap();
        status.split_once(name).unwrap().1.split_whitespace().nth(1).unwrap().parse().unwrap()
    }

    async fn exit_within(&mut self, patience: Duration) -> ExitStatus {
        let started = Instant::now();
        while self.is_running() || !self.readers.iter().all(JoinHandle::is_finished) {
            assert!(started.elapsed() < patience, "the process does not exit:\n{}", self.log());
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
        self.child.wait().unwrap()
    }
}

impl Drop for Program {
    fn drop(&mut self) {
        self.kill();
        let log = self.log();
        if std::thread::panicking() {
            let tail: Vec<&str> = log.lines().rev().take(25).collect();
            tail.into_iter().rev().for_each(|line| eprintln!("[{}] {line}", self.child.id()));
        } else {
            assert!(!log.contains("panicked at"), "{log}");
        }
    }
}
