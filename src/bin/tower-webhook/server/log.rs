//! The log, as text or as JSON, on standard error.

use std::net::SocketAddr;

use tracing_subscriber::EnvFilter;

use super::spool::ERRORS;
use crate::config::schema::LogFormat;
use crate::failure::Failure;
use crate::output;

pub(crate) fn start(format: LogFormat) {
    let filter = EnvFilter::try_from_default_env().unwrap_or_else(|_| "warn,tower_webhook=info".into());
    let log = tracing_subscriber::fmt().with_env_filter(filter).with_writer(|| &*ERRORS).log_internal_errors(false);
    match format {
        LogFormat::Text => log.with_ansi(output::has_colour(&std::io::stderr())).init(),
        LogFormat::Json => log.json().flatten_event(true).with_span_list(false).init(),
    }
}

/// Says where a server listens, whatever the log's filter, since a script may be waiting for that.
pub(crate) fn announce(format: LogFormat, what: &str, address: SocketAddr) {
    let message = format!("{what} on http://{address}");
    ERRORS.line(match format {
        LogFormat::Text => message,
        LogFormat::Json => json_line("INFO", &message),
    });
}

/// Keeps a JSON log to JSON, also when the server cannot go on.
pub(crate) fn last_words(format: LogFormat, failure: Failure) -> Failure {
    if format == LogFormat::Text {
        return failure;
    }
    let line = json_line("ERROR", &failure.reason());
    if matches!(failure, Failure::Usage(_)) { Failure::Usage(line) } else { Failure::Failed(line) }
}

fn json_line(level: &str, message: &str) -> String {
    let timestamp = output::time(tower_webhook::Timestamp::now());
    output::json_text(&serde_json::json!({"timestamp": timestamp, "level": level, "message": message}))
}
