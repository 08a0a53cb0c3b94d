use std::io::{BufRead, BufReader, Write};
use std::path::PathBuf;
use std::process::{Child, ChildStderr, ChildStdout, Command, Stdio};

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
        assert!(self.code == code && (self.out.contains(words) || self.err.contains(words)), "{words:?} in {self:#?}");
        self
    }

    #[track_caller]
    pub(crate) fn json(self) -> Vec<Value> {
        self.out.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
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

    /// `words` are split at spaces.
    pub(crate) fn command(&self, words: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_tower-webhook"));
        command.args(words.split_whitespace()).current_dir(self.0.path());
        command.env_remove("DATABASE_URL").env_remove("AFRIEX_API_KEY").env_remove("RUST_LOG");
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    }

    pub(crate) fn run(&self, words: &str) -> Ran {
        finish(&mut self.command(words), "")
    }

    pub(crate) fn listen(&self, words: &str) -> Listener {
        let mut child = self.command(&format!("listen --bind 127.0.0.1:0 {words}")).spawn().unwrap();
        let (out, mut err) =
            (BufReader::new(child.stdout.take().unwrap()), BufReader::new(child.stderr.take().unwrap()));
        let first = next_line(&mut err);
        let url = first.strip_prefix("listening on ").unwrap_or_else(|| panic!("{first}")).to_owned();
        Listener { child, out: Some(out), err, url }
    }
}

pub(crate) fn finish(command: &mut Command, input: &str) -> Ran {
    let mut child = command.spawn().unwrap();
    let _ = child.stdin.take().unwrap().write_all(input.as_bytes());
    let output = child.wait_with_output().unwrap();
    let [out, err] = [output.stdout, output.stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
    Ran { code: output.status.code().unwrap(), out, err }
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
    pub(crate) fn line(&mut self) -> String {
        next_line(self.out.as_mut().unwrap())
    }

    pub(crate) fn log_line(&mut self) -> String {
        next_line(&mut self.err)
    }

    pub(crate) fn signal(&self, name: &str) {
        let kill = format!("kill -s {name} {}", self.child.id());
        assert!(Command::new("sh").args(["-c", &kill]).status().unwrap().success());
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
