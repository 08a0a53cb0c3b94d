//! Notices that files with secrets have been replaced.
//!
//! It looks at them by their paths each second. That follows a swapped link, as Kubernetes makes,
//! and works on any file system, whereas the system's notifications need care for both.

use std::collections::BTreeMap;
use std::fs::{self, Metadata};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use crate::config::toml_file::Snapshot;
use crate::input::Content;

pub(super) struct KeyFiles(BTreeMap<PathBuf, KeyFile>);

struct KeyFile {
    /// The file whose bytes are in force.
    in_force: Option<Stamp>,
    last_seen: Option<Stamp>,
}

#[derive(Clone, Copy, PartialEq)]
struct Stamp {
    inode: u64,
    size: u64,
    modified: Option<SystemTime>,
}

/// A file that no longer has the bytes that are in force.
#[derive(Clone, PartialEq)]
pub(super) struct Replaced {
    pub(super) path: PathBuf,
    /// Its bytes, or why they will not do.
    pub(super) bytes: Result<Vec<u8>, String>,
}

impl KeyFiles {
    /// A pipe is left out, since it can be read only once.
    pub(super) fn of(files: &Snapshot) -> Self {
        let watch = |(path, file): (PathBuf, Metadata)| {
            let stamp = Some(Stamp::of(&file)?);
            Some((
                path,
                KeyFile {
                    in_force: stamp,
                    last_seen: stamp,
                },
            ))
        };
        Self(files.secret_files().into_iter().filter_map(watch).collect())
    }

    /// The files that differ from those `in_force`. `None` while one is being written.
    pub(super) fn look(&mut self, in_force: &Snapshot) -> Option<Vec<Replaced>> {
        let (mut replaced, mut is_at_rest) = (Vec::new(), true);
        for (path, file) in &mut self.0 {
            let stamp = Stamp::at(path);
            if stamp == file.in_force && stamp == file.last_seen {
                continue;
            }
            let old = in_force.secret(path).unwrap_or_default();
            let new = stamp.map(|_| Content::Key.read_file(path));
            if std::mem::replace(&mut file.last_seen, stamp) != stamp || Stamp::at(path) != stamp {
                is_at_rest = false;
                continue;
            }
            let is_in_place =
                stamp.map(|stamp| stamp.inode) == file.in_force.map(|stamp| stamp.inode);
            let bytes = match new {
                Some(Ok(new)) if new == old => {
                    file.in_force = stamp;
                    continue;
                }
                Some(Ok(new)) if is_in_place && seems_cut(&new, &old) => Err(
                    "it has become shorter, and may be half-written; if it is whole, reload"
                        .to_owned(),
                ),
                Some(new) => new.map_err(|error| error.to_string()),
                None => Err("there is no such file".to_owned()),
            };
            replaced.push(Replaced {
                path: path.clone(),
                bytes,
            });
        }
        is_at_rest.then_some(replaced)
    }
}

/// Half of a shared secret is a valid secret too, and one that is easier to guess.
fn seems_cut(new: &[u8], old: &[u8]) -> bool {
    !new.ends_with(b"\n") && new.len() < old.trim_ascii_end().len()
}

impl Stamp {
    fn at(path: &Path) -> Option<Self> {
        Self::of(&fs::metadata(path).ok()?)
    }

    fn of(file: &Metadata) -> Option<Self> {
        #[cfg(unix)]
        let inode = std::os::unix::fs::MetadataExt::ino(file);
        #[cfg(not(unix))]
        let inode = 0;
        file.is_file().then(|| Self {
            inode,
            size: file.len(),
            modified: file.modified().ok(),
        })
    }
}
