//! The one payment type, the merchant's reference, and the serialisation of typed events.

use std::fmt::Debug;

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tower_webhook::delivery::{Identity, Payload, Scope};
use tower_webhook::payments::{Expectation, Expected, PaymentState, Report};
use tower_webhook::providers::*;
use tower_webhook::testing::{Sender, Story};

use crate::support::*;

fn sample(preset: Preset, name: &str) -> Value {
    serde_json::from_str(
        preset
            .samples()
            .iter()
            .find(|sample| sample.name() == name)
            .unwrap()
            .body(),
    )
    .unwrap()
}

fn changed<const N: usize>(mut body: Value, fields: [(&str, Value); N]) -> Value {
    for (pointer, value) in fields {
        let (parent, name) = pointer.rsplit_once('/').unwrap();
        body.pointer_mut(parent).unwrap()[name] = value;
    }
    body
}

fn identity(preset: Preset, body: impl ToString) -> Identity {
    Sender::new(preset)
        .unwrap()
        .provider()
        .identity_of(&Payload::new(body.to_string()))
}

fn payment<E: PaymentEvent>(body: impl ToString) -> Option<Payment> {
    Payload::new(body.to_string())
        .parse::<E>()
        .unwrap()
        .payment()
}

/// The kind, meaning, id, parent, reference and money, with `-` for what is unknown.
fn told<E: PaymentEvent>(body: impl ToString) -> String {
    let Some(payment) = payment::<E>(body) else {
        return "none".into();
    };
    let money = payment.money().map(|money| money.to_string());
    let parts = [
        payment.id(),
        payment.parent_id(),
        payment.reference(),
        money.as_deref(),
    ];
    format!(
        "{} {} {}",
        payment.kind(),
        payment.meaning(),
        parts.map(|part| part.unwrap_or("-")).join(" ")
    )
}

fn samples_told<E: PaymentEvent>(preset: Preset) -> Vec<String> {
    let provider = Sender::new(preset).unwrap().provider();
    for sample in preset.samples() {
        if let Some(payment) = payment::<E>(sample.body()) {
            let identity = provider.identity_of(&Payload::new(sample.body()));
            assert_eq!(
                identity.reference(),
                payment.reference(),
                "{}",
                sample.name()
            );
            assert_eq!(
                identity.parent_id(),
                payment.parent_id(),
                "{}",
                sample.name()
            );
        }
    }
    preset
        .samples()
        .iter()
        .map(|sample| told::<E>(sample.body()))
        .collect()
}

#[test]
fn afriex_tells_deposits_and_withdrawals_by_the_other_partys_amount() {
    let told_of_samples = samples_told::<afriex::Event>(afriex::SANDBOX);
    assert_eq!(
        told_of_samples[0],
        "payout settled 65f0000000000000000000a1 - payout-41 7000.00 NGN"
    );
    assert!(told_of_samples[2..].iter().all(|told| told == "none"));

    let base = changed(
        sample(afriex::SANDBOX, "TRANSACTION.UPDATED"),
        [("/data/transactionId", json!("t"))],
    );
    let with =
        |field, value: &str| told::<afriex::Event>(changed(base.clone(), [(field, json!(value))]));
    assert_eq!(
        with("/data/type", "DEPOSIT"),
        "charge settled t - payout-41 4.618273645 USD"
    );
    assert_eq!(with("/data/type", "SWAP"), "none");
    assert_eq!(
        with("/data/status", "DISPUTED"),
        "payout dispute_open t - payout-41 7000.00 NGN"
    );
    assert_eq!(
        with("/data/destinationCurrency", "USDT"),
        "payout settled t - payout-41 -"
    );
    assert_eq!(
        with("/data/merchantReference", ""),
        "payout settled t - payout-41 7000.00 NGN"
    );
    let session = sample(afriex::SANDBOX, "CHECKOUT_SESSION.CREATED");
    assert_eq!(
        identity(afriex::SANDBOX, session).reference(),
        Some("order-77")
    );
}

#[test]
fn transfaar_tells_both_shapes_and_never_takes_a_reversal_for_the_deposit() {
    let uuid = |last| format!("00000000-0000-4000-8000-00000000000{last}");
    let deposit = |reference: &str| format!("charge settled {} - {reference} 200.00 CAD", uuid(1));
    let expected = [
        deposit(&uuid(3)),
        deposit("-"),
        "none".into(),
        "none".into(),
    ];
    assert_eq!(
        samples_told::<transfaar::Event>(transfaar::PRESET),
        expected
    );

    let with = |name, field, value: &str| {
        told::<transfaar::Event>(changed(
            sample(transfaar::PRESET, name),
            [(field, json!(value))],
        ))
    };
    let payout = format!("payout settled {} - {} 146.00 USD", uuid(1), uuid(3));
    assert_eq!(
        with("transaction", "/transaction_type", "WITHDRAWAL"),
        payout
    );
    assert_eq!(with("transaction", "/transaction_type", "TRANSFER"), "none");
    assert!(with("transaction", "/source_currency", "").ends_with(" -"));
    assert!(
        with("deposit_completed", "/event_type", "deposit_reversal")
            .starts_with("charge needs_attention")
    );
}

#[test]
fn interswitch_has_money_only_where_the_unit_and_currency_are_sure() {
    let all = samples_told::<interswitch::Event>(interswitch::PRESET);
    assert_eq!(all[1], "charge settled PAY-000077 - order-77 2500.00 NGN");
    assert_eq!(all[2], "charge in_flight - - order77Ref0000000000000001 -");
    assert_eq!(all.iter().filter(|told| *told == "none").count(), 4);

    let money = |field, value| {
        let body = changed(
            sample(interswitch::PRESET, "TRANSACTION.COMPLETED"),
            [(field, value)],
        );
        payment::<interswitch::Event>(body)
            .unwrap()
            .money()
            .map(|money| money.to_string())
    };
    assert_eq!(
        money("/data/currencyCode", json!("826")).as_deref(),
        Some("2500.00 GBP")
    );
    for currency in [json!(null), json!("800"), json!("999"), json!("1")] {
        assert_eq!(money("/data/currencyCode", currency), None);
    }
    for amount in [json!(null), json!("2500.00"), json!("9".repeat(28))] {
        assert_eq!(money("/data/amount", amount), None);
    }
}

#[test]
fn paystack_counts_hundredths_in_every_currency() {
    let expected = [
        "charge settled 1000001 - order-77 2500.00 NGN",
        "payout settled 2000001 - payout-41 7000.00 NGN",
        "payout failed 2000001 - payout-41 7000.00 NGN",
        "payout refunded 2000001 - payout-41 7000.00 NGN",
        "refund in_flight - - order-77 2500.00 NGN",
        "refund in_flight - - order-77 2500.00 NGN",
        "refund refunded - - order-77 2500.00 NGN",
        "refund failed - - order-77 2500.00 NGN",
    ];
    assert_eq!(samples_told::<paystack::Event>(paystack::PRESET), expected);
    let francs = changed(
        sample(paystack::PRESET, "charge.success"),
        [("/data/currency", json!("XOF"))],
    );
    let money = payment::<paystack::Event>(francs).unwrap().money().unwrap();
    assert_eq!(
        (money.to_string().as_str(), money.minor_units()),
        ("2500 XOF", Some(2500))
    );
}

#[test]
fn paystacks_disputes_and_stuck_refunds_are_payments_and_stay_other() {
    let dispute = |name: &str, amount: Value| {
        let charge = json!({"id": 41, "reference": "order-77", "amount": 9000, "currency": "NGN"});
        json!({"event": name, "data": {"id": 7, "refund_amount": amount, "transaction": charge}})
    };
    let refund = json!({"id": "5", "transaction_reference": "order-77", "amount": "5306", "currency": "NGN"});
    for (body, expected) in [
        (
            dispute("charge.dispute.create", json!(5800)),
            "dispute dispute_open 7 41 order-77 58.00 NGN",
        ),
        (
            dispute("charge.dispute.remind", json!(null)),
            "dispute dispute_open 7 41 order-77 -",
        ),
        (
            dispute("charge.dispute.resolve", json!(58.5)),
            "dispute dispute_closed 7 41 order-77 -",
        ),
        (
            json!({"event": "refund.needs-attention", "data": refund}),
            "refund needs_attention 5 - order-77 53.06 NGN",
        ),
    ] {
        assert!(matches!(
            Payload::new(body.to_string()).parse().unwrap(),
            paystack::Event::Other(_)
        ));
        assert_eq!(
            identity(paystack::PRESET, &body).reference(),
            Some("order-77")
        );
        assert_eq!(told::<paystack::Event>(body), expected);
    }
    assert_eq!(
        told::<paystack::Event>(json!({"event": "invoice.create", "data": refund})),
        "none"
    );
}

#[test]
fn flutterwave_and_monnify_do_not_guess_a_refunds_currency() {
    let v4 = [
        "charge settled chg_0000000001 - order-77 2500.00 NGN",
        "payout settled trf_0000000001 - payout-41 7000.50 NGN",
        "payout refunded trf_0000000001 - payout-41 7000.50 NGN",
        "refund refunded rfd_0000000001 chg_0000000001 - -",
    ];
    assert_eq!(samples_told::<flutterwave::Event>(flutterwave::PRESET), v4);
    let abroad = changed(
        sample(flutterwave::PRESET, "transfer.disburse"),
        [("/data/source_currency", json!("USD"))],
    );
    assert_eq!(payment::<flutterwave::Event>(abroad).unwrap().money(), None);

    let v3 = [
        "charge settled 100000001 - order-77 2500.00 NGN",
        "payout settled 30001 - payout-41 7000.00 NGN",
        "refund in_flight 90001 - - -",
    ];
    assert_eq!(
        samples_told::<flutterwave_v3::Event>(flutterwave_v3::PRESET),
        v3
    );
    let fields = [("/TransactionId", json!(41)), ("/currency", json!("KES"))];
    let refund = changed(sample(flutterwave_v3::PRESET, "refund"), fields);
    assert_eq!(
        identity(flutterwave_v3::PRESET, &refund).parent_id(),
        Some("41")
    );
    assert_eq!(
        told::<flutterwave_v3::Event>(refund),
        "refund in_flight 90001 41 - 2500.00 KES"
    );

    let monnify = samples_told::<monnify::Event>(monnify::PRESET);
    assert_eq!(
        monnify[0],
        "charge settled MNFY|01|20260302091504|000001 - order-77 2500.50 NGN"
    );
    assert_eq!(
        monnify[3],
        "payout refunded MFDS00120260302091504000001 - payout-41 7000.00 NGN"
    );
    assert_eq!(
        monnify[4],
        "refund refunded refund-5 MNFY|01|20260302091504|000001 - -"
    );
}

fn from_stripe(name: &str, fields: Value) -> Value {
    let mut object = json!({"id": "x", "amount": 2500, "currency": "usd"});
    object
        .as_object_mut()
        .unwrap()
        .extend(fields.as_object().unwrap().clone());
    json!({"id": "evt", "type": name, "data": {"object": object}})
}

#[test]
fn stripe_gives_one_id_to_an_intent_its_charge_and_its_session() {
    let intent = json!({"id": "pi", "amount_received": 2000, "metadata": {"order_id": "77"}});
    let session = json!({"payment_intent": "pi", "payment_status": "paid", "client_reference_id": "77", "amount": null, "amount_total": 900});
    let of_charge = |status| json!({"status": status, "charge": "ch", "payment_intent": "pi"});
    for (name, object, expected) in [
        (
            "payment_intent.succeeded",
            intent.clone(),
            "charge settled pi - 77 20.00 USD",
        ),
        (
            "payment_intent.payment_failed",
            intent,
            "charge failed pi - 77 25.00 USD",
        ),
        (
            "charge.succeeded",
            json!({"payment_intent": "pi", "captured": true}),
            "charge settled pi - - 25.00 USD",
        ),
        (
            "charge.succeeded",
            json!({"captured": false, "amount_captured": 0}),
            "charge held x - - 25.00 USD",
        ),
        (
            "checkout.session.completed",
            session,
            "charge settled pi - 77 9.00 USD",
        ),
        (
            "checkout.session.completed",
            json!({"payment_status": "paid"}),
            "none",
        ),
        ("charge.refunded", json!({"amount_refunded": 500}), "none"),
        (
            "refund.updated",
            of_charge("succeeded"),
            "refund refunded x pi - 25.00 USD",
        ),
        (
            "refund.created",
            json!({"status": "pending", "charge": "ch"}),
            "refund in_flight x ch - 25.00 USD",
        ),
        (
            "charge.dispute.created",
            of_charge("needs_response"),
            "dispute dispute_open x pi - 25.00 USD",
        ),
        (
            "charge.dispute.closed",
            of_charge("lost"),
            "dispute dispute_closed x pi - 25.00 USD",
        ),
        (
            "payout.paid",
            json!({"status": "paid"}),
            "payout settled x - - 25.00 USD",
        ),
        (
            "payout.updated",
            json!({"status": "novel"}),
            "payout needs_attention x - - 25.00 USD",
        ),
        ("customer.created", json!({}), "none"),
    ] {
        assert_eq!(
            told::<stripe::Event>(from_stripe(name, object)),
            expected,
            "{name}"
        );
    }
    assert_eq!(
        told::<stripe::Event>(json!({"type": "payment_intent.succeeded", "data": []})),
        "none"
    );
    assert_eq!(
        identity(
            stripe::PRESET,
            from_stripe("refund.created", of_charge("pending"))
        )
        .parent_id(),
        Some("pi")
    );
    let tagged = from_stripe(
        "payment_intent.created",
        json!({"metadata": {"reference": "77"}}),
    );
    assert_eq!(identity(stripe::PRESET, tagged).reference(), Some("77"));
}

#[test]
fn stripes_departures_from_iso_are_minded() {
    let money = |amount: i64, currency: &str| {
        let body = from_stripe(
            "payment_intent.succeeded",
            json!({"amount": amount, "currency": currency}),
        );
        payment::<stripe::Event>(body)
            .unwrap()
            .money()
            .map_or("-".into(), |money| money.to_string())
    };
    let all = ["jpy", "xof", "isk", "ugx", "mga", "huf", "kwd", "usdc"]
        .map(|currency| money(500, currency));
    assert_eq!(
        all,
        [
            "500 JPY",
            "500 XOF",
            "5 ISK",
            "5 UGX",
            "500.00 MGA",
            "5.00 HUF",
            "0.500 KWD",
            "-"
        ]
    );
    assert_eq!(money(501, "ugx"), "-");
}

#[test]
fn money_is_never_rounded() {
    let naira =
        |amount: &str| Money::new(amount.parse().unwrap(), Currency::from_code("ngn").unwrap());
    assert_eq!(
        naira("90071992547409931.10").minor_units(),
        Some(9_007_199_254_740_993_110)
    );
    assert_eq!(naira("-0.500000").minor_units(), Some(-50));
    assert_eq!(
        (
            naira("0.005").minor_units(),
            naira("0.005").to_string().as_str()
        ),
        (None, "0.005 NGN")
    );
    let largest = Money::new(tower_webhook::Decimal::MAX, naira("0").currency());
    assert_eq!(
        (largest.amount(), largest.minor_units()),
        (tower_webhook::Decimal::MAX, None)
    );
    assert_eq!(
        ["XAU", "XXX", "", "566"].map(Currency::from_code),
        [None; 4]
    );
}

#[test]
fn a_payment_is_serialised_with_its_amount_as_a_string() {
    let payment = payment::<monnify::Event>(monnify::PRESET.samples()[1].body()).unwrap();
    let expected = json!({
        "kind": "payout", "meaning": "settled", "id": "MFDS00120260302091504000001", "parent_id": null,
        "reference": "payout-41", "money": {"amount": "7000.00", "currency": "NGN"},
    });
    assert_eq!(serde_json::to_value(&payment).unwrap(), expected);
    assert_eq!(
        serde_json::from_value::<Payment>(expected).unwrap(),
        payment
    );
}

/// Checks the preset's samples, the documented payloads whose path starts with `documented`, and
/// `more`.
fn round_trips<E: Serialize + DeserializeOwned + PartialEq + Debug>(
    preset: Preset,
    documented: &str,
    more: &str,
) {
    let mut bodies: Vec<Vec<u8>> = preset
        .samples()
        .iter()
        .map(|sample| sample.body().into())
        .collect();
    bodies.push(more.into());
    if let Some((payloads, (folder, prefix))) = shared("payloads").zip(documented.split_once('/')) {
        let events = files(&payloads.join(folder)).into_iter();
        bodies.extend(
            events
                .filter(|(file, _)| file.starts_with(prefix) && !file.starts_with("api."))
                .map(|(_, body)| body),
        );
    }
    for body in bodies {
        let event: E = Payload::new(body).parse().unwrap();
        assert_eq!(
            serde_json::from_str::<E>(&serde_json::to_string(&event).unwrap()).unwrap(),
            event
        );
        assert_eq!(
            serde_json::from_value::<E>(serde_json::to_value(&event).unwrap()).unwrap(),
            event
        );
    }
}

#[test]
fn typed_events_read_back_as_they_were() {
    let other = |tag| format!(r#"{{"{tag}":"novel","data":{{"a":[1,null]}},"b":""}}"#);
    round_trips::<afriex::Event>(afriex::SANDBOX, "afriex/", &other("event"));
    round_trips::<transfaar::Event>(transfaar::PRESET, "transfaar/", &other("event_type"));
    round_trips::<interswitch::Event>(interswitch::PRESET, "interswitch/", &other("eventType"));
    round_trips::<paystack::Event>(paystack::PRESET, "paystack/", &other("event"));
    round_trips::<flutterwave::Event>(flutterwave::PRESET, "flutterwave/v4", &other("type"));
    round_trips::<flutterwave_v3::Event>(
        flutterwave_v3::PRESET,
        "flutterwave/v3",
        r#"{"CardId":"1"}"#,
    );
    round_trips::<monnify::Event>(monnify::PRESET, "", &other("eventType"));
    round_trips::<aelix::Event>(aelix::PRESET, "", &other("type"));
    round_trips::<stripe::Event>(stripe::PRESET, "", &other("type"));
}

#[test]
fn a_serialised_amount_keeps_every_digit() {
    let body = flutterwave::PRESET.samples()[0]
        .body()
        .replace(":2500,", ":90071992547409931.10,");
    let written =
        serde_json::to_value(Payload::new(body).parse::<flutterwave::Event>().unwrap()).unwrap();
    assert_eq!(
        [&written["type"], &written["data"]["amount"]],
        ["charge.completed", "90071992547409931.10"]
    );
}

fn reports(preset: Preset, body: impl ToString) -> Vec<Report> {
    preset
        .payments(&Setup::new())
        .unwrap()
        .unwrap()
        .reports(&Payload::new(body.to_string()))
        .unwrap()
}

#[test]
fn an_event_that_is_not_about_money_gives_no_report_and_no_error() {
    let thin = json!({"object": "v2.core.event", "type": "v1.payment_intent.succeeded", "related_object": {"id": "pi"}});
    for (preset, body) in [
        (stripe::PRESET, thin),
        (
            stripe::PRESET,
            from_stripe("charge.updated", json!({"amount_captured": 2500})),
        ),
        (stripe::PRESET, from_stripe("transfer.created", json!({}))),
        (
            paystack::PRESET,
            json!({"event": "subscription.create", "data": {"amount": 2500}}),
        ),
        (
            flutterwave::PRESET,
            json!({"type": "order.authorization", "data": {}}),
        ),
        (
            flutterwave_v3::PRESET,
            json!({"event": "subscription.cancelled", "data": {}}),
        ),
        (
            monnify::PRESET,
            json!({"eventType": "SETTLEMENT", "eventData": {"amount": 2500}}),
        ),
        (
            afriex::PRODUCTION,
            json!({"event": "CUSTOMER.CREATED", "data": {}}),
        ),
        (transfaar::PRESET, json!({"event_type": "kyc_completed"})),
        (
            interswitch::PRESET,
            sample(interswitch::PRESET, "INVOICE.CREATED"),
        ),
    ] {
        assert_eq!(reports(preset, &body), [], "{body}");
        assert_eq!(reports(preset, "{}"), [], "{preset:?}");
    }
}

#[test]
fn a_stripe_payment_is_open_again_after_a_declined_attempt() {
    let mapping = stripe::PRESET.payments(&Setup::new()).unwrap().unwrap();
    let state = |declined_at: i64| {
        let mut declined = from_stripe(
            "charge.failed",
            json!({"id": "ch_1", "payment_intent": "x"}),
        );
        let mut debit = from_stripe("payment_intent.processing", json!({}));
        (declined["created"], debit["created"]) = (declined_at.into(), 100.into());
        let read = |body: Value| mapping.evidence(&Payload::new(body.to_string())).unwrap();
        let evidence = [declined, debit].map(read).concat();
        let payment = PaymentState::all(&Scope::new("stripe"), &evidence, &[]).remove(0);
        (payment.meaning().unwrap(), payment.is_open())
    };
    assert_eq!(state(40), (Meaning::InFlight, true));
    assert_eq!(state(100), (Meaning::Failed, false));
    assert_eq!(state(160), (Meaning::Failed, false));
}

#[test]
fn stripes_inquiry_puts_nothing_at_stake_and_a_connected_account_is_named() {
    let mapping = stripe::PRESET.payments(&Setup::new()).unwrap().unwrap();
    for (status, disputed) in [
        ("warning_needs_response", "0.00 USD"),
        ("needs_response", "25.00 USD"),
    ] {
        let dispute = from_stripe(
            "charge.dispute.created",
            json!({"status": status, "payment_intent": "x"}),
        );
        let bodies = [from_stripe("payment_intent.succeeded", json!({})), dispute];
        let payloads = bodies
            .map(|body| Payload::new(changed(body, [("/account", json!("acct_1"))]).to_string()));
        let evidence: Vec<_> = payloads
            .iter()
            .flat_map(|payload| mapping.evidence(payload).unwrap())
            .collect();
        let payment = PaymentState::all(&Scope::new("stripe"), &evidence, &[]).remove(0);
        assert_eq!(
            (payment.disputed(), payment.is_open()),
            (disputed.parse().ok(), true)
        );
        assert_eq!(payment.connected_account(), Some("acct_1"));
    }
}

#[test]
fn a_requery_for_another_amount_is_short_or_over() {
    let (scope, mapping) = (
        Scope::new("interswitch"),
        interswitch::PRESET
            .payments(&Setup::new())
            .unwrap()
            .unwrap(),
    );
    let expected = [Expected::charge(
        scope.clone(),
        "order-77",
        "2500 NGN".parse().unwrap(),
    )];
    for (amount, outcome) in [
        (200_000, Expectation::Short),
        (250_000, Expectation::Met),
        (300_000, Expectation::Over),
    ] {
        let answer = json!({
            "event": "TRANSACTION.COMPLETED", "uuid": "order-77", "requery": true, "expectedAmount": 250_000,
            "data": {"amount": amount, "responseCode": "00"},
        });
        let evidence = mapping.evidence(&Payload::new(answer.to_string())).unwrap();
        assert_eq!(
            PaymentState::all(&scope, &evidence, &expected)[0].expectation(),
            outcome
        );
    }
}

#[test]
fn a_story_is_told_in_the_providers_own_unit() {
    for (preset, amount) in [
        (stripe::PRESET, "500 JPY"),
        (stripe::PRESET, "5000 UGX"),
        (stripe::PRESET, "5000 MGA"),
        (stripe::PRESET, "1.250 KWD"),
        (paystack::PRESET, "2500 XOF"),
        (flutterwave::PRESET, "0.29 USD"),
        (flutterwave_v3::PRESET, "0.29 USD"),
        (monnify::PRESET, "2500.10 NGN"),
        (afriex::PRODUCTION, "500 XOF"),
        (transfaar::PRESET, "0.29 GBP"),
        (interswitch::PRESET, "0.29 AUD"),
    ] {
        let (sender, money) = (Sender::new(preset).unwrap(), amount.parse().unwrap());
        let last = sender
            .story(Story::Paid)
            .amount(money)
            .drafts()
            .unwrap()
            .pop()
            .unwrap();
        let delivery = sender.provider().verify(&last.sign("/").unwrap()).unwrap();
        assert_eq!(
            reports(preset, delivery.payload().json())[0].money(),
            Some(money),
            "{preset:?}"
        );
    }
}
