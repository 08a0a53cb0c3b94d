//! Verifies a PostgreSQL server's certificate against the URL's roots and no others.

use std::sync::Arc;
use std::time::SystemTime;

use sqlx::postgres::PgSslMode;
use tokio_rustls::rustls::client::danger::{
    HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier,
};
use tokio_rustls::rustls::client::{WebPkiServerVerifier, verify_server_name};
use tokio_rustls::rustls::crypto::{self, CryptoProvider};
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{
    CertificateDer, CertificateRevocationListDer, PrivateKeyDer, ServerName, UnixTime,
};
use tokio_rustls::rustls::server::ParsedCertificate;
use tokio_rustls::rustls::{
    self, CertificateError, ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme,
    version,
};
use x509_cert::Certificate;
use x509_cert::der::Decode;

use super::parameters::Setting;
use super::tls::{Roots, Tls, read_pem};
use crate::inbox::Error;

/// Reads the files. libpq does so for each connection, so that a new list or certificate needs no
/// restart.
pub(super) fn client_config(tls: &Tls) -> Result<ClientConfig, Error> {
    let provider = Arc::new(crypto::aws_lc_rs::default_provider());
    let verifier = Verifier {
        trust: tls
            .roots
            .as_ref()
            .map(|roots| Trust::read(roots, revocation_lists(tls)?, &provider))
            .transpose()?,
        checks_name: matches!(tls.mode, PgSslMode::VerifyFull),
        provider: provider.clone(),
    };
    let versions = [
        tls.allows_1_3.then_some(&version::TLS13),
        tls.allows_1_2.then_some(&version::TLS12),
    ];
    let builder = ClientConfig::builder_with_provider(provider)
        .with_protocol_versions(&versions.into_iter().flatten().collect::<Vec<_>>())
        .map_err(Error::config)?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(verifier));
    let mut config = match &tls.identity {
        Some((certificate, key)) => builder
            .with_client_auth_cert(
                read_all(certificate)?,
                read_all::<PrivateKeyDer<'_>>(key)?.remove(0),
            )
            .map_err(|error| {
                key.error(format_args!("cannot be used with its certificate: {error}"))
            })?,
        None => builder.with_no_client_auth(),
    };
    config.enable_sni = tls.sends_name;
    Ok(config)
}

/// The items of one kind in a PEM file, of which there is at least one.
fn read_all<T: PemObject>(file: &Setting) -> Result<Vec<T>, Error> {
    // The parser's message can quote a line of a key.
    let items = T::pem_slice_iter(&read_pem(file)?)
        .collect::<Result<Vec<_>, _>>()
        .ok();
    items
        .filter(|items| !items.is_empty())
        .ok_or_else(|| file.error("is not unencrypted PEM of the right kind"))
}

fn revocation_lists(tls: &Tls) -> Result<Vec<CertificateRevocationListDer<'static>>, Error> {
    let mut lists = tls
        .revocation_file
        .as_ref()
        .map(read_all)
        .transpose()?
        .unwrap_or_default();
    if let Some(folder) = &tls.revocation_folder {
        let unreadable = |error| folder.error(format_args!("cannot be read: {error}"));
        let before = lists.len();
        for entry in std::fs::read_dir(&folder.value).map_err(unreadable)? {
            // `openssl rehash` gives lists the endings r0, r1 and so on.
            let path = entry.map_err(unreadable)?.path().display().to_string();
            if path
                .rsplit_once(".r")
                .is_some_and(|(_, number)| number.parse::<u32>().is_ok())
            {
                lists.extend(read_all(&Setting {
                    value: path,
                    ..folder.clone()
                })?);
            }
        }
        if lists.len() == before {
            return Err(folder.error("holds no revocation list; prepare it with `openssl rehash`"));
        }
    }
    Ok(lists)
}

#[derive(Debug)]
struct Trust {
    chains: Arc<WebPkiServerVerifier>,
    /// Certificates that a server may present as its own. webpki would refuse an authority's in
    /// that place.
    self_signed: Vec<CertificateDer<'static>>,
    intermediates: Vec<CertificateDer<'static>>,
}

impl Trust {
    fn read(
        roots: &Roots,
        revocations: Vec<CertificateRevocationListDer<'static>>,
        provider: &Arc<CryptoProvider>,
    ) -> Result<Self, Error> {
        let (certificates, origin) = match roots {
            Roots::File(file) => (read_all(file)?, &*file.origin),
            Roots::System => (
                rustls_native_certs::load_native_certs().certs,
                "the system's store",
            ),
        };
        // webpki would take any of them as a root. OpenSSL takes only the self-signed, and checks
        // their dates.
        let (mut self_signed, intermediates): (Vec<_>, Vec<_>) =
            certificates.into_iter().partition(is_current_root);
        let mut store = RootCertStore::empty();
        store.add_parsable_certificates(self_signed.iter().cloned());
        if store.is_empty() {
            return Err(Error::config(format!(
                "{origin} holds no self-signed root certificate that is valid today"
            )));
        }
        if !revocations.is_empty() {
            self_signed.clear();
        }
        let chains = WebPkiServerVerifier::builder_with_provider(store.into(), provider.clone())
            .with_crls(revocations)
            .enforce_revocation_expiration()
            .build()
            .map_err(|error| {
                Error::config(format!(
                    "a list of `sslcrl` or `sslcrldir` cannot be used: {error}"
                ))
            })?;
        Ok(Self {
            chains,
            self_signed,
            intermediates,
        })
    }
}

fn is_current_root(der: &CertificateDer<'_>) -> bool {
    Certificate::from_der(der).is_ok_and(|certificate| {
        let content = certificate.tbs_certificate();
        let dates = certificate.tbs_certificate().validity();
        let period = dates.not_before.to_system_time()..=dates.not_after.to_system_time();
        content.issuer() == content.subject() && period.contains(&SystemTime::now())
    })
}

#[derive(Debug)]
struct Verifier {
    /// `None` if the URL asks only for encryption.
    trust: Option<Trust>,
    checks_name: bool,
    provider: Arc<CryptoProvider>,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        if let Some(trust) = self
            .trust
            .as_ref()
            .filter(|trust| !trust.self_signed.contains(leaf))
        {
            let intermediates = [intermediates, &trust.intermediates].concat();
            match trust
                .chains
                .verify_server_cert(leaf, &intermediates, name, ocsp, now)
            {
                // The name is the last thing that it checks.
                Ok(_)
                | Err(rustls::Error::InvalidCertificate(
                    CertificateError::NotValidForNameContext { .. },
                )) => {}
                Err(error) => return Err(error),
            }
        }
        if self.checks_name {
            verify_server_name(&ParsedCertificate::try_from(leaf)?, name)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        crypto::verify_tls12_signature(
            message,
            leaf,
            signature,
            &self.provider.signature_verification_algorithms,
        )
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        crypto::verify_tls13_signature(
            message,
            leaf,
            signature,
            &self.provider.signature_verification_algorithms,
        )
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.provider
            .signature_verification_algorithms
            .supported_schemes()
    }
}
