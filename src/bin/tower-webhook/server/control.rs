//! The socket on which `serve` is asked to reload and says how that went, which a signal cannot.
//!
//! The client sends one line. The server answers with [`DONE`] or with what went wrong, and closes
//! the connection.

use std::fs::{self, Permissions};
use std::io;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::{mpsc, oneshot};
use tokio::time::{sleep, timeout};

use super::reload::Reply;
use crate::failure::{Blame, Failure, Result};

const REQUEST: &[u8; 7] = b"reload\n";
const DONE: &str = "reloaded";
/// How long the server waits for a client.
const PATIENCE: Duration = Duration::from_secs(2);
const LONGEST_RELOAD: Duration = Duration::from_secs(60);

/// Fails unless all that the files now say is in force.
pub(crate) async fn ask_to_reload(socket: &Path) -> Result {
    let ask = async {
        let (mut stream, mut answer) = (UnixStream::connect(socket).await?, String::new());
        stream.write_all(REQUEST).await?;
        stream.read_to_string(&mut answer).await.map(|_| answer)
    };
    match timeout(LONGEST_RELOAD, ask)
        .await
        .unwrap_or_else(|elapsed| Err(elapsed.into()))
    {
        Ok(answer) if answer == DONE => Ok(()),
        Ok(answer) if answer.is_empty() => {
            Err(Failure::failed("serve stopped before it had reloaded"))
        }
        Ok(answer) => Err(Failure::failed(answer)),
        Err(error) => Err(Failure::failed(format_args!("{}: {error}", flag(socket)))),
    }
}

/// Its file is removed when it is dropped.
pub(crate) struct ControlSocket(PathBuf);

impl ControlSocket {
    /// Passes on each request for a reload, as the place to which its result is to be sent.
    pub(crate) async fn bind(path: &Path, requests: mpsc::Sender<Reply>) -> Result<Self> {
        let is_socket = fs::symlink_metadata(path).is_ok_and(|file| file.file_type().is_socket());
        let is_refused = |error: io::Error| error.kind() == io::ErrorKind::ConnectionRefused;
        // A process that was killed has left its socket behind.
        if is_socket && UnixStream::connect(path).await.is_err_and(is_refused) {
            fs::remove_file(path).blame(flag(path))?;
        }
        let listener = UnixListener::bind(path).blame(flag(path))?;
        let socket = Self(path.to_owned());
        fs::set_permissions(path, Permissions::from_mode(0o600)).blame(flag(path))?;
        tokio::spawn(async move {
            loop {
                match listener.accept().await {
                    Ok((stream, _)) => _ = timeout(LONGEST_RELOAD, answer(stream, &requests)).await,
                    Err(_) => sleep(Duration::from_millis(100)).await,
                }
            }
        });
        Ok(socket)
    }
}

impl Drop for ControlSocket {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}

/// `None` if the client asks for nothing, like a second `serve` that looks whether the socket is in
/// use.
async fn answer(mut stream: UnixStream, requests: &mpsc::Sender<Reply>) -> Option<()> {
    let (mut request, (reply, result)) = ([0; REQUEST.len()], oneshot::channel());
    timeout(PATIENCE, stream.read_exact(&mut request))
        .await
        .ok()?
        .ok()
        .filter(|_| request == *REQUEST)?;
    requests.send(reply).await.ok()?;
    let answer = result.await.ok()?.err().unwrap_or_else(|| DONE.to_owned());
    stream.write_all(answer.as_bytes()).await.ok()
}

fn flag(path: &Path) -> String {
    format!("--control-socket {}", path.display())
}
