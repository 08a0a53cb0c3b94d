//! `keygen`: makes keys for local testing.

use std::fs::{self, OpenOptions};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use tower_webhook::providers::UrlSecretRole;
use tower_webhook::signature::KeyKind;
use tower_webhook::testing::SigningKey;

use super::shared::provider::ProviderFlags;
use crate::config::secrets;
use crate::failure::{Blame, Result};
use crate::output;

/// Makes a key for local testing, written as the provider writes its own
///
/// A shared secret, or the URL secret of a provider that has no other, goes into secret.key. A key
/// pair goes into private.pem, for `send`, and public.pem (public.key where the provider does not
/// use PEM), for the receiver. No file is ever overwritten.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  tower-webhook keygen --provider afriex-sandbox --out keys")]
pub(crate) struct Keygen {
    #[command(flatten)]
    chosen: ProviderFlags,
    /// The kind of key pair [default: what the provider uses]
    #[arg(long)]
    algorithm: Option<Algorithm>,
    /// The folder for the files; it is made if need be
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
}

#[derive(clap::ValueEnum, Clone, Copy)]
enum Algorithm {
    Rsa,
    P256,
    P384,
    P521,
    Ed25519,
}

#[derive(Clone, Copy)]
enum Readers {
    Owner = 0o600,
    Anyone = 0o644,
}

impl Keygen {
    pub(crate) fn run(self) -> Result {
        let definition = self.chosen.definition()?;
        if definition.url_secret_role() == Some(UrlSecretRole::Key) {
            return self.write(vec![(
                "secret.key",
                &secrets::new_url_secret()?,
                Readers::Owner,
            )]);
        }
        let scheme = definition
            .scheme()
            .ok_or("it signs nothing, so it needs no key")
            .blame(definition.name())?;
        let kind = self.algorithm.map(|algorithm| match algorithm {
            Algorithm::Rsa => KeyKind::Rsa,
            Algorithm::P256 => KeyKind::P256,
            Algorithm::P384 => KeyKind::P384,
            Algorithm::P521 => KeyKind::P521,
            Algorithm::Ed25519 => KeyKind::Ed25519,
        });
        let key = match kind {
            Some(kind) => SigningKey::generate_kind(&scheme, kind).blame("--algorithm")?,
            None => definition.generate_key(&scheme).blame(definition.name())?,
        };
        let public = if key.verifying_key().starts_with("-----") {
            "public.pem"
        } else {
            "public.key"
        };
        let files = match key.kind() {
            None => vec![("secret.key", key.expose_secret(), Readers::Owner)],
            Some(_) => vec![
                ("private.pem", key.expose_secret(), Readers::Owner),
                (public, key.verifying_key(), Readers::Anyone),
            ],
        };
        self.write(files)
    }

    fn write(&self, files: Vec<(&str, &str, Readers)>) -> Result {
        let files: Vec<_> = files
            .into_iter()
            .map(|(name, text, readers)| (self.out.join(name), text, readers))
            .collect();

        // All are checked first, so that a refusal leaves no half of a pair.
        if let Some((taken, ..)) = files
            .iter()
            .find(|(path, ..)| path.symlink_metadata().is_ok())
        {
            return Err("it exists already, and is never overwritten").blame(taken.display());
        }
        fs::create_dir_all(&self.out).blame(format_args!("--out {}", self.out.display()))?;
        for (path, text, readers) in &files {
            create(path, text, *readers).blame(path.display())?;
        }
        files
            .iter()
            .try_for_each(|(path, ..)| output::line(path.display()))
    }
}

#[cfg_attr(not(unix), expect(unused_variables))]
fn create(path: &Path, text: &str, readers: Readers) -> io::Result<()> {
    let mut options = OpenOptions::new();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, readers as u32);
    writeln!(
        options.write(true).create_new(true).open(path)?,
        "{}",
        text.trim_end()
    )
}
