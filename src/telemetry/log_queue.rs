//! The bounded queue between those who log and the one thread that writes, so that a stalled reader stops no request.

use std::fs::File;
use std::io::{self, ErrorKind, Write};
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use prometheus::{IntCounter, IntCounterVec};

/// A pipe keeps a write of this size whole, and during an upgrade two processes share the pipe.
const ATOMIC_WRITE: usize = 4096;
/// A file keeps any write whole.
const FILE_WRITE: usize = 128 << 10;
/// For this long after a write, an access line does not wake the writer, so that under load lines go in batches.
const LINGER: Duration = Duration::from_millis(10);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum LineKind {
    Access,
    Other,
    Audit,
}

impl LineKind {
    /// How many bytes may wait, of all kinds together, before a line of this kind is dropped.
    fn room(self) -> usize {
        match self {
            Self::Access => 2 << 20,
            Self::Other => 4 << 20,
            Self::Audit => 16 << 20,
        }
    }
}

pub struct LogQueue {
    state: Mutex<State>,
    has_lines: Condvar,
    has_written: Condvar,
    dropped: [IntCounter; 3],
}

#[derive(Default)]
struct State {
    waiting: Batch,
    /// Bytes that wait, and those that the writer holds.
    unwritten: usize,
    is_writer_asleep: bool,
}

#[derive(Default)]
struct Batch {
    text: Vec<u8>,
    /// Each line's kind and length.
    lines: Vec<(LineKind, usize)>,
}

impl LogQueue {
    pub fn new(dropped: &IntCounterVec) -> Self {
        Self {
            state: Mutex::default(),
            has_lines: Condvar::new(),
            has_written: Condvar::new(),
            dropped: ["access", "other", "audit"].map(|kind| dropped.with_label_values(&[kind])),
        }
    }

    pub fn start_writer(&'static self) -> io::Result<()> {
        // Not `Stdout`, whose lock and buffer a stalled write would hold.
        let output = File::from(io::stdout().as_fd().try_clone_to_owned()?);
        std::thread::Builder::new().name("log-write".to_owned()).spawn(move || self.keep_writing(&output)).map(drop)
    }

    pub fn push(&self, kind: LineKind, line: &[u8]) {
        let mut state = self.state.lock();
        if state.unwritten + line.len() > kind.room() {
            return self.dropped[kind as usize].inc();
        }
        state.unwritten += line.len();
        state.waiting.text.extend_from_slice(line);
        state.waiting.lines.push((kind, line.len()));
        let wakes = std::mem::take(&mut state.is_writer_asleep) || kind != LineKind::Access;
        drop(state);
        if wakes {
            self.has_lines.notify_one();
        }
    }

    pub fn flush(&self, deadline: Instant) {
        self.has_lines.notify_one();
        self.has_written.wait_while_until(&mut self.state.lock(), |state| state.unwritten > 0, deadline);
    }

    fn keep_writing(&self, output: &File) {
        let most_at_once =
            if output.metadata().is_ok_and(|output| output.is_file()) { FILE_WRITE } else { ATOMIC_WRITE };
        let mut batch = Batch::default();
        loop {
            self.take_next(&mut batch);
            let (mut text, mut lines) = (batch.text.as_slice(), batch.lines.as_slice());
            while !lines.is_empty() {
                let (count, length) = one_write(lines, most_at_once);
                if write_whole(output, &text[..length]).is_err() {
                    lines[..count].iter().for_each(|(kind, _)| self.dropped[*kind as usize].inc());
                }
                (text, lines) = (&text[length..], &lines[count..]);
                self.state.lock().unwritten -= length;
            }
            self.has_written.notify_all();
        }
    }

    /// The two batches take turns, and keep their memory unless a stall has made it large.
    fn take_next(&self, batch: &mut Batch) {
        if batch.text.capacity() > 2 * FILE_WRITE {
            *batch = Batch::default();
        }
        batch.text.clear();
        batch.lines.clear();
        let mut state = self.state.lock();
        if state.waiting.text.len() < FILE_WRITE
            && state.waiting.lines.iter().all(|(kind, _)| *kind == LineKind::Access)
        {
            self.has_lines.wait_for(&mut state, LINGER);
        }
        while state.waiting.lines.is_empty() {
            state.is_writer_asleep = true;
            self.has_lines.wait(&mut state);
        }
        std::mem::swap(&mut state.waiting, batch);
    }
}

/// How many lines and bytes go into the next write: at least one line, however long.
fn one_write(lines: &[(LineKind, usize)], most: usize) -> (usize, usize) {
    let (mut count, mut length) = (0, 0);
    for (_, next) in lines {
        if count > 0 && length + next > most {
            break;
        }
        (count, length) = (count + 1, length + next);
    }
    (count, length)
}

fn write_whole(mut output: &File, mut text: &[u8]) -> io::Result<()> {
    while !text.is_empty() {
        match output.write(text) {
            Ok(0) => return Err(ErrorKind::WriteZero.into()),
            Ok(written) => text = &text[written..],
            // Some supervisors hand over a pipe that does not block.
            Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {
                std::thread::sleep(Duration::from_millis(5));
            }
            Err(error) => return Err(error),
        }
    }
    Ok(())
}
