//! `providers`: lists the presets.

use serde_json::{Value, json};
use tower_webhook::providers::{Preset, Sample, Setup, UrlSecretRole};
use tower_webhook::testing::{Sender, SigningKey, Story};

use crate::config::mappings;
use crate::failure::{Failure, Result};
use crate::output::{self, Format};

/// Lists the presets
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  tower-webhook providers --json | jq 'select(.name == \"afriex\").events'"
)]
pub(crate) struct Providers {
    /// Only those whose payments are mapped, with their stories for `send --story`
    #[arg(long)]
    payments: bool,
    #[command(flatten)]
    format: Format,
}

impl Providers {
    pub(crate) fn run(self) -> Result {
        let mut keys = Vec::new();
        let presets = Preset::all()
            .iter()
            .copied()
            .filter(|preset| !self.payments || has_payments(*preset));
        let mut presets = presets
            .map(|preset| describe(preset, &mut keys))
            .collect::<Result<Vec<_>>>()?;
        for preset in presets.iter_mut().filter(|_| !self.format.json) {
            preset["payments"] = output::yes_or_nothing(preset["payments"] == true).into();
            for list in ["stories", "payment_options"] {
                preset[list] = output::joined(&preset[list]).into();
            }
        }
        let columns: &[_] = if self.payments {
            &["name", "payment_options", "stories"]
        } else {
            &["name", "payments", "signed", "header", "scheme"]
        };
        output::objects(&presets, columns, self.format)
    }
}

/// A preset whose mapping needs an option fails without it.
fn has_payments(preset: Preset) -> bool {
    !matches!(preset.payments(&Setup::new()), Ok(None))
}

fn describe(preset: Preset, keys: &mut Vec<SigningKey>) -> Result<Value> {
    let sender = example(preset, keys)?;
    let provider = sender.provider();
    let scheme = provider.scheme();
    Ok(json!({
        "name": preset.name(),
        "scheme": scheme.to_string(),
        "header": scheme.signature_header(),
        "signed": scheme.coverage().as_str(),
        "signs_url": scheme.signs_url(),
        "tolerance_seconds": scheme.tolerance().map(|tolerance| tolerance.as_secs()),
        "options": preset.options().collect::<Vec<_>>(),
        "required_options": preset.required_options().collect::<Vec<_>>(),
        "url_secret": preset.url_secret_role().map(|role| if role == UrlSecretRole::Key { "key" } else { "beside_key" }),
        "fetches_keys": preset.fetches_keys(),
        "allowlist": provider.allowlist(),
        "events": preset.samples().iter().map(Sample::name).collect::<Vec<_>>(),
        "payments": has_payments(preset),
        "payment_options": mappings::payment_options(preset).collect::<Vec<_>>(),
        "stories": sender.stories().into_iter().map(Story::as_str).collect::<Vec<_>>(),
    }))
}

/// A sender with made-up settings. Making a key pair can be slow, so those made so far are in
/// `keys` and are reused.
fn example(preset: Preset, keys: &mut Vec<SigningKey>) -> Result<Sender> {
    let setup = Setup::new().public_url(Sender::PUBLIC_URL);
    let setup = preset
        .example_options()
        .fold(setup, |setup, (name, value)| setup.option(name, value));
    let reuse = |key: &SigningKey| {
        let key = SigningKey::parse(&preset.scheme()?, key.expose_secret()).ok()?;
        Sender::from_setup(preset, Some(key), setup.clone()).ok()
    };
    if let Some(sender) = keys.iter().find_map(reuse) {
        return Ok(sender);
    }
    let sender = Sender::new(preset).map_err(Failure::failed)?;
    keys.extend(sender.key().filter(|key| key.kind().is_some()).cloned());
    Ok(sender)
}
