use std::io::IsTerminal;

use serde_json::{Map, Value, json};
use tower_webhook::delivery::Payload;
use tower_webhook::inbox::{EventId, Filter, Inbox, Record};

use crate::failure::{Failure, Result};
use crate::output::{self, Format};

const LISTED: [&str; 9] =
    ["id", "received_at", "provider", "account", "event", "subject", "state", "origin", "attempts"];
const ALSO_SHOWN: [&str; 5] = ["environment", "key", "due_at", "last_error", "headers"];

fn describe(record: &Record) -> Value {
    let (scope, identity) = (record.scope(), record.identity());
    json!({
        "id": i64::from(record.id()),
        "provider": scope.provider(),
        "environment": scope.environment().as_str(),
        "account": scope.account(),
        "event": identity.event(),
        "subject": identity.subject().map(|subject| subject.id()),
        "state": record.state().as_str(),
        "origin": record.origin().as_str(),
        "attempts": record.attempts(),
        "received_at": format!("{:.3}", record.received_at()),
        "key": record.event_key().map(|key| key.to_string()),
        "due_at": record.due_at().map(|time| format!("{time:.3}")),
        "last_error": record.last_error(),
    })
}

pub(super) async fn list(inbox: &Inbox, filter: Filter, limit: usize, format: Format) -> Result {
    let records = inbox.list(&filter, limit.saturating_add(1)).await.map_err(Failure::failed)?;
    output::objects(&records.iter().take(limit).map(describe).collect::<Vec<_>>(), &LISTED, format)?;
    if records.len() > limit {
        output::note(format_args!("there are more than these {limit}; raise --limit"));
    }
    Ok(())
}

async fn find(inbox: &Inbox, id: EventId) -> Result<(Record, Option<Payload>)> {
    let record = inbox.get(id).await.map_err(Failure::failed)?;
    let record = record.ok_or_else(|| Failure::failed(format_args!("there is no event {id}")))?;
    Ok((record, inbox.payload(id).await.map_err(Failure::failed)?))
}

pub(super) async fn show(inbox: &Inbox, id: EventId, format: Format) -> Result {
    let (record, payload) = find(inbox, id).await?;
    let headers = payload.iter().flat_map(Payload::headers);
    let headers = headers.map(|(name, value)| (name.to_string(), json!(String::from_utf8_lossy(value.as_bytes()))));
    let mut event = describe(&record);
    event["headers"] = headers.collect::<Map<_, _>>().into();
    if format.json {
        event["body"] = Value::Null;
        return output::json(&payload.iter().fold(event, |event, payload| output::with_body(event, payload.body())));
    }
    output::table(LISTED.iter().chain(&ALSO_SHOWN).map(|name| vec![(*name).to_owned(), output::cell(&event[name])]))?;
    output::line("")?;
    payload.map_or_else(|| output::line("(the body was redacted or purged)"), |payload| show_escaped(&payload))
}

pub(super) async fn show_raw(inbox: &Inbox, id: EventId) -> Result {
    let (_, payload) = find(inbox, id).await?;
    let payload =
        payload.ok_or_else(|| Failure::failed(format_args!("the body of event {id} was redacted or purged")))?;
    if std::io::stdout().is_terminal() { show_escaped(&payload) } else { output::bytes(payload.body()) }
}

fn show_escaped(payload: &Payload) -> Result {
    String::from_utf8_lossy(payload.body()).split_terminator('\n').map(output::escaped).try_for_each(output::line)
}
