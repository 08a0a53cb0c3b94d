//! The flags that name a destination, for `listen` and `inbox forward`.

use std::net::IpAddr;

use tower_webhook::inbox::Destination;

use crate::failure::{Blame, Result, blame_url_or};
use crate::input;

#[derive(clap::Args)]
pub(crate) struct ForwardFlags {
    /// Posts each event to this URL, signed by Standard Webhooks
    #[arg(long, value_name = "URL", requires = "forward_key_env")]
    forward_to: Option<String>,
    /// An environment variable with the whsec_ secret to sign with; repeat it during a rotation
    #[arg(long, value_name = "NAME", requires = "forward_to")]
    forward_key_env: Vec<String>,
    /// Posts a JSON object in which the account and the rest are signed with the body
    #[arg(long, requires = "forward_to")]
    #[arg(value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    forward_envelope: Option<bool>,
}

impl ForwardFlags {
    /// Refuses to let live and test events leave this machine with only an unsigned header between
    /// them, unless asked.
    pub(crate) fn check_for_both_environments(&self) -> Result {
        let url = self
            .forward_to
            .as_ref()
            .and_then(|url| url.parse::<reqwest::Url>().ok());
        let Some(host) = url.as_ref().and_then(reqwest::Url::host_str) else {
            return Ok(());
        };
        let is_loopback = host
            .trim_matches(['[', ']'])
            .parse()
            .is_ok_and(|address: IpAddr| address.is_loopback());
        if self.forward_envelope.is_some()
            || is_loopback
            || host.rsplit('.').next() == Some("localhost")
        {
            return Ok(());
        }
        Err("another host would get live and test events, and only the envelope signs which is which; add \
             --forward-envelope or --forward-envelope=false, or use `serve`, which forwards production alone")
        .blame("--forward-to")
    }

    pub(crate) fn destination(&self) -> Result<Option<Destination>> {
        let (Some(url), [first, others @ ..]) = (&self.forward_to, &self.forward_key_env[..])
        else {
            return Ok(None);
        };
        let key = |name| input::variable("--forward-key-env", name);
        let destination = Destination::new(url, key(first)?);
        let mut destination = blame_url_or(destination, "--forward-to", "--forward-key-env")?;
        for name in others {
            destination = destination
                .also_key(key(name)?)
                .blame("--forward-key-env")?;
        }
        Ok(Some(if self.forward_envelope == Some(true) {
            destination.envelope()
        } else {
            destination
        }))
    }
}
