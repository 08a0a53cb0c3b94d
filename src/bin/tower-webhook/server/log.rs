//! The log, as text or as JSON, on standard error.

use std::net::SocketAddr;

use tracing_subscriber::EnvFilter;
use tracing_subscriber::fmt::writer::{BoxMakeWriter, MakeWriter};

use super::spool::ERRORS;
use crate::config::schema::LogFormat;
use crate::failure::Failure;
use crate::output;

const SERVE_FILTER: &str = "warn,tower_webhook=info";
/// `listen` shows each refusal itself, so the layer's own line would be a second one. An upgrade of
/// the tables can take minutes, so its steps are shown.
const TOOL_FILTER: &str = "warn,tower_webhook::layer=off,tower_webhook::inbox::store::migrate=info";

pub(crate) fn start_for_serve(format: LogFormat) {
    start(format, SERVE_FILTER, || &*ERRORS);
}

/// For every other subcommand. One that answers requests must write to [`ERRORS`], in case nobody
/// reads its log.
pub(crate) fn start_for_tool(writer: impl for<'a> MakeWriter<'a> + Send + Sync + 'static) {
    start(LogFormat::Text, TOOL_FILTER, writer);
}

fn start(
    format: LogFormat,
    default_filter: &str,
    writer: impl for<'a> MakeWriter<'a> + Send + Sync + 'static,
) {
    let filter = EnvFilter::try_from_default_env().unwrap_or_else(|_| default_filter.into());
    let log = tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_writer(BoxMakeWriter::new(writer));
    let log = log.log_internal_errors(false);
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
    if matches!(failure, Failure::Usage(_)) {
        Failure::Usage(line)
    } else {
        Failure::Failed(line)
    }
}

fn json_line(level: &str, message: &str) -> String {
    let timestamp = output::time(tower_webhook::Timestamp::now());
    output::json_text(
        &serde_json::json!({"timestamp": timestamp, "level": level, "message": message}),
    )
}
