//! The `[payments]` table, which says what events mean for the money.

use std::collections::BTreeMap;

use serde::Deserialize;
use serde::de::IgnoredAny;
use toml::Spanned;
use tower_webhook::Decimal;
use tower_webhook::delivery::{Payload, PayloadError};
use tower_webhook::inbox::EventPattern;
use tower_webhook::payments::{
    Currency, DisputeStage, Mapping, Meaning, Money, PaymentKind, Proof, Report, Tiebreak,
};

use super::event::EventReader;
use super::joins::Joins;
use super::selector::{Pointer, Selector, Signed};
use super::values::{FlagValues, SignatureType};
use crate::config::toml_file::{File, Text};
use crate::failure::{Blame, Result};

/// `[payments]`, or a `[[payments.report]]`, which takes the keys that it lacks from there.
#[derive(Deserialize)]
#[serde(
    deny_unknown_fields,
    expecting = "one [payments] table, or a [[payments.report]] table"
)]
pub(super) struct Payments {
    proof: Option<Spanned<ProofName>>,
    #[serde(default)]
    report: Vec<Spanned<Self>>,
    kind: Option<PaymentKind>,
    when: Option<Spanned<BTreeMap<Pointer, FlagValues>>>,
    id: Option<Spanned<Pointer>>,
    parent: Option<Spanned<Pointer>>,
    reference: Option<Spanned<Pointer>>,
    amount: Option<Spanned<Pointer>>,
    unit: Option<Unit>,
    currency: Option<Spanned<CurrencySource>>,
    status: Option<Spanned<Pointer>>,
    meanings: Option<BTreeMap<String, Text>>,
    time: Option<Spanned<Pointer>>,
    tiebreak: Option<Tiebreak>,
}

#[derive(Deserialize, Clone, Copy)]
#[serde(rename_all = "kebab-case")]
enum Unit {
    Major,
    /// ISO 4217's, which depends on the currency.
    Minor,
    Hundredths,
}

#[derive(Deserialize, Clone)]
#[serde(try_from = "String")]
enum CurrencySource {
    At(Pointer),
    Always(Currency),
}

impl TryFrom<String> for CurrencySource {
    type Error = &'static str;

    fn try_from(text: String) -> std::result::Result<Self, Self::Error> {
        let currency = Currency::from_code(&text)
            .map(Self::Always)
            .or_else(|| text.try_into().ok().map(Self::At));
        currency.ok_or(
            "expected a JSON pointer such as /data/currency, or a currency of ISO 4217 such as NGN",
        )
    }
}

/// Reads reports as the table says.
#[derive(Clone)]
pub(super) struct PaymentReader {
    proof: Proof,
    rules: Vec<Rule>,
    /// Empty where the proof does not rest on the signature alone.
    joins: Joins,
}

/// How to read one kind of report.
#[derive(Clone)]
struct Rule {
    kind: PaymentKind,
    when: BTreeMap<Pointer, FlagValues>,
    id: Field,
    parent: Option<Field>,
    reference: Option<Field>,
    amount: Field,
    unit: Unit,
    currency: CurrencySource,
    status: Field,
    /// A report with only its meaning, or `None` for a status that says nothing of the money.
    meanings: BTreeMap<String, Option<Report>>,
    time: Option<Field>,
    tiebreak: Option<Tiebreak>,
    /// Every pointer above.
    fields: Vec<Field>,
}

#[derive(Clone)]
struct Field {
    pointer: Pointer,
    location: String,
}

impl PaymentReader {
    pub(super) fn new(file: &File, table: &Spanned<Payments>, checks: &Checks) -> Result<Self> {
        let keys = table.get_ref();
        let name = keys
            .proof
            .as_ref()
            .ok_or("missing field `proof`")
            .blame(file.at("payments", table))?;
        let proof = name
            .get_ref()
            .checked(checks)
            .blame(file.at("payments.proof", name))?;
        let mut rules = Vec::new();
        for report in &keys.report {
            let location = file.at("payments.report", report);
            if report.get_ref().proof.is_some() || !report.get_ref().report.is_empty() {
                return Err("`proof` and `report` belong in [payments]").blame(location);
            }
            rules.push(Rule::new(file, report.get_ref(), keys, &location)?);
        }
        if rules.is_empty() {
            rules.push(Rule::new(file, keys, keys, &file.at("payments", table))?);
        }
        let is_unsigned = |field: &&Field| {
            checks
                .signed
                .leaves_out(&Selector::Field(field.pointer.clone()))
        };
        let joins = if name.get_ref().rests_on_signed_fields() && !checks.has_url_secret {
            checks.joins.clone()
        } else {
            Joins::default()
        };
        match rules.iter().flat_map(|rule| &rule.fields).find(is_unsigned) {
            Some(Field { pointer, location }) if name.get_ref().rests_on_signed_fields() => Err(format!(
                "{} is not signed, so a replay could change it; name what is signed, or choose another proof",
                pointer.as_ref()
            ))
            .blame(location),
            _ => Ok(Self { proof, rules, joins }),
        }
    }

    pub(super) fn into_mapping(self, provider: &str, events: EventReader) -> Mapping {
        let (proof, flags) = (self.proof, events.clone());
        let read = move |payload: &Payload| {
            self.reports(events.claims(payload).as_ref().unwrap_or(payload))
        };
        Mapping::new(provider, proof, read).test_when(move |payload| flags.is_test(payload))
    }

    fn reports(&self, fields: &Payload) -> std::result::Result<Vec<Report>, PayloadError> {
        // A body that cannot be parsed would otherwise pass for one that is about something else.
        fields.parse::<IgnoredAny>()?;
        let rules = self.rules.iter().filter(|rule| rule.applies_to(fields));
        let reports = rules.filter_map(|rule| rule.read(fields));
        Ok(if self.is_ambiguous(fields) {
            reports.map(Report::unsigned).collect()
        } else {
            reports.collect()
        })
    }

    fn is_ambiguous(&self, fields: &Payload) -> bool {
        let read = self.rules.iter().flat_map(|rule| &rule.fields);
        let read: Vec<_> = read.map(|field| &field.pointer).collect();
        self.joins.is_ambiguous(fields, &read)
    }

    /// A sentence for each value that a report of this event needs and lacks.
    pub(super) fn absent_values(&self, fields: &Payload) -> Vec<String> {
        let ambiguity = "a value holds the message's separator, so this delivery's payment would be unconfirmed";
        let mut sentences = Vec::from_iter(self.is_ambiguous(fields).then(|| ambiguity.to_owned()));
        for rule in self.rules.iter().filter(|rule| rule.applies_to(fields)) {
            let is_absent =
                |field: &&Field| field.text(fields).is_none() && field.decimal(fields).is_none();
            let absent = rule.fields.iter().filter(is_absent);
            sentences.extend(absent.map(|one| {
                format!(
                    "{}: this delivery has no {}",
                    one.location,
                    one.pointer.as_ref()
                )
            }));
            if let Some(status) = rule
                .status
                .text(fields)
                .filter(|status| !rule.meanings.contains_key(status))
            {
                sentences.push(format!(
                    "{}: `meanings` lacks this delivery's status, {status}",
                    rule.status.location
                ));
            }
        }
        sentences
    }
}

impl Rule {
    fn new(file: &File, own: &Payments, shared: &Payments, location: &str) -> Result<Self> {
        let field = |key: &str, of: fn(&Payments) -> &Option<Spanned<Pointer>>| {
            let pointer = of(own).as_ref().or(of(shared).as_ref())?;
            Some(Field {
                pointer: pointer.get_ref().clone(),
                location: file.at(&format!("payments.{key}"), pointer),
            })
        };
        let kind = required(own.kind.or(shared.kind), "kind", location)?;
        let parent = match (kind, &own.parent) {
            (PaymentKind::Refund | PaymentKind::Dispute, _) => Some(required(
                field("parent", |keys| &keys.parent),
                "parent",
                location,
            )?),
            (_, Some(parent)) => {
                return Err("only a refund or a dispute has one")
                    .blame(file.at("payments.parent", parent));
            }
            (_, None) => None,
        };
        let currency = required(
            own.currency.as_ref().or(shared.currency.as_ref()),
            "currency",
            location,
        )?;
        let words = own
            .meanings
            .as_ref()
            .or(shared.meanings.as_ref())
            .filter(|words| !words.is_empty());
        let meanings = required(words, "meanings", location)?
            .iter()
            .map(|(status, word)| {
                Ok((
                    status.clone(),
                    meaning(kind, word.get_ref()).blame(file.at("payments.meanings", word))?,
                ))
            });
        let mut rule = Self {
            kind,
            when: BTreeMap::new(),
            id: required(field("id", |keys| &keys.id), "id", location)?,
            parent,
            reference: field("reference", |keys| &keys.reference),
            amount: required(field("amount", |keys| &keys.amount), "amount", location)?,
            unit: required(own.unit.or(shared.unit), "unit", location)?,
            currency: currency.get_ref().clone(),
            status: required(field("status", |keys| &keys.status), "status", location)?,
            meanings: meanings.collect::<Result<_>>()?,
            time: field("time", |keys| &keys.time),
            tiebreak: own.tiebreak.or(shared.tiebreak),
            fields: Vec::new(),
        };
        let optional = [&rule.parent, &rule.reference, &rule.time]
            .into_iter()
            .flatten();
        rule.fields = [&rule.id, &rule.amount, &rule.status]
            .into_iter()
            .chain(optional)
            .cloned()
            .collect();
        if let CurrencySource::At(pointer) = &rule.currency {
            rule.fields.push(Field {
                pointer: pointer.clone(),
                location: file.at("payments.currency", currency),
            });
        }
        // A report's conditions are added to those of [payments], so that none is lost by naming
        // another.
        for conditions in [&shared.when, &own.when].into_iter().flatten() {
            let location = file.at("payments.when", conditions);
            for (pointer, values) in conditions.get_ref() {
                if !values
                    .texts()
                    .iter()
                    .all(|text| EventPattern::new(text).is_well_formed())
                {
                    return Err("expected values with `*` only at the end of one").blame(location);
                }
                rule.when.insert(pointer.clone(), values.clone());
                rule.fields.push(Field {
                    pointer: pointer.clone(),
                    location: location.clone(),
                });
            }
        }
        Ok(rule)
    }

    fn applies_to(&self, fields: &Payload) -> bool {
        self.when.iter().all(|(pointer, values)| {
            let text = fields.text(pointer.as_ref());
            text.is_some_and(|text| {
                values
                    .texts()
                    .iter()
                    .any(|pattern| EventPattern::new(pattern).matches(&text))
            })
        })
    }

    fn read(&self, fields: &Payload) -> Option<Report> {
        let text = |field: &Option<Field>| field.as_ref()?.text(fields);
        let id = self.id.text(fields);
        let report = match self
            .status
            .text(fields)
            .and_then(|status| self.meanings.get(&status))
        {
            Some(None) => return None,
            // Without an id, two events of one payment would count as two payments.
            Some(Some(report)) if id.is_some() => report.clone(),
            _ => Report::new(self.kind, Meaning::NeedsAttention),
        };
        let report = report
            .with_id(id)
            .with_parent_id(text(&self.parent))
            .with_reference(text(&self.reference))
            .with_money(self.money(fields))
            .with_time(
                self.time
                    .as_ref()
                    .and_then(|time| fields.time(time.pointer.as_ref())),
            );
        Some(
            self.tiebreak
                .into_iter()
                .fold(report, Report::with_tiebreak),
        )
    }

    fn money(&self, fields: &Payload) -> Option<Money> {
        let currency = match &self.currency {
            CurrencySource::At(pointer) => Currency::from_code(&fields.text(pointer.as_ref())?)?,
            CurrencySource::Always(currency) => *currency,
        };
        let amount = self.amount.decimal(fields)?;
        let decimals = match self.unit {
            Unit::Major => return Some(Money::new(amount, currency)),
            Unit::Minor => currency.exponent(),
            Unit::Hundredths => 2,
        };
        // A fraction of a minor unit suggests that the unit is another.
        let units = amount.is_integer().then(|| amount.normalize().mantissa())?;
        Some(Money::new(
            Decimal::try_from_i128_with_scale(units, decimals).ok()?,
            currency,
        ))
    }
}

impl Field {
    fn text(&self, fields: &Payload) -> Option<String> {
        fields.text(self.pointer.as_ref()).map(String::from)
    }

    fn decimal(&self, fields: &Payload) -> Option<Decimal> {
        fields.decimal(self.pointer.as_ref())
    }
}

fn required<T>(value: Option<T>, key: &str, location: &str) -> Result<T> {
    value
        .ok_or_else(|| format!("missing field `{key}`"))
        .blame(location)
}

/// The report that `word` stands for, or `None` for a status that is to be ignored.
fn meaning(kind: PaymentKind, word: &str) -> std::result::Result<Option<Report>, String> {
    use Meaning::{Cancelled, Failed, Held, InFlight, PartlySettled, Refunded, Settled};
    let of = |meanings: &[Meaning]| {
        meanings
            .iter()
            .map(|&one| (one.as_str(), Report::new(kind, one)))
            .collect()
    };
    let known: Vec<_> = match kind {
        PaymentKind::Dispute => [
            DisputeStage::Inquiry,
            DisputeStage::Open,
            DisputeStage::Won,
            DisputeStage::Lost,
        ]
        .map(|stage| (stage.as_str(), Report::dispute(stage)))
        .into(),
        PaymentKind::Refund => of(&[Refunded, Failed, Cancelled, InFlight, Held]),
        _ => of(&[
            Settled,
            PartlySettled,
            Failed,
            Cancelled,
            Refunded,
            InFlight,
            Held,
        ]),
    };
    let word = word.replace('-', "_");
    match known.iter().find(|(name, _)| *name == word) {
        Some((_, report)) => Ok(Some(report.clone())),
        None if word == "ignored" => Ok(None),
        None => {
            let names: Vec<_> = known.iter().map(|(name, _)| *name).collect();
            Err(format!(
                "for a {kind}, expected {} or ignored",
                names.join(", ")
            ))
        }
    }
}

/// What the rest of the file really checks, to which `payments.proof` is held.
pub(super) struct Checks<'a> {
    pub(super) signed: &'a Signed,
    pub(super) joins: &'a Joins,
    pub(super) signature_type: SignatureType,
    pub(super) has_url_secret: bool,
}

#[derive(Deserialize, Clone, Copy, PartialEq)]
#[serde(rename_all = "kebab-case")]
enum ProofName {
    Signature,
    SharedKey,
    Token,
    UrlSecret,
    Nothing,
}

impl ProofName {
    /// Whether every field that a report is made from must be signed.
    fn rests_on_signed_fields(self) -> bool {
        matches!(self, Self::Signature | Self::SharedKey)
    }

    /// Refuses a proof that a receiver made from this file would not ask for.
    fn checked(self, checks: &Checks) -> std::result::Result<Proof, &'static str> {
        let Checks {
            signed,
            joins,
            signature_type,
            has_url_secret,
        } = *checks;
        let has_token = matches!(
            signature_type,
            SignatureType::InsecureToken | SignatureType::InsecureBasic
        );
        match self {
            Self::Signature | Self::SharedKey if signed.content.is_empty() => Err(
                r#"no part of the body is signed; the other proofs are "token", "url-secret" and "nothing""#,
            ),
            Self::Signature | Self::SharedKey if joins.lacks_a_separator() && !has_url_secret => {
                Err(
                    "the message joins values with no separator, so a replay could move characters between them; add \
                 `url_secret = true` at the top of the file",
                )
            }
            Self::Signature if signed.may_be_anothers => Err(
                "a public key may sign for all the sender's customers; name yourself in `[require]` or `claims`, or in \
                 `[key]` add `yours_alone = true`, or else say \"shared-key\"",
            ),
            Self::Token if !has_token => {
                Err("it needs a signature of the type insecure-token or insecure-basic")
            }
            Self::UrlSecret if !has_url_secret => {
                Err("it needs `url_secret = true` at the top of the file")
            }
            Self::Signature => Ok(Proof::Signature),
            Self::SharedKey => Ok(Proof::SharedKey),
            Self::Token => Ok(Proof::Token),
            Self::UrlSecret => Ok(Proof::UrlSecret),
            Self::Nothing => Ok(Proof::Nothing),
        }
    }
}
