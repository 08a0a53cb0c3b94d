//! The inbox's URL, checked as far as that can be done without connecting.

use std::fs;
use std::io::Read;
use std::path::{Path, PathBuf};

use percent_encoding::{AsciiSet, CONTROLS, percent_encode};
use sqlx::sqlite::SqliteConnectOptions;
use tower_webhook::inbox::{Dialect, InboxBuilder};

use super::schema::Root;
use super::secrets;
use super::toml_file::File;
use crate::failure::{Blame, Result};

const SQLITE_HEADER: &[u8] = b"SQLite format 3\0";

/// The URL, and what to blame if it cannot be used.
pub(super) fn read(file: &File, root: &Root) -> Result<(String, String)> {
    let secret = || {
        secrets::text(
            file,
            "inbox",
            root.inbox_env.as_ref(),
            root.inbox_file.as_ref(),
        )
    };
    let named = match (&root.inbox_env, &root.inbox_file) {
        (_, Some(path)) => Some(file.at("inbox_file", path)),
        (name, None) => name.as_ref().map(|name| file.at("inbox_env", name)),
    };
    let (url, location) = match (&root.inbox, named) {
        (Some(_), Some(location)) => return Err("give this or inbox, not both").blame(location),
        (None, Some(location)) if root.inbox_env.is_some() => {
            (secret()?.unwrap_or_default(), location)
        }
        (None, Some(location)) => (beside(file, &secret()?.unwrap_or_default()), location),
        (Some(url), None) => (
            beside(file, secrets::plain_url(file, "inbox", url)?),
            file.at("inbox", url),
        ),
        (None, None) => (
            beside(file, "sqlite://webhooks.db"),
            format!("{}: inbox", file.name()),
        ),
    };
    InboxBuilder::check_url(&url).blame(&location)?;
    Ok((url, location))
}

pub(crate) fn of_sqlite_path(path: &Path) -> String {
    const RESERVED: &AsciiSet = &CONTROLS.add(b'%').add(b'?');
    format!(
        "sqlite://{}",
        percent_encode(path.as_os_str().as_encoded_bytes(), RESERVED)
    )
}

/// Started from another folder, `serve` would otherwise begin a second, empty inbox.
fn beside(file: &File, url: &str) -> String {
    match url
        .strip_prefix("sqlite://")
        .or_else(|| url.strip_prefix("sqlite:"))
    {
        Some(path) if Path::new(path).is_relative() && !path.starts_with(':') => {
            of_sqlite_path(&file.resolve("")) + path
        }
        _ => url.to_owned(),
    }
}

/// Checks that a SQLite file could be opened or made.
///
/// Never call this once the inbox is open: closing the file would drop this process's locks on it.
pub(crate) fn check_file(url: &str) -> std::result::Result<(), String> {
    if !matches!(Dialect::from_url(url), Ok(Dialect::Sqlite)) {
        return Ok(());
    }
    // sqlx does not give these options back.
    let (name, query) = url.split_once('?').unwrap_or((url, ""));
    let has = |option: (&str, &str)| {
        form_urlencoded::parse(query.as_bytes()).any(|(a, b)| (&*a, &*b) == option)
    };
    if name.ends_with(":memory:") || has(("mode", "memory")) {
        return Err(
            "it is in memory, so acknowledged events would be lost; name a file".to_owned(),
        );
    }
    if [("mode", "ro"), ("immutable", "true"), ("immutable", "1")]
        .into_iter()
        .any(has)
    {
        return Err("it is read-only".to_owned());
    }
    let options = url
        .parse::<SqliteConnectOptions>()
        .map_err(|error| error.to_string())?;
    let path = Path::new(".").join(options.get_filename());
    if path.exists() {
        check_existing(&path)?;
    }
    // SQLite keeps its log beside the file.
    let folder = path.parent().map(PathBuf::from).unwrap_or_default();
    tempfile::tempfile_in(&folder)
        .map(drop)
        .map_err(|error| format!("its folder cannot be written to: {}", error.kind()))
}

fn check_existing(path: &Path) -> std::result::Result<(), String> {
    if !path.is_file() {
        return Err("it is not a file".to_owned());
    }
    let mut start = Vec::new();
    let opened = fs::File::options().read(true).write(true).open(path);
    let read = opened.and_then(|file| {
        file.take(SQLITE_HEADER.len() as u64)
            .read_to_end(&mut start)
    });
    match read {
        Err(error) => Err(format!("it cannot be opened: {error}")),
        Ok(1..) if start != SQLITE_HEADER => Err("it is not a SQLite database".to_owned()),
        Ok(_) => Ok(()),
    }
}
