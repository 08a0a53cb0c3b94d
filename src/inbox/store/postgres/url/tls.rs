//! What a URL asks of TLS, with libpq's default files.

use std::path::PathBuf;

use sqlx::postgres::{PgConnectOptions, PgSslMode};

use super::parameters::{Parameters, Setting};
use crate::inbox::Error;

const MODES: [(&str, PgSslMode); 6] = [
    ("disable", PgSslMode::Disable),
    ("allow", PgSslMode::Allow),
    ("prefer", PgSslMode::Prefer),
    ("require", PgSslMode::Require),
    ("verify-ca", PgSslMode::VerifyCa),
    ("verify-full", PgSslMode::VerifyFull),
];

/// The versions of TLS, by their minor numbers.
const VERSIONS: [(&str, u8); 4] = [("TLSv1", 0), ("TLSv1.1", 1), ("TLSv1.2", 2), ("TLSv1.3", 3)];

#[derive(Default)]
#[cfg_attr(not(feature = "postgres-tls"), expect(dead_code))]
pub(super) struct Tls {
    pub(super) mode: PgSslMode,
    /// The only authorities to trust, or `None` if the server is not verified.
    pub(super) roots: Option<Roots>,
    pub(super) revocation_file: Option<Setting>,
    pub(super) revocation_folder: Option<Setting>,
    /// The client's certificate and its key.
    pub(super) identity: Option<(Setting, Setting)>,
    pub(super) allows_1_2: bool,
    pub(super) allows_1_3: bool,
    pub(super) sends_name: bool,
    /// A setting that sqlx cannot honour, if there is one.
    pub(super) beyond_driver: Option<Setting>,
}

#[cfg_attr(not(feature = "postgres-tls"), expect(dead_code))]
pub(super) enum Roots {
    File(Setting),
    System,
}

impl Tls {
    pub(super) fn read(parameters: &Parameters, is_socket: bool) -> Result<Self, Error> {
        let named = |name| parameters.get(name).cloned();
        let system = named("sslrootcert").filter(|root| root.value == "system");
        let mode = match (parameters.choice("sslmode", &MODES)?, &system) {
            (None | Some(PgSslMode::VerifyFull), Some(_)) => PgSslMode::VerifyFull,
            (Some(_), Some(system)) => {
                return Err(system.error("is `system`, which needs sslmode=verify-full"));
            }
            (mode, None) => mode.unwrap_or_default(),
        };
        let lowest = parameters
            .choice("ssl_min_protocol_version", &VERSIONS)?
            .unwrap_or(2);
        let highest = parameters
            .choice("ssl_max_protocol_version", &VERSIONS)?
            .unwrap_or(3);
        if let Some(setting) = named("ssl_max_protocol_version").filter(|_| highest < lowest.max(2))
        {
            return Err(
                setting.error("is below TLSv1.2, or below the lowest version that is allowed")
            );
        }
        let sends_name = parameters
            .choice("sslsni", &[("0", false), ("1", true)])?
            .unwrap_or(true);
        let identity = identity(parameters)?;
        // With `allow`, sqlx never turns to TLS. Over a socket, the server never does.
        if is_socket || matches!(mode, PgSslMode::Disable | PgSslMode::Allow) {
            return Ok(Self {
                mode,
                ..Self::default()
            });
        }

        // libpq verifies the server in every mode once it has a root certificate.
        let root_file = named("sslrootcert")
            .or_else(|| default_file("root.crt"))
            .filter(|_| system.is_none());
        let roots = match (&root_file, mode) {
            (Some(file), _) => Some(Roots::File(file.clone())),
            (None, PgSslMode::VerifyFull) => Some(Roots::System),
            // Anyone can have a certificate from a public authority, so that would verify nothing.
            (None, PgSslMode::VerifyCa) => {
                return Err(Error::config("sslmode=verify-ca needs `sslrootcert`"));
            }
            (None, _) => None,
        };
        let revocation_folder = named("sslcrldir");
        let takes_default_list = root_file.is_some() && revocation_folder.is_none();
        let revocation_file =
            named("sslcrl").or_else(|| default_file("root.crl").filter(|_| takes_default_list));
        let revocations = revocation_file
            .clone()
            .or_else(|| revocation_folder.clone());
        if let (Some(setting), None) = (&revocations, &roots) {
            return Err(
                setting.error("needs `sslrootcert`, since without it the server is not verified")
            );
        }
        // sqlx adds a root certificate to the public ones, and has no setting for the rest.
        let beyond_driver = (root_file.or(system).or(revocations))
            .or(named("ssl_min_protocol_version").filter(|_| lowest == 3))
            .or(named("ssl_max_protocol_version").filter(|_| highest == 2))
            .or(named("sslsni").filter(|_| !sends_name));
        Ok(Self {
            mode,
            roots,
            revocation_file,
            revocation_folder,
            identity,
            allows_1_2: lowest <= 2,
            allows_1_3: highest == 3,
            sends_name,
            beyond_driver,
        })
    }

    /// Leaves TLS to sqlx, which is right only if no setting is beyond it.
    pub(super) fn apply_to(&self, options: PgConnectOptions) -> Result<PgConnectOptions, Error> {
        let options = options.ssl_mode(self.mode);
        let Some((certificate, key)) = &self.identity else {
            return Ok(options);
        };
        Ok(options
            .ssl_client_cert_from_pem(read_pem(certificate)?)
            .ssl_client_key_from_pem(read_pem(key)?))
    }
}

fn identity(parameters: &Parameters) -> Result<Option<(Setting, Setting)>, Error> {
    let certificate = parameters.get("sslcert").cloned();
    // The value `require` is missing, since sqlx does not tell whether the server asked for a
    // certificate.
    if parameters.choice("sslcertmode", &[("allow", true), ("disable", false)])? == Some(false) {
        return certificate.map_or(Ok(None), |named| {
            Err(named.error("contradicts sslcertmode=disable"))
        });
    }
    let Some(certificate) = certificate.or_else(|| default_file("postgresql.crt")) else {
        return Ok(None);
    };
    let key = parameters
        .get("sslkey")
        .cloned()
        .or_else(|| default_file("postgresql.key"));
    let key = key.ok_or_else(|| certificate.error("needs `sslkey`"))?;
    Ok(Some((certificate, key)))
}

/// The file of this name in libpq's own folder, if it exists.
fn default_file(name: &str) -> Option<Setting> {
    let folder = if cfg!(windows) {
        PathBuf::from(std::env::var_os("APPDATA")?).join("postgresql")
    } else {
        std::env::home_dir()?.join(".postgresql")
    };
    let path = Some(folder.join(name))
        .filter(|path| path.exists())?
        .display()
        .to_string();
    Some(Setting {
        origin: format!("libpq's default file {path}"),
        value: path,
    })
}

/// Reads the file that a setting names. As in sqlx, the value may also be the PEM itself.
pub(super) fn read_pem(setting: &Setting) -> Result<Vec<u8>, Error> {
    if setting.value.trim_start().starts_with("-----BEGIN") {
        return Ok(setting.value.clone().into_bytes());
    }
    std::fs::read(&setting.value)
        .map_err(|error| setting.error(format_args!("cannot be read: {error}")))
}
