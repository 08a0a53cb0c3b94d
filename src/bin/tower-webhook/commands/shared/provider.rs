//! The flags that name a provider, its keys and options, and a request's headers.

use std::ffi::OsStr;
use std::path::PathBuf;

use clap::builder::{NonEmptyStringValueParser, PossibleValue, TypedValueParser};
use http::{HeaderName, HeaderValue};
use tower_webhook::providers::Preset;

use crate::config::definition::{Definition, Endpoint};
use crate::config::provider_file::ProviderFile;
use crate::config::secrets::{KeyContent, LocatedKey, Secrets};
use crate::failure::{Blame, Failure, Result};
use crate::input::{Content, read, variable};

#[derive(clap::Args)]
#[group(required = true, multiple = true)]
pub(crate) struct ProviderFlags {
    /// The preset; `tower-webhook providers` lists them
    #[arg(long, value_name = "P", value_parser = ProviderName, hide_possible_values = true)]
    provider: Option<String>,
    /// A TOML file that declares a provider for which there is no preset
    #[arg(long, value_name = "FILE")]
    provider_file: Option<PathBuf>,
}

impl ProviderFlags {
    pub(crate) fn definition(&self) -> Result<Definition> {
        let Some(path) = &self.provider_file else {
            return Definition::preset(self.provider.as_deref().unwrap_or_default())
                .blame("--provider");
        };
        let declared =
            ProviderFile::read(path, format_args!("--provider-file {}", path.display()))?;
        self.provider
            .iter()
            .try_for_each(|name| declared.check_name(name))
            .blame("--provider")?;
        Ok(declared.into())
    }
}

/// Takes any name, since a file can declare it, and offers the presets to a shell's completion.
#[derive(Clone)]
struct ProviderName;

impl TypedValueParser for ProviderName {
    type Value = String;

    fn parse_ref(
        &self,
        command: &clap::Command,
        argument: Option<&clap::Arg>,
        value: &OsStr,
    ) -> std::result::Result<String, clap::Error> {
        NonEmptyStringValueParser::new().parse_ref(command, argument, value)
    }

    fn possible_values(&self) -> Option<Box<dyn Iterator<Item = PossibleValue> + '_>> {
        Some(Box::new(
            Preset::all()
                .iter()
                .map(|preset| PossibleValue::new(preset.name())),
        ))
    }
}

#[derive(clap::Args)]
pub(crate) struct Keys {
    /// A file with the secret or key; - is standard input
    #[arg(long, value_name = "FILE")]
    key_file: Vec<PathBuf>,
    /// An environment variable with the secret or key
    #[arg(long, value_name = "NAME")]
    key_env: Vec<String>,
}

#[derive(clap::Args)]
struct UrlSecrets {
    /// A file with the secret that is the last segment of the URL's path, for a provider that has a
    /// key too
    #[arg(long, value_name = "FILE")]
    url_secret_file: Vec<PathBuf>,
    /// An environment variable with that secret
    #[arg(long, value_name = "NAME")]
    url_secret_env: Vec<String>,
}

#[derive(clap::Args)]
pub(crate) struct Options {
    /// A further setting of the preset, such as endpoint-id=ep_1; `providers --json` lists them
    #[arg(long, value_name = "NAME=VALUE", value_parser = option)]
    option: Vec<(String, String)>,
}

fn option(text: &str) -> std::result::Result<(String, String), &'static str> {
    text.split_once('=')
        .map(|(name, value)| (name.to_owned(), value.to_owned()))
        .ok_or("expected NAME=VALUE")
}

impl Options {
    pub(crate) fn is_empty(&self) -> bool {
        self.option.is_empty()
    }

    /// The endpoint that these options and `--url` describe.
    pub(crate) fn endpoint(&self, url: Option<&str>) -> Endpoint {
        Endpoint {
            url: url.map(str::to_owned),
            url_location: "--url".to_owned(),
            options: self.option.clone(),
            options_location: "--option".to_owned(),
            verify_token: None,
        }
    }
}

impl Keys {
    /// The keys that were named. For a provider that has no use for one, none is read.
    pub(crate) fn read(&self, definition: &Definition) -> Result<Vec<LocatedKey>> {
        if definition.scheme().is_none() && definition.url_secret_role().is_none() {
            return Ok(Vec::new());
        }
        named_keys("--key", &self.key_file, &self.key_env)
    }
}

/// The flags of a call that makes a whole receiver or sender.
#[derive(clap::Args)]
pub(crate) struct EndpointFlags {
    #[command(flatten)]
    pub(crate) chosen: ProviderFlags,
    #[command(flatten)]
    keys: Keys,
    #[command(flatten)]
    url_secrets: UrlSecrets,
    #[command(flatten)]
    pub(crate) options: Options,
}

impl EndpointFlags {
    pub(crate) fn secrets(&self, definition: &Definition) -> Result<Secrets> {
        let url = named_keys(
            "--url-secret",
            &self.url_secrets.url_secret_file,
            &self.url_secrets.url_secret_env,
        )?;
        Secrets::new(
            definition.url_secret_role(),
            self.keys.read(definition)?,
            url,
        )
    }

    /// All that a receiver needs. One that fetches its keys can do without them.
    pub(crate) fn receivers_secrets(&self, definition: &Definition) -> Result<Secrets> {
        let secrets = self.secrets(definition)?;
        if secrets.keys.is_empty() && definition.needs_key() {
            return Err(no_key(definition));
        }
        let as_key = "--key-file or --key-env";
        let beside_key = "--url-secret-file or --url-secret-env";
        definition
            .missing_url_secret(&secrets, as_key, beside_key)
            .map_or(Ok(secrets), |lack| Err(Failure::usage(lack)))
    }
}

/// Reads what `{flag}-file` and `{flag}-env` name.
fn named_keys(flag: &str, paths: &[PathBuf], names: &[String]) -> Result<Vec<LocatedKey>> {
    let (file_flag, variable_flag) = (format!("{flag}-file"), format!("{flag}-env"));
    let files = paths.iter().map(|path| {
        let location = format!("{file_flag} {}", path.display());
        Ok(LocatedKey {
            content: KeyContent::of(read(&file_flag, path, Content::Key)?).blame(&location)?,
            location,
        })
    });
    let variables = names.iter().map(|name| {
        Ok(LocatedKey::new(
            &variable(&variable_flag, name)?,
            &format!("{variable_flag} {name}"),
        ))
    });
    files.chain(variables).collect()
}

pub(crate) fn no_key(definition: &Definition) -> Failure {
    Failure::usage(format_args!(
        "{} needs --key-file or --key-env",
        definition.name()
    ))
}

/// The content type of a form, if `body` starts as one does, with `name=`.
pub(crate) fn form_type(body: &[u8]) -> Option<HeaderValue> {
    let name = &body[..body.iter().position(|&byte| byte == b'=')?];
    let is_in_name = |byte: &u8| byte.is_ascii_alphanumeric() || b"_-.%+[]".contains(byte);
    let is_form = name.first().is_some_and(|&first| first != b'[') && name.iter().all(is_in_name);
    is_form.then(|| HeaderValue::from_static("application/x-www-form-urlencoded"))
}

#[derive(clap::Args)]
pub(crate) struct Headers {
    /// A header of the request, as 'name: value'
    #[arg(short = 'H', long, value_name = "HEADER")]
    header: Vec<String>,
}

impl Headers {
    /// Not done by clap, whose errors would quote a signature or a token.
    pub(crate) fn parse(&self) -> Result<Vec<(HeaderName, HeaderValue)>> {
        let parse = |(index, line): (usize, &String)| {
            let header = line
                .split_once(':')
                .and_then(|(name, value)| name.trim().parse().ok().zip(value.trim().parse().ok()));
            header
                .ok_or("it must be 'name: value'")
                .blame(format_args!("-H number {}", index + 1))
        };
        self.header.iter().enumerate().map(parse).collect()
    }
}
