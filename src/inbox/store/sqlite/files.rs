//! Notices that a database's files are gone. SQLite would go on committing to ones that have been deleted.

use std::io;
use std::path::{Path, PathBuf};

/// The files as they were when the inbox was opened.
pub(crate) struct Files {
    main: PathBuf,
    main_inode: u64,
    log: PathBuf,
    /// `None` outside WAL mode.
    log_inode: Option<u64>,
}

impl Files {
    /// `None` for a database in memory.
    pub(super) fn at(path: &Path) -> Option<Self> {
        let main = path.canonicalize().ok()?;
        let mut log = main.clone();
        log.as_mut_os_string().push("-wal");
        Some(Self { main_inode: inode(&main)?, log_inode: inode(&log), main, log })
    }

    /// SQLite itself removes the log when the last connection closes, so a new connection may bring a new log.
    pub(super) fn check(&mut self, may_have_reconnected: bool) -> io::Result<()> {
        let gone = |path: &Path| Err(io::Error::other(format!("{} was deleted or replaced", path.display())));
        if inode(&self.main) != Some(self.main_inode) {
            return gone(&self.main);
        }
        match (self.log_inode, inode(&self.log)) {
            (Some(_), None) => return gone(&self.log),
            (Some(known), Some(found)) if known != found && !may_have_reconnected => return gone(&self.log),
            (_, found) => self.log_inode = found,
        }
        Ok(())
    }
}

fn inode(path: &Path) -> Option<u64> {
    #[cfg(unix)]
    let number = |metadata| std::os::unix::fs::MetadataExt::ino(&metadata);
    #[cfg(not(unix))]
    let number = |_| 0;
    path.metadata().ok().map(number)
}
