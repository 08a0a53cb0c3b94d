//! Stories whose webhooks need the provider's API, told to an inbox with a stand-in for it.

use tower_webhook::providers::Preset;
use tower_webhook::testing::{Sender, Story};

use crate::shop::Shop;

#[tokio::test]
async fn a_stand_in_confirms_the_stories_that_it_knows_and_no_other() {
    let mut told = Vec::new();
    for name in ["mercado-pago", "midtrans", "mollie-classic", "paypal"] {
        let sender = Sender::new(Preset::named(name).unwrap()).unwrap();
        let api = sender.api();
        let shop = Shop::with_sender(sender.clone(), api.clone()).await;
        let mut tellings = vec![sender.story(Story::Paid).reference("unknown")];
        tellings.extend(
            sender
                .stories()
                .into_iter()
                .map(|story| sender.story(story).reference(story.as_str()).known_to(&api)),
        );
        for draft in tellings
            .into_iter()
            .flat_map(|telling| telling.repeated(2).shuffled(7).drafts().unwrap())
        {
            shop.receive_draft(draft).await;
        }
        let mut booked = shop.booked().await;
        booked.retain(|line| !line.starts_with("refund-failed charge"));
        let without_currency = |line: &String| line.rsplit_once(' ').unwrap().0.to_owned();
        told.push(Vec::from_iter(booked.iter().map(without_currency)));
    }
    let movements = [
        "disputed charge 100.00",
        "disputed chargeback -100.00",
        "paid charge 100.00",
        "partly-refunded charge 100.00",
        "partly-refunded refund -20.00",
    ];
    assert_eq!(told, [movements; 4]);
}
