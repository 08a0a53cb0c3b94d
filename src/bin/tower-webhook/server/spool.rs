//! Writes output on a thread of its own, so that a reader who stops reading stops no request.
//!
//! tracing-appender would not do: it never says that a line was written, which `listen` must know
//! before it acknowledges, and it limits the waiting lines by their number, although one can hold a
//! whole body.

use std::io::{self, Write};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::{Arc, LazyLock, mpsc};
use std::time::Duration;

use tokio::sync::oneshot;

/// How much may wait for a slow reader.
const CAPACITY: usize = 16 << 20;

/// Standard error, for a server's notes and its log.
pub(crate) static ERRORS: LazyLock<Spool> = LazyLock::new(|| Spool::new(io::stderr(), |_| {}));

#[derive(Clone)]
pub(crate) struct Spool {
    lines: mpsc::Sender<QueuedLine>,
    counts: Arc<SpoolCounters>,
}

#[derive(Default)]
struct SpoolCounters {
    waiting_bytes: AtomicUsize,
    dropped_lines: AtomicU64,
}

struct QueuedLine {
    bytes: Vec<u8>,
    written: Option<oneshot::Sender<()>>,
}

impl Spool {
    /// After an error nothing more is written.
    pub(crate) fn new(
        mut stream: impl Write + Send + 'static,
        on_error: impl FnOnce(io::Error) + Send + 'static,
    ) -> Self {
        let (lines, waiting) = mpsc::channel::<QueuedLine>();
        let counts = Arc::<SpoolCounters>::default();
        let spool = Self {
            lines,
            counts: counts.clone(),
        };
        std::thread::spawn(move || {
            for QueuedLine { bytes, written } in waiting {
                counts.waiting_bytes.fetch_sub(bytes.len(), Relaxed);
                // Its delivery has been refused by now, and will come again.
                if written.as_ref().is_some_and(oneshot::Sender::is_closed) {
                    continue;
                }
                if let Err(error) = stream.write_all(&bytes).and_then(|()| stream.flush()) {
                    return on_error(error);
                }
                written.into_iter().for_each(|written| _ = written.send(()));
                if let dropped @ 1.. = counts.dropped_lines.swap(0, Relaxed) {
                    ERRORS.line(format!(
                        "{dropped} lines were left out, because the output was not being read"
                    ));
                }
            }
        });
        spool
    }

    /// Queues a line, or drops and counts it if too much is waiting.
    pub(crate) fn line(&self, text: String) {
        self.push((text + "\n").into_bytes());
    }

    /// Writes a line, and says whether that was done within `patience`.
    pub(crate) async fn line_within(&self, patience: Duration, text: String) -> bool {
        self.write_within(patience, (text + "\n").into_bytes())
            .await
    }

    /// Waits a moment for what is queued to be written.
    pub(crate) async fn drain(&self) {
        self.write_within(Duration::from_secs(1), Vec::new()).await;
    }

    async fn write_within(&self, patience: Duration, bytes: Vec<u8>) -> bool {
        let (written, is_written) = oneshot::channel();
        self.queue(QueuedLine {
            bytes,
            written: Some(written),
        }) && tokio::time::timeout(patience, is_written)
            .await
            .is_ok_and(|written| written.is_ok())
    }

    fn push(&self, bytes: Vec<u8>) {
        if !self.queue(QueuedLine {
            bytes,
            written: None,
        }) {
            self.counts.dropped_lines.fetch_add(1, Relaxed);
        }
    }

    fn queue(&self, line: QueuedLine) -> bool {
        let add = |waiting| (waiting < CAPACITY).then_some(waiting + line.bytes.len());
        self.counts
            .waiting_bytes
            .fetch_update(Relaxed, Relaxed, add)
            .is_ok()
            && self.lines.send(line).is_ok()
    }
}

/// For the log, which writes each line in one call.
impl Write for &Spool {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.push(bytes.to_vec());
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
