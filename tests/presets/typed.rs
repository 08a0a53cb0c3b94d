use serde::de::DeserializeOwned;
use tower_webhook::Decimal;
use tower_webhook::delivery::Payload;
use tower_webhook::providers::{Meaning, Preset, flutterwave, flutterwave_v3, monnify, paystack};
use tower_webhook::testing::Sender;

use crate::support::*;

fn samples<T: DeserializeOwned>(preset: Preset) -> Vec<T> {
    preset
        .samples()
        .iter()
        .map(|sample| Payload::new(sample.body()).parse().unwrap())
        .collect()
}

fn exactly(amount: &str) -> Decimal {
    amount.parse().unwrap()
}

#[test]
fn paystack_amounts_are_minor_units_whether_numbers_or_strings() {
    use paystack::Event::*;
    let summary = |event| match event {
        ChargeSuccess(charge) => (charge.amount, charge.status.meaning()),
        TransferSuccess(transfer) | TransferFailed(transfer) | TransferReversed(transfer) => {
            (transfer.amount, transfer.status.meaning())
        }
        RefundPending(refund)
        | RefundProcessing(refund)
        | RefundProcessed(refund)
        | RefundFailed(refund) => (refund.amount, refund.status.meaning()),
        other => panic!("{other:?}"),
    };
    let expected = [
        (250_000, Meaning::Settled),
        (700_000, Meaning::Settled),
        (700_000, Meaning::Failed),
        (700_000, Meaning::Refunded),
        (250_000, Meaning::InFlight),
        (250_000, Meaning::InFlight),
        (250_000, Meaning::Refunded),
        (250_000, Meaning::Failed),
    ];
    assert_eq!(
        samples(paystack::PRESET)
            .into_iter()
            .map(summary)
            .collect::<Vec<_>>(),
        expected
    );
}

#[test]
fn flutterwave_statuses_are_read_in_any_case_and_refunds_without_an_envelope() {
    use flutterwave_v3::Event as V3;
    let [
        V3::ChargeCompleted(charge),
        V3::TransferCompleted(transfer),
        V3::Refund(refund),
    ] = &samples(flutterwave_v3::PRESET)[..]
    else {
        panic!()
    };
    assert_eq!(
        (charge.status.meaning(), charge.app_fee),
        (Meaning::Settled, Some(exactly("35.5")))
    );
    assert_eq!(
        (transfer.status.meaning(), transfer.fee),
        (Meaning::Settled, Some(exactly("26.875")))
    );
    assert_eq!(
        (refund.status.meaning(), refund.amount_refunded),
        (Meaning::InFlight, exactly("2500"))
    );
    assert!(matches!(
        Payload::new(r#"{"CardId":"1"}"#).parse().unwrap(),
        V3::Other(_)
    ));

    use flutterwave::Event as V4;
    let [
        V4::ChargeCompleted(charge),
        V4::TransferDisburse(transfer),
        V4::TransferReversal(_),
        V4::RefundCompleted(refund),
    ] = &samples(flutterwave::PRESET)[..]
    else {
        panic!()
    };
    assert_eq!(
        (
            charge.status.meaning(),
            transfer.amount,
            refund.status.as_ref().unwrap().meaning()
        ),
        (Meaning::Settled, exactly("7000.5"), Meaning::Refunded)
    );
}

#[test]
fn monnify_payments_payouts_and_refunds() {
    use monnify::Event::*;
    let [
        SuccessfulTransaction(payment),
        SuccessfulDisbursement(_),
        FailedDisbursement(_),
        ReversedDisbursement(reversed),
        SuccessfulRefund(refund),
        FailedRefund(_),
    ] = &samples(monnify::PRESET)[..]
    else {
        panic!()
    };
    assert_eq!(
        (payment.amount_paid, payment.settlement_amount),
        (exactly("2500.5"), Some(exactly("2490.50")))
    );
    assert_eq!(
        (reversed.status.meaning(), refund.refund_amount),
        (Meaning::Refunded, exactly("500"))
    );

    for vector in Vector::all()
        .iter()
        .flatten()
        .filter(|vector| vector.provider == "monnify")
    {
        let SuccessfulTransaction(payment) = Payload::new(vector.body()).parse().unwrap() else {
            panic!()
        };
        assert_eq!(
            (payment.amount_paid, payment.payment_status.meaning()),
            (exactly("78000"), Meaning::Settled)
        );
    }
}

#[test]
fn every_documented_payload_has_a_name_and_a_subject() {
    let Some(payloads) = shared("payloads") else {
        return;
    };
    for folder in [
        "chapa",
        "fincra",
        "flutterwave",
        "korapay",
        "mpesa",
        "nomba",
        "paystack",
        "squad",
        "yellowcard",
    ] {
        for (file, body) in files(&payloads.join(folder)) {
            let payload = Payload::new(body);
            let name = match folder {
                "flutterwave" if file.starts_with("v3") => "flutterwave-v3",
                "yellowcard" => "yellow-card",
                name => name,
            };
            let identity = Sender::new(Preset::named(name).unwrap())
                .unwrap()
                .provider()
                .identity_of(&payload);
            assert!(
                identity.subject().is_some()
                    && (name == "mpesa" || file.contains(identity.event().unwrap())),
                "{file}"
            );
            let is_typed = match name {
                "paystack" => !matches!(payload.parse().unwrap(), paystack::Event::Other(_)),
                "flutterwave" => !matches!(payload.parse().unwrap(), flutterwave::Event::Other(_)),
                "flutterwave-v3" => {
                    !matches!(payload.parse().unwrap(), flutterwave_v3::Event::Other(_))
                }
                _ => continue,
            };
            assert!(is_typed, "{file}");
        }
    }
}
