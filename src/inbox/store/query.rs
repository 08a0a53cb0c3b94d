//! Statements as typed calls.
//!
//! Each statement stands in a `.sql` file after a line `-- name: NAME`, and is sent exactly as it
//! is written. Those in `common/` serve both databases. Arguments are numbered in the order of the
//! call's parameters, where a scope, an identity and a payload count as their columns. A list is
//! passed as its database prefers:
//!
//! | | PostgreSQL | SQLite |
//! |---|---|---|
//! | of values | an array | a JSON array, with hashes in hex |
//! | of rows | an array for each field | a JSON array of objects; if a field is bytes, a second argument holds them all, and the object has `FIELD_at` and `FIELD_length` |

use std::collections::HashMap;
use std::marker::PhantomData;
use std::sync::LazyLock;

use super::Argument;
use crate::inbox::Dialect;

macro_rules! files {
    ($folder:literal) => {
        files!($folder: "admin", "comparisons", "concerns", "consumers", "events", "jobs", "payments", "refusals", "watches")
    };
    ($folder:literal: $($topic:literal),+) => {
        concat!($(include_str!(concat!($folder, "/", $topic, ".sql"))),+)
    };
}

const COMMON: &str = concat!(files!("common"), files!("common": "payment_history"));
const POSTGRES: &str = files!("postgres");
const SQLITE: &str = files!("sqlite");

/// Declares functions that each return the [`Query`] of the statement with their name.
macro_rules! statements {
    ($($(#[$meta:meta])* $vis:vis fn $name:ident($($argument:ident: $type:ty),* $(,)?) -> $row:ty;)+) => {$(
        $(#[$meta])*
        #[allow(clippy::too_many_arguments, reason = "they are the statement's")]
        $vis fn $name($($argument: $type),*) -> crate::inbox::store::Query<$row> {
            #[allow(unused_mut, reason = "a statement may have no arguments")]
            let mut arguments = Vec::new();
            $(crate::inbox::store::Bind::bind($argument, &mut arguments);)*
            crate::inbox::store::Query::new(stringify!($name), arguments)
        }
    )+};
}
pub(crate) use statements;

/// A statement with its arguments, whose rows are read as `R`. Its text is a literal, so no outside
/// text becomes SQL.
#[must_use]
pub(crate) struct Query<R> {
    pub(super) name: &'static str,
    pub(super) arguments: Vec<Argument>,
    row: PhantomData<fn() -> R>,
}

impl Dialect {
    /// The text of the statement with this name.
    pub(super) fn statement(self, name: &'static str) -> &'static str {
        static TEXTS: LazyLock<[HashMap<&str, &str>; 2]> = LazyLock::new(|| {
            [SQLITE, POSTGRES].map(|own| named_blocks(COMMON).chain(named_blocks(own)).collect())
        });
        // The database refuses a bare name, and its error then says which statement is missing.
        TEXTS[usize::from(self == Self::Postgres)]
            .get(name)
            .copied()
            .unwrap_or(name)
    }
}

fn named_blocks(file: &'static str) -> impl Iterator<Item = (&'static str, &'static str)> {
    let blocks = file
        .split("-- name: ")
        .skip(1)
        .filter_map(|block| block.split_once('\n'));
    blocks.map(|(name, text)| {
        (
            name.trim(),
            text.rsplit_once(';')
                .map_or(text, |(statement, _)| statement),
        )
    })
}

impl<R> Query<R> {
    pub(crate) fn new(name: &'static str, arguments: Vec<Argument>) -> Self {
        Self {
            name,
            arguments,
            row: PhantomData,
        }
    }

    /// Whether the statement takes one list and that is empty, so that it need not be sent.
    pub(super) fn is_on_nothing(&self) -> bool {
        let mut lists = self.arguments.iter().filter_map(|argument| match argument {
            Argument::List { values, .. } => Some(values),
            Argument::One(_) => None,
        });
        lists.next().is_some_and(Vec::is_empty) && lists.next().is_none()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_name_stands_twice() {
        for own in [POSTGRES, SQLITE] {
            let mut names: Vec<_> = named_blocks(own)
                .chain(named_blocks(COMMON))
                .map(|(name, _)| name)
                .collect();
            names.sort_unstable();
            assert_eq!(names.windows(2).find(|pair| pair[0] == pair[1]), None);
        }
    }
}
