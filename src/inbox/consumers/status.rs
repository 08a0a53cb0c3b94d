//! Which consumers there are, and whether anybody runs them.

use std::time::Duration;

use jiff::Timestamp;

use crate::inbox::store::{Consumer, Db, Purpose, rows, statements};
use crate::inbox::{Error, ErrorKind};
use crate::util::Escaped;

statements! {
    pub(super) fn consumers(now: Timestamp) -> ConsumerRow;
    fn find_consumer(consumer: &Consumer) -> ();
    pub(crate) fn note_seen(now: Timestamp, consumers: &[Consumer]) -> ();
}

rows! {
    #[derive(Debug, Clone)]
    pub(super) struct ConsumerRow {
        name: Consumer,
        seen_at: Option<Timestamp>,
        circuit_open_since: Option<Timestamp>,
        absence: Duration,
    }
}

/// Leaves a wide margin: workers send a heartbeat every 15 s, but less often when the backlog is
/// very large.
pub(crate) const ABSENT_AFTER: Duration = Duration::from_mins(5);

/// Fails for an unknown name, so that a typo is not mistaken for a consumer with no jobs.
pub(crate) async fn check_exists(db: &Db, consumer: &Consumer) -> Result<(), Error> {
    let problem = match consumer.name() {
        _ if !db.read(find_consumer(consumer)).await?.is_empty() => return Ok(()),
        Some(name) => format!("there is no consumer named {}", Escaped(name)),
        None => "this inbox has no default consumer; name one".to_owned(),
    };
    Err(Error::new(ErrorKind::NotFound, problem))
}

/// Like [`check_exists`], except that the default consumer may be missing for as long as there is
/// no other.
pub(crate) async fn check_is_meant(db: &Db, consumer: &Consumer) -> Result<(), Error> {
    let has_none = consumer.name().is_none() && db.run(Purpose::Read, consumers).await?.is_empty();
    if has_none {
        Ok(())
    } else {
        check_exists(db, consumer).await
    }
}

pub(crate) async fn warn_of_absent(db: &Db) -> Result<(), Error> {
    for ConsumerRow { name, absence, .. } in db.run(Purpose::Read, consumers).await? {
        if absence > ABSENT_AFTER {
            let consumer = Escaped(name.as_str());
            tracing::warn!(%consumer, ?absence, "nobody runs this consumer, so its jobs pile up; start it or remove it");
        }
    }
    Ok(())
}
