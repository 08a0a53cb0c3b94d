//! Reads a PostgreSQL URL as libpq does. Whatever libpq would check is either checked or refused by
//! name.

mod parameters;
#[cfg(feature = "postgres-tls")]
mod relay;
mod tls;
#[cfg(feature = "postgres-tls")]
mod verifier;

use std::net::IpAddr;

use sqlx::postgres::{PgConnectOptions, PgPoolOptions};
use sqlx::{Connection, Executor, PgConnection, Row};
use tracing::{Dispatch, Level, dispatcher};

use crate::inbox::{Error, ErrorKind};
use parameters::Parameters;

/// Each value of `target_session_attrs`, and a query for whether a server is of that kind. With one
/// host, a preference rules nothing out.
const SESSION_KINDS: [(&str, Option<&str>); 6] = [
    ("any", None),
    ("prefer-standby", None),
    (
        "read-write",
        Some("SELECT current_setting('transaction_read_only') = 'off'"),
    ),
    (
        "read-only",
        Some("SELECT current_setting('transaction_read_only') = 'on'"),
    ),
    ("primary", Some("SELECT NOT pg_is_in_recovery()")),
    ("standby", Some("SELECT pg_is_in_recovery()")),
];

/// A server, and how to connect to it.
pub(super) struct Server {
    options: PgConnectOptions,
    /// A query that must be true on every connection.
    session_test: Option<&'static str>,
    /// Set if the URL asks more of TLS than sqlx can do.
    #[cfg(feature = "postgres-tls")]
    route: Option<relay::Route>,
}

/// Reads the URL, the `PG*` variables and the files that they name. It connects to nothing.
pub(super) fn parse(url: &str) -> Result<Server, Error> {
    let parameters = Parameters::read(url)?;
    // PgBouncer refuses this start-up parameter, and the inbox reads no floats.
    let options = driver_options(parameters.url_for_driver())?.extra_float_digits(None);
    if options.get_host().contains(',') {
        return Err(Error::config(
            "the PostgreSQL URL lists several hosts, and only one is supported",
        ));
    }
    let is_socket = options.get_socket().is_some() || options.get_host().starts_with('/');
    let address = parameters
        .get("hostaddr")
        .map(|setting| match setting.value.parse::<IpAddr>() {
            Ok(_) if is_socket => Err(setting.error("needs a host's name beside it")),
            parsed => parsed.map_err(|_| setting.error("is not one IP address")),
        });
    #[cfg_attr(not(feature = "postgres-tls"), expect(unused_variables))]
    let address = address.transpose()?;
    let session_test = parameters
        .choice("target_session_attrs", &SESSION_KINDS)?
        .flatten();

    let tls = tls::Tls::read(&parameters, is_socket)?;
    match &tls.beyond_driver {
        #[cfg(feature = "postgres-tls")]
        Some(_) => Ok(Server {
            route: Some(relay::Route::new(&options, address, tls)?),
            options,
            session_test,
        }),
        #[cfg(not(feature = "postgres-tls"))]
        Some(setting) => Err(setting.error("needs the `postgres-tls` feature of tower-webhook")),
        None => Ok(Server {
            options: tls.apply_to(options)?,
            session_test,
            #[cfg(feature = "postgres-tls")]
            route: None,
        }),
    }
}

/// Connects once, and returns the options for pools of such connections. Keep the pool's
/// `after_connect`.
pub(super) async fn open(url: &str) -> Result<(PgConnectOptions, PgPoolOptions), Error> {
    let server = parse(url)?;
    #[cfg(feature = "postgres-tls")]
    let (options, relay) = match server.route {
        Some(route) => route
            .start(server.options)
            .await
            .map(|(options, relay)| (options, Some(relay)))?,
        None => (server.options, None),
    };
    #[cfg(not(feature = "postgres-tls"))]
    let options = server.options;

    // A pool would retry in silence and then report only that it timed out.
    let session_test = server.session_test;
    let probe = async {
        let mut conn = PgConnection::connect_with(&options).await?;
        check_session(&mut conn, session_test).await?;
        conn.close().await
    };
    probe.await.map_err(cannot_connect)?;
    let pool = PgPoolOptions::new().after_connect(move |conn, _| {
        // The relay runs for as long as a pool has this closure.
        #[cfg(feature = "postgres-tls")]
        let _relay = &relay;
        Box::pin(check_session(conn, session_test))
    });
    Ok((options, pool))
}

fn driver_options(url: &str) -> Result<PgConnectOptions, Error> {
    // sqlx logs a malformed line of the password file whole.
    let is_logged = tracing::enabled!(target: "sqlx_postgres::options::pgpass", Level::WARN);
    let parsed = if is_logged {
        dispatcher::with_default(&Dispatch::none(), || url.parse())
    } else {
        url.parse()
    };
    // The parser's message can quote a piece of the URL, which may be the password.
    parsed.map_err(|_| Error::config("the PostgreSQL URL is not valid"))
}

async fn check_session(conn: &mut PgConnection, test: Option<&'static str>) -> sqlx::Result<()> {
    match test {
        Some(test)
            if !conn
                .fetch_one(sqlx::raw_sql(test))
                .await?
                .try_get::<bool, _>(0)? =>
        {
            Err(sqlx::Error::Configuration(
                "the server is not of the kind that `target_session_attrs` asks for".into(),
            ))
        }
        _ => Ok(()),
    }
}

fn cannot_connect(error: sqlx::Error) -> Error {
    let cause = match &error {
        sqlx::Error::Database(error) => error.message().to_owned(),
        // This message would quote a character of the password.
        sqlx::Error::Configuration(error) if error.to_string().contains("saslprep password") => {
            "the password has a character that SCRAM does not allow".to_owned()
        }
        other => other.to_string(),
    };
    Error::new(
        ErrorKind::Database,
        format!("cannot connect to PostgreSQL: {cause}"),
    )
}
