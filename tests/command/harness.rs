use std::fs::File;
use std::io::{BufRead, BufReader, Read, Write};
use std::path::PathBuf;
use std::process::{Child, ChildStderr, ChildStdout, Command, Stdio};

use rustix::pty::{self, OpenptFlags};
use serde_json::Value;

/// A folder in which the command runs.
pub(crate) struct Folder(tempfile::TempDir);

#[derive(Debug)]
pub(crate) struct Ran {
    pub(crate) code: i32,
    pub(crate) out: String,
    pub(crate) err: String,
}

impl Ran {
    #[track_caller]
    pub(crate) fn ends(self, code: i32, words: &str) -> Self {
        assert!(
            self.code == code && (self.out.contains(words) || self.err.contains(words)),
            "{words:?} in {self:#?}"
        );
        self
    }

    #[track_caller]
    pub(crate) fn json(self) -> Vec<Value> {
        self.out
            .lines()
            .map(|line| serde_json::from_str(line).unwrap())
            .collect()
    }
}

impl Folder {
    pub(crate) fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    /// With `secret` and `body` files for Transfaar.
    pub(crate) fn with_secret() -> Self {
        let folder = Self::new();
        folder.write("secret", crate::support::SECRET);
        folder.write("body", crate::support::BODY);
        folder
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub(crate) fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        std::fs::write(self.path(name), content).unwrap();
    }

    /// `words` are split at spaces. A `·` stands for a space within one.
    pub(crate) fn command(&self, words: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_tower-webhook"));
        command
            .args(words.split_whitespace().map(|word| word.replace('·', " ")))
            .current_dir(self.0.path());
        command
            .env_remove("DATABASE_URL")
            .env_remove("AFRIEX_API_KEY")
            .env_remove("RUST_LOG");
        command.env_remove("PAYSTACK_SECRET_KEY");
        command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped());
        command
    }

    pub(crate) fn run(&self, words: &str) -> Ran {
        finish(&mut self.command(words), "")
    }

    /// Runs it on a terminal with `inbox.db` in `DATABASE_URL`, types `answer`, and gives what is
    /// shown on standard error until it listens or ends.
    pub(crate) fn on_a_terminal(&self, words: &str, answer: &str) -> String {
        let (mut master, terminal) = terminal();
        let mut command = self.command(words);
        command
            .stdin(terminal.try_clone().unwrap())
            .stderr(terminal);
        let mut child = command
            .env("DATABASE_URL", "sqlite://inbox.db")
            .spawn()
            .unwrap();
        drop(command);

        let (mut shown, mut byte) = (String::new(), [0]);
        master.write_all(answer.as_bytes()).unwrap();
        while !shown.contains("listening on") && master.read_exact(&mut byte).is_ok() {
            shown.push(byte[0].into());
        }
        child.kill().and_then(|()| child.wait()).unwrap();
        shown
    }

    pub(crate) fn listen(&self, words: &str) -> Listener {
        Listener::start(&mut self.command(&format!("listen --bind 127.0.0.1:0 {words}")))
    }
}

/// A new terminal: the side that a person reads and types on, and the program's side.
pub(crate) fn terminal() -> (File, File) {
    let master =
        pty::openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC).unwrap();
    pty::grantpt(&master)
        .and_then(|()| pty::unlockpt(&master))
        .unwrap();
    let name = pty::ptsname(&master, Vec::new())
        .unwrap()
        .into_string()
        .unwrap();
    (
        File::from(master),
        File::options().read(true).write(true).open(name).unwrap(),
    )
}

pub(crate) fn finish(command: &mut Command, input: &str) -> Ran {
    let mut child = command.spawn().unwrap();
    let _ = child.stdin.take().unwrap().write_all(input.as_bytes());
    let output = child.wait_with_output().unwrap();
    let [out, err] =
        [output.stdout, output.stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
    Ran {
        code: output.status.code().unwrap(),
        out,
        err,
    }
}

fn next_line(reader: &mut impl BufRead) -> String {
    reader.lines().next().expect("a line").unwrap()
}

pub(crate) struct Listener {
    child: Child,
    pub(crate) out: Option<BufReader<ChildStdout>>,
    err: BufReader<ChildStderr>,
    pub(crate) url: String,
}

impl Listener {
    pub(crate) fn start(command: &mut Command) -> Self {
        let mut child = command.spawn().unwrap();
        let (out, mut err) = (
            child.stdout.take().map(BufReader::new),
            BufReader::new(child.stderr.take().unwrap()),
        );
        let first = next_line(&mut err);
        let url = first
            .strip_prefix("listening on ")
            .expect(&first)
            .to_owned();
        Self {
            child,
            out,
            err,
            url,
        }
    }

    /// Stops it, and gives the rest of its standard error.
    pub(crate) fn rest_of_log(mut self) -> String {
        self.signal("TERM");
        std::io::read_to_string(&mut self.err).unwrap()
    }

    pub(crate) fn line(&mut self) -> String {
        next_line(self.out.as_mut().unwrap())
    }

    pub(crate) fn log_line(&mut self) -> String {
        next_line(&mut self.err)
    }

    pub(crate) fn signal(&self, name: &str) {
        let kill = format!("kill -s {name} {}", self.child.id());
        assert!(
            Command::new("sh")
                .args(["-c", &kill])
                .status()
                .unwrap()
                .success()
        );
    }

    pub(crate) fn exit_code(&mut self) -> Option<i32> {
        self.child.wait().unwrap().code()
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
