//! One way to write a statement for both databases.

use std::{borrow::Cow, fmt::Write, time::Duration};

use bytes::Bytes;
use jiff::Timestamp;

use super::Dialect;

/// A statement and its arguments.
///
/// The text is only ever built from literals, so no outside text can become SQL. In it, `?` takes the next
/// argument, and [`WORDS`] in braces stand for what the databases spell differently.
#[derive(Clone, Default)]
pub(in crate::inbox) struct Sql {
    text: String,
    arguments: Vec<Argument>,
}

#[derive(Clone)]
pub(super) enum Argument {
    One(Value),
    /// A table of at least one row, all of one shape.
    Rows(Vec<Vec<Value>>),
}

/// A column's value. Nulls are typed, because PostgreSQL fixes a statement's types when it prepares it.
#[derive(Clone)]
pub(in crate::inbox) enum Value {
    Integer(Option<i64>),
    Text(Option<String>),
    Blob(Option<Bytes>),
}

impl Sql {
    pub(in crate::inbox) fn new(text: &'static str) -> Self {
        Self::default().push(text)
    }

    pub(in crate::inbox) fn push(mut self, text: &'static str) -> Self {
        self.text.push_str(text);
        self.text.push(' ');
        self
    }

    pub(in crate::inbox) fn append(mut self, other: Self) -> Self {
        self.text.push_str(&other.text);
        self.arguments.extend(other.arguments);
        self
    }

    pub(in crate::inbox) fn bind(mut self, value: impl Into<Value>) -> Self {
        self.arguments.push(Argument::One(value.into()));
        self
    }

    /// Binds a whole table to one `?`, as in `WITH v (a, b) AS (?)`. It needs at least one row.
    pub(in crate::inbox) fn bind_rows<const N: usize>(mut self, rows: impl IntoIterator<Item = [Value; N]>) -> Self {
        self.arguments.push(Argument::Rows(rows.into_iter().map(Vec::from).collect()));
        self
    }

    /// Adds a condition with one argument, if there is a value for it.
    pub(in crate::inbox) fn push_if(self, text: &'static str, value: Option<impl Into<Value>>) -> Self {
        match value {
            Some(value) => self.push(text).bind(value),
            None => self,
        }
    }

    pub(super) fn render(self, dialect: Dialect) -> (String, Vec<Argument>) {
        let template = dialect.spell(&self.text);
        debug_assert_eq!(template.matches('?').count(), self.arguments.len(), "{template}");

        let mut text = String::with_capacity(template.len());
        let mut arguments = self.arguments.iter();
        let mut bound = 0;
        let mut placeholder = |text: &mut String| {
            bound += 1;
            let _ = write!(text, "${bound}");
        };
        for piece in template.split('?') {
            text.push_str(piece);
            match (arguments.next(), dialect) {
                (None, _) => {}
                (Some(Argument::One(_)), Dialect::Sqlite) => text.push('?'),
                (Some(Argument::One(_)), Dialect::Postgres) => placeholder(&mut text),
                (Some(Argument::Rows(rows)), Dialect::Sqlite) => {
                    let row = format!("({})", vec!["?"; width(rows)].join(","));
                    text.push_str("VALUES ");
                    text.push_str(&vec![row.as_str(); rows.len()].join(","));
                }
                // An array per column: one prepared statement serves any number of rows.
                (Some(Argument::Rows(rows)), Dialect::Postgres) => {
                    for column in 0..width(rows) {
                        text.push_str(if column == 0 { "SELECT * FROM unnest(" } else { "," });
                        placeholder(&mut text);
                    }
                    text.push(')');
                }
            }
        }
        (text, self.arguments)
    }
}

/// What the databases spell differently: a word, then its meaning in SQLite and in PostgreSQL.
const WORDS: &[(&str, &str, &str)] = &[
    // The database's clock in microseconds, so that replicas need not agree on the time.
    (
        "now",
        "CAST(unixepoch('subsec') * 1000000 AS INTEGER)",
        "CAST(date_part('epoch', statement_timestamp()) * 1000000 AS BIGINT)",
    ),
    ("skip_locked", "", "FOR UPDATE SKIP LOCKED"),
    // The row's id is in the table `chosen`. Unlike a join, an array can only be a look-up by primary key.
    ("is_chosen", "id IN (SELECT chosen_id FROM chosen)", "id = ANY (ARRAY(SELECT chosen_id FROM chosen))"),
    ("body_contains", "instr(body, ?) > 0", "position(? IN body) > 0"),
    ("error_contains", "instr(CAST(last_error AS BLOB), ?) > 0", "position(? IN convert_to(last_error, 'UTF8')) > 0"),
    // No row has the key of row `v`. `ON CONFLICT` alone would wait for a handler that has called `complete_in`.
    ("is_new", "true", "(SELECT 1 FROM webhook_events e WHERE e.event_key = v.event_key) IS NULL"),
    // The rest are for migrations, which an older `sqlite3` than ours may be given.
    ("this_second", "strftime('%s') * 1000000", "CAST(date_part('epoch', statement_timestamp()) * 1000000 AS BIGINT)"),
    ("id", "INTEGER PRIMARY KEY AUTOINCREMENT", "BIGINT GENERATED ALWAYS AS IDENTITY PRIMARY KEY"),
    ("text", "TEXT", "TEXT COLLATE \"C\""),
    ("blob", "BLOB", "BYTEA"),
    ("nonce", "hex(randomblob(16))", "md5(random()::text || clock_timestamp()::text)"),
    ("keyed_table", " WITHOUT ROWID", ""),
    // By default vacuum would come ever more rarely as finished rows pile up.
    ("busy_table", "", " WITH (autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 50000)"),
    // `ANALYZE` would keep copies of some bodies, out of an erasure's reach.
    (
        "no_samples",
        "",
        "ALTER TABLE webhook_events
    ALTER body SET STATISTICS 0, ALTER headers SET STATISTICS 0, ALTER last_error SET STATISTICS 0;\n",
    ),
];

impl Dialect {
    /// Replaces each of the [`WORDS`] that stands in braces.
    pub(in crate::inbox) fn spell(self, template: &str) -> String {
        let meaning = |piece| match (WORDS.iter().copied().find(|&(word, ..)| str::eq(word, piece)), self) {
            (Some((_, meaning, _)), Self::Sqlite) | (Some((_, _, meaning)), Self::Postgres) => meaning,
            (None, _) => piece,
        };
        template.split(['{', '}']).map(meaning).collect()
    }
}

fn width(rows: &[Vec<Value>]) -> usize {
    rows.first().map_or(0, Vec::len)
}

macro_rules! into_value {
    ($($type:ty => $variant:ident($convert:expr),)*) => {$(
        impl From<Option<$type>> for Value {
            fn from(value: Option<$type>) -> Self {
                Self::$variant(value.map($convert))
            }
        }

        impl From<$type> for Value {
            fn from(value: $type) -> Self {
                Some(value).into()
            }
        }
    )*};
}

into_value! {
    i64 => Integer(|number| number),
    u32 => Integer(i64::from),
    usize => Integer(|count| i64::try_from(count).unwrap_or(i64::MAX)),
    Timestamp => Integer(Timestamp::as_microsecond),
    Duration => Integer(|span| span.min(CENTURY).as_micros() as i64),
    &str => Text(str::to_owned),
    String => Text(|text| text),
    Cow<'_, str> => Text(Cow::into_owned),
    Bytes => Blob(|bytes| bytes),
    &[u8] => Blob(Bytes::copy_from_slice),
}

/// Longer spans are cut to this, so that adding one to a clock cannot overflow.
pub(in crate::inbox) const CENTURY: Duration = Duration::from_secs(100 * 365 * 86_400);
