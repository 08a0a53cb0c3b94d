//! The files that make up a configuration, as they were when it was read.

use std::collections::BTreeMap;
use std::fs::{self, Metadata};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use crate::input::Content;

/// Reads each file once. So a configuration can be built again with a new key, and without an edit that is under way.
///
/// Clones share their files.
#[derive(Clone, Default)]
pub(crate) struct Snapshot(Arc<Mutex<Files>>);

#[derive(Clone, Default)]
struct Files {
    settings: BTreeMap<PathBuf, Vec<u8>>,
    secrets: BTreeMap<PathBuf, Vec<u8>>,
    /// Of each secret's file, from just before it was read.
    metadata: BTreeMap<PathBuf, Metadata>,
}

impl Snapshot {
    pub(super) fn settings(&self, path: &Path) -> io::Result<Vec<u8>> {
        read_once(&mut self.files().settings, path, Content::Settings)
    }

    pub(crate) fn secret(&self, path: &Path) -> io::Result<Vec<u8>> {
        let mut files = self.files();
        if !files.secrets.contains_key(path) {
            files.metadata.insert(path.to_owned(), fs::metadata(path)?);
        }
        read_once(&mut files.secrets, path, Content::Key)
    }

    pub(crate) fn secret_files(&self) -> BTreeMap<PathBuf, Metadata> {
        self.files().metadata.clone()
    }

    /// A copy in which these files have other bytes.
    pub(crate) fn with_secrets(&self, secrets: impl IntoIterator<Item = (PathBuf, Vec<u8>)>) -> Self {
        let mut files = self.files().clone();
        files.secrets.extend(secrets);
        Self(Arc::new(Mutex::new(files)))
    }

    fn files(&self) -> MutexGuard<'_, Files> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn read_once(files: &mut BTreeMap<PathBuf, Vec<u8>>, path: &Path, content: Content) -> io::Result<Vec<u8>> {
    if let Some(bytes) = files.get(path) {
        return Ok(bytes.clone());
    }
    let bytes = content.read_file(path)?;
    files.insert(path.to_owned(), bytes.clone());
    Ok(bytes)
}
