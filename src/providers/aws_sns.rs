//! Amazon SNS: an RSA signature, with SHA-256 or SHA-1, over chosen fields of a JSON body.
//!
//! Any AWS account can have SNS sign a message to your URL, so the option `topic-arn` is required,
//! and a message of another topic is refused before anything is fetched. With the `fetch-keys`
//! feature, `provider` fetches the certificate that `SigningCertURL` names, and only from the SNS
//! host of that topic's region.
//!
//! The publisher's own event is the text in `Message`. `MessageAttributes`, `UnsubscribeURL` and
//! the `x-amz-sns-*` headers are not signed. Raw message delivery has no signature, and is refused
//! with a hint that says so. Bodies can be 2 MiB.
//!
//! A subscription starts once you confirm it. The `SubscriptionConfirmation` reaches the handler
//! like any other event: send a GET to its [`confirmation_url`].
//!
//! An event is deduplicated by its signed content, which holds the `MessageId` that retries keep.
//! Retries last an hour at most and carry the time of publication, so the tolerance is two hours.
//! SNS does not retry after a 4xx, so a message that is refused is lost unless refusals are kept.

use std::time::Duration;

use super::{Preset, Sample, Setup};
use crate::delivery::{Identity, Payload};
#[cfg(feature = "fetch-keys")]
use crate::provider::{KeySource, read_certificate};
use crate::signature::{
    Algorithm, Encoding, HintKind, Key, KeyForm, Locator, Part, Scheme, TimeFormat,
};
use crate::{ConfigError, ConfigErrorKind, Provider};

/// SNS as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new("aws-sns", || scheme(EXAMPLE_TOPIC), build, SAMPLES)
    .with_required_options(&[("topic-arn", EXAMPLE_TOPIC)])
    .fetching_keys();

/// SNS, for the topic with this ARN. Certificates are fetched.
///
/// # Errors
///
/// If `topic_arn` is not the ARN of an SNS topic.
#[cfg(feature = "fetch-keys")]
pub fn provider(topic_arn: &str) -> Result<Provider, ConfigError> {
    let topic_arn = topic_arn.trim();
    let origin = origin(topic_arn).ok_or_else(not_a_topic)?;
    let expected = origin.clone();
    let certificates = KeySource::by_id(
        &origin,
        move |url: &str| certificate_path(url.strip_prefix(expected.as_str())?),
        |reply| read_certificate(reply, is_signer).map(Some),
    )?;
    Provider::with_key_source(PRESET.name(), scheme(topic_arn), certificates).map(describe)
}

/// SNS, for the topic with this ARN, with its signing certificate, which you must replace when AWS
/// does.
///
/// # Errors
///
/// If `certificate` is not a usable RSA certificate or public key, if `topic_arn` is not the ARN of
/// an SNS topic, or if no crypto back end is enabled.
pub fn pinned(certificate: impl Into<Key>, topic_arn: &str) -> Result<Provider, ConfigError> {
    let topic_arn = topic_arn.trim();
    origin(topic_arn).ok_or_else(not_a_topic)?;
    Provider::new(PRESET.name(), scheme(topic_arn), certificate).map(describe)
}

/// The URL to which a GET confirms the subscription, if `payload` is a `SubscriptionConfirmation`.
///
/// It is made from the topic and the token, on the SNS host of the topic's region. `SubscribeURL`
/// is not read.
pub fn confirmation_url(payload: &Payload) -> Option<String> {
    payload
        .text("/Type")
        .filter(|kind| kind == "SubscriptionConfirmation")?;
    let (topic_arn, token) = (payload.text("/TopicArn")?, payload.text("/Token")?);
    let query = form_urlencoded::Serializer::new(String::new())
        .append_pair("Action", "ConfirmSubscription")
        .append_pair("TopicArn", &topic_arn)
        .append_pair("Token", &token)
        .finish();
    Some(format!("{}/?{query}", origin(&topic_arn)?))
}

fn build(setup: &Setup) -> Result<Provider, ConfigError> {
    let topic_arn = setup.need_option("topic-arn")?;
    #[cfg(feature = "fetch-keys")]
    if setup.pinned_key().is_none() {
        return provider(topic_arn);
    }
    pinned(setup.need_key()?, topic_arn)
}

/// A message to an HTTP endpoint has up to 256 KiB, and JSON may write each of its bytes as six.
const BODY_LIMIT: usize = 2 << 20;

fn describe(provider: Provider) -> Provider {
    provider
        .identify(identify)
        .body_limit(BODY_LIMIT)
        .answer_within(Duration::from_secs(15))
        .retry_span(Duration::from_hours(2))
}

/// One order of fields serves all three message types, since each lacks the fields of the others.
/// Only `Message` may hold a line feed, and the last two values are fixed, so no text in a message
/// can pass for another topic.
fn scheme(topic_arn: &str) -> Scheme {
    let line = |name: &str| {
        Part::optional(
            &format!("{name}\n"),
            Locator::field(&format!("/{name}")),
            "\n",
        )
    };
    Scheme::new(Algorithm::RsaSha256, Encoding::Base64, Locator::field("/Signature"))
        .key_form(KeyForm::certificate())
        .also_algorithm(Algorithm::RsaSha1)
        .key_id(Locator::field("/SigningCertURL"))
        .timestamp(Locator::field("/Timestamp"), TimeFormat::Rfc3339, Duration::from_hours(2))
        .message([
            Part::text("Message\n"),
            Part::field("/Message"),
            Part::text("\nMessageId\n"),
            Part::value(Locator::field("/MessageId")),
            Part::text("\n"),
            line("Subject"),
            line("SubscribeURL"),
            Part::text("Timestamp\n"),
            Part::timestamp(),
            Part::text("\n"),
            line("Token"),
            line("TopicArn"),
            line("Type"),
        ])
        .require("/TopicArn", [topic_arn])
        .require("/Type", ["Notification", "SubscriptionConfirmation", "UnsubscribeConfirmation"])
        .known_mistake(
            Some(Locator::header("x-amz-sns-rawdelivery")),
            HintKind::OtherMode,
            "The subscription has raw message delivery on, and SNS then signs nothing: set its attribute \
             RawMessageDelivery to false.",
        )
}

/// The origin of SNS in this topic's region. A region is words and then a number, which keeps out
/// S3's `s3-us-west-2`.
fn origin(topic_arn: &str) -> Option<String> {
    let parts: Vec<_> = topic_arn.split(':').collect();
    let ["arn", partition, "sns", region, account, topic] = parts[..] else {
        return None;
    };
    let domain = match partition {
        "aws" | "aws-us-gov" => "amazonaws.com",
        "aws-cn" => "amazonaws.com.cn",
        _ => return None,
    };
    let is_number = |text: &str| !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
    let is_word =
        |text: &str| !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_lowercase());
    let (words, number) = region.rsplit_once('-')?;
    let is_topic = words.split('-').all(is_word)
        && is_number(number)
        && is_number(account)
        && !topic.is_empty();
    is_topic.then(|| format!("https://sns.{region}.{domain}"))
}

fn not_a_topic() -> ConfigError {
    let message = "the topic's ARN must have the form `arn:aws:sns:{region}:{account}:{name}`";
    ConfigError::new(ConfigErrorKind::Scheme, message)
}

#[cfg(feature = "fetch-keys")]
fn certificate_path(path: &str) -> Option<String> {
    let id = path
        .strip_prefix("/SimpleNotificationService-")?
        .strip_suffix(".pem")?;
    (id.len() == 32 && id.bytes().all(|byte| byte.is_ascii_hexdigit())).then(|| path.to_owned())
}

/// The certificate's name is known to be `sns.amazonaws.com`. Trust rests on the host that it was
/// fetched from, so a region may use another name.
#[cfg(feature = "fetch-keys")]
fn is_signer(name: &str) -> bool {
    name.starts_with("sns")
        && (name.ends_with(".amazonaws.com") || name.ends_with(".amazonaws.com.cn"))
}

fn identify(payload: &Payload) -> Identity {
    Identity::new()
        .with_event(payload.text("/Type"))
        .with_time(payload.time("/Timestamp"))
}

const EXAMPLE_TOPIC: &str = "arn:aws:sns:us-east-1:000000000001:orders";

const SAMPLES: &[Sample] = &[
    Sample::new(
        "Notification",
        concat!(
            r#"{"Type":"Notification","MessageId":"00000000-0000-4000-8000-000000000001","#,
            r#""TopicArn":"arn:aws:sns:us-east-1:000000000001:orders","Subject":"Order 77","#,
            r#""Message":"Order 77 was paid.","Timestamp":"2026-03-02T09:15:04.120Z","SignatureVersion":"2","#,
            r#""SigningCertURL":"https://sns.us-east-1.amazonaws.com/"#,
            r#"SimpleNotificationService-00000000000000000000000000000001.pem"}"#
        ),
    ),
    Sample::new(
        "SubscriptionConfirmation",
        concat!(
            r#"{"Type":"SubscriptionConfirmation","MessageId":"00000000-0000-4000-8000-000000000002","#,
            r#""Token":"0a0b0c","TopicArn":"arn:aws:sns:us-east-1:000000000001:orders","#,
            r#""Message":"Confirm this subscription.","SubscribeURL":"https://sns.us-east-1.amazonaws.com/"#,
            r#"?Action=ConfirmSubscription&TopicArn=arn:aws:sns:us-east-1:000000000001:orders&Token=0a0b0c","#,
            r#""Timestamp":"2026-03-02T09:15:04.120Z","SignatureVersion":"2","#,
            r#""SigningCertURL":"https://sns.us-east-1.amazonaws.com/"#,
            r#"SimpleNotificationService-00000000000000000000000000000001.pem"}"#
        ),
    ),
];
