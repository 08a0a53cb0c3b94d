//! libpq's connection parameters, from the URL or else from the environment.

use std::collections::HashMap;
use std::fmt;

use crate::inbox::Error;
use crate::util::Escaped;

/// What the inbox does with a parameter.
enum Support {
    /// sqlx reads it, and its variable.
    Driver,
    /// This module's callers read it.
    Own,
    /// These values ask for nothing that is lacking. Any other is refused, for this reason.
    Only(&'static [&'static str], &'static str),
    /// It does not bear on which server is reached or how that is verified.
    Ignored,
}

use Support::{Driver, Ignored, Only, Own};

const VERIFY_INSTEAD: &str =
    "the driver cannot enforce it; remove it, and verify the server with sslmode=verify-full";
const NO_SERVICES: Support = Only(
    &[],
    "service files are not read; write the service's settings in the URL",
);
const UNSUPPORTED: Support = Only(&[], "the driver does not support it");

/// The parameters of libpq 18 and of sqlx, each with its environment variable if this module reads
/// one.
const PARAMETERS: &[(&str, Option<&str>, Support)] = &[
    ("application_name", None, Driver),
    ("dbname", None, Driver),
    ("host", None, Driver),
    ("options", None, Driver),
    ("password", None, Driver),
    ("port", None, Driver),
    ("statement-cache-capacity", None, Driver),
    ("user", None, Driver),
    ("hostaddr", Some("PGHOSTADDR"), Own),
    (
        "ssl_max_protocol_version",
        Some("PGSSLMAXPROTOCOLVERSION"),
        Own,
    ),
    (
        "ssl_min_protocol_version",
        Some("PGSSLMINPROTOCOLVERSION"),
        Own,
    ),
    ("sslcert", Some("PGSSLCERT"), Own),
    ("sslcertmode", Some("PGSSLCERTMODE"), Own),
    ("sslcrl", Some("PGSSLCRL"), Own),
    ("sslcrldir", Some("PGSSLCRLDIR"), Own),
    ("sslkey", Some("PGSSLKEY"), Own),
    ("sslmode", Some("PGSSLMODE"), Own),
    ("sslrootcert", Some("PGSSLROOTCERT"), Own),
    ("sslsni", Some("PGSSLSNI"), Own),
    ("target_session_attrs", Some("PGTARGETSESSIONATTRS"), Own),
    (
        "channel_binding",
        Some("PGCHANNELBINDING"),
        Only(&["disable", "prefer"], VERIFY_INSTEAD),
    ),
    (
        "gssencmode",
        Some("PGGSSENCMODE"),
        Only(&["disable", "prefer"], VERIFY_INSTEAD),
    ),
    (
        "min_protocol_version",
        Some("PGMINPROTOCOLVERSION"),
        Only(&["3.0"], "the driver speaks version 3.0"),
    ),
    ("oauth_client_id", None, UNSUPPORTED),
    ("oauth_client_secret", None, UNSUPPORTED),
    ("oauth_issuer", None, UNSUPPORTED),
    ("oauth_scope", None, UNSUPPORTED),
    ("passfile", None, Only(&[], "name the file in PGPASSFILE")),
    (
        "replication",
        None,
        Only(
            &["0", "false", "no", "off"],
            "the inbox needs an ordinary connection",
        ),
    ),
    (
        "require_auth",
        Some("PGREQUIREAUTH"),
        Only(&[], VERIFY_INSTEAD),
    ),
    (
        "requirepeer",
        Some("PGREQUIREPEER"),
        Only(&[], "the driver does not check who owns a socket"),
    ),
    ("scram_client_key", None, UNSUPPORTED),
    ("scram_server_key", None, UNSUPPORTED),
    ("service", Some("PGSERVICE"), NO_SERVICES),
    ("servicefile", None, NO_SERVICES),
    ("sslkeylogfile", None, UNSUPPORTED),
    (
        "sslnegotiation",
        Some("PGSSLNEGOTIATION"),
        Only(
            &["postgres"],
            "the driver asks the server before it starts TLS",
        ),
    ),
    (
        "sslpassword",
        None,
        Only(
            &[],
            "encrypted keys are not read; decrypt the key with `openssl pkey`",
        ),
    ),
    ("client_encoding", None, Ignored),
    ("connect_timeout", None, Ignored),
    ("fallback_application_name", None, Ignored),
    ("gssdelegation", None, Ignored),
    ("gsslib", None, Ignored),
    ("keepalives", None, Ignored),
    ("keepalives_count", None, Ignored),
    ("keepalives_idle", None, Ignored),
    ("keepalives_interval", None, Ignored),
    ("krbsrvname", None, Ignored),
    ("load_balance_hosts", None, Ignored),
    ("max_protocol_version", None, Ignored),
    ("sslcompression", None, Ignored),
    ("tcp_user_timeout", None, Ignored),
];

/// A parameter's value. `Display` says where it came from. No message shows the value, which may be
/// a secret.
#[derive(Clone)]
pub(super) struct Setting {
    pub(super) origin: String,
    pub(super) value: String,
}

impl Setting {
    pub(super) fn error(&self, problem: impl fmt::Display) -> Error {
        Error::config(format!("{self} {problem}"))
    }
}

impl fmt::Display for Setting {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.origin)
    }
}

pub(super) struct Parameters {
    settings: HashMap<&'static str, Setting>,
    url_for_driver: String,
}

impl Parameters {
    /// Fails for a parameter that is unknown, or that asks for what the inbox cannot do.
    pub(super) fn read(url: &str) -> Result<Self, Error> {
        let mut parameters = Self::in_url(url)?;
        for (name, variable, support) in PARAMETERS {
            if let Some(setting) = variable.and_then(from_environment) {
                parameters.settings.entry(name).or_insert(setting);
            }
            if let (Some(setting), Only(harmless, reason)) = (parameters.get(name), support)
                && !harmless.contains(&&*setting.value)
            {
                return Err(setting.error(format_args!("is refused: {reason}")));
            }
        }
        if let Some(old) = from_environment("PGREQUIRESSL").filter(|old| old.value.starts_with('1'))
        {
            parameters.settings.entry("sslmode").or_insert(Setting {
                value: "require".into(),
                ..old
            });
        }
        Ok(parameters)
    }

    fn in_url(url: &str) -> Result<Self, Error> {
        let (base, query) = url.split_once('?').unwrap_or((url, ""));
        // libpq knows no fragments, and sqlx would drop all that follows.
        if base.contains('#') {
            return Err(Error::config(
                "the PostgreSQL URL is not valid: write `#` as %23",
            ));
        }
        let mut settings = HashMap::new();
        let mut for_driver = form_urlencoded::Serializer::new(String::new());
        // An unescaped `?` or `&` in a password turns the rest of it into parameters.
        let mut may_be_password = query.contains('@');
        for (index, (written, value)) in form_urlencoded::parse(query.as_bytes()).enumerate() {
            let (name, value) = usual_spelling(&written, &value);
            let Some((name, _, support)) = PARAMETERS.iter().find(|(known, ..)| *known == name)
            else {
                let which = if may_be_password {
                    (index + 1).to_string()
                } else {
                    format!("`{}`", Escaped(&written))
                };
                return Err(Error::config(format!(
                    "parameter {which} of the PostgreSQL URL is not known"
                )));
            };
            may_be_password |= name.contains("password");
            match support {
                Driver => _ = for_driver.append_pair(&written, value),
                Ignored => {
                    tracing::warn!(%name, "ignoring a parameter of the PostgreSQL URL that only tunes libpq")
                }
                Own | Only(..) if value.is_empty() => {}
                Own | Only(..) => {
                    if *name == "hostaddr" {
                        for_driver.append_pair(name, value);
                    }
                    let origin = format!("`{written}` in the PostgreSQL URL");
                    settings.insert(
                        *name,
                        Setting {
                            origin,
                            value: value.to_owned(),
                        },
                    );
                }
            }
        }
        Ok(Self {
            settings,
            url_for_driver: format!("{base}?{}", for_driver.finish()),
        })
    }

    /// The URL with only the parameters that sqlx is to read. It would log any other with its
    /// value.
    pub(super) fn url_for_driver(&self) -> &str {
        &self.url_for_driver
    }

    pub(super) fn get(&self, name: &str) -> Option<&Setting> {
        self.settings.get(name)
    }

    /// What the parameter's value stands for, if it is set. Fails if the value is none of
    /// `choices`.
    pub(super) fn choice<T: Copy>(
        &self,
        name: &str,
        choices: &[(&str, T)],
    ) -> Result<Option<T>, Error> {
        let Some(setting) = self.get(name) else {
            return Ok(None);
        };
        match choices
            .iter()
            .find(|(word, _)| word.eq_ignore_ascii_case(&setting.value))
        {
            Some((_, meaning)) => Ok(Some(*meaning)),
            None => {
                let words: Vec<_> = choices.iter().map(|(word, _)| *word).collect();
                Err(setting.error(format_args!("must be one of {}", words.join(", "))))
            }
        }
    }
}

/// Translates sqlx's own names, and those that libpq keeps for older URLs.
fn usual_spelling<'a>(name: &'a str, value: &'a str) -> (&'a str, &'a str) {
    match (name, value) {
        ("ssl-mode", _) => ("sslmode", value),
        ("ssl-ca" | "ssl-root-cert", _) => ("sslrootcert", value),
        ("ssl-cert", _) => ("sslcert", value),
        ("ssl-key", _) => ("sslkey", value),
        ("ssl", "true") | ("requiressl", "1") => ("sslmode", "require"),
        ("requiressl", "0") => ("sslmode", "prefer"),
        _ if name.starts_with("options[") && name.ends_with(']') => ("options", value),
        _ => (name, value),
    }
}

fn from_environment(variable: &str) -> Option<Setting> {
    let value = std::env::var_os(variable).filter(|value| !value.is_empty())?;
    Some(Setting {
        origin: format!("the variable {variable}"),
        value: value.to_string_lossy().into_owned(),
    })
}
