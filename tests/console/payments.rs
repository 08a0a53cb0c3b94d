//! The pages of payments, where a browser adds nothing.

use tower_webhook::delivery::Scope;
use tower_webhook::inbox::{Filter, Pause};
use tower_webhook::payments::Expected;

use crate::database::Db;
use crate::shop::Shop;
use crate::site::{Answer, Site};

on_both_databases!(
    an_order_is_worked_out_where_no_consumer_of_payments_runs,
    a_payment_is_accepted_only_as_it_was_seen,
    payments_stay_within_their_account_and_behind_masks,
    a_long_list_is_paged_and_its_totals_say_where_they_stop,
    an_event_that_has_not_been_read_is_not_passed_over,
);

/// The page of the one payment that a search finds.
async fn find(site: &Site, order: &str) -> Answer {
    let found = site.get(&format!("/payments?q={order}")).await.is(200);
    let [link] = &found.values("<a class=\"clip\" href=\"")[..] else {
        panic!("{}", found.text)
    };
    site.get(link).await.is(200)
}

async fn an_order_is_worked_out_where_no_consumer_of_payments_runs(db: Db) {
    let shop = Shop::without_ledger(db).await;
    let site = shop.site().await;
    site.get("/payments")
        .await
        .has(&["No consumer of payments runs", "order-77", "order-79"])
        .lacks(&["Totals"]);
    let page = find(&site, "order-77").await;
    page.has(&[
        "worked out just now",
        "Partly refunded",
        "80.00 USD",
        "receipts",
        "Taken",
    ])
    .lacks(&["Accept"]);
    find(&site, "order-78")
        .await
        .has(&["neutral\">Refunded</span></h1>", ">Late<"]);
    find(&site, "order-79")
        .await
        .has(&["bad\">Failed</span></h1>"]);
    site.get("/events?q=order-79")
        .await
        .has(&["<s>42.00 EUR</s>"]);

    shop.receive_large_charge(90).await;
    site.get("/events?q=order-90").await.has(&["2,500.00 NGN"]);
    find(&site, "order-90")
        .await
        .has(&["Not yet", "0 of 1 event"]);

    shop.inbox
        .purge(
            &Filter::new()
                .reference("order-78")
                .event("refund.processed"),
        )
        .await
        .unwrap();
    find(&site, "order-78")
        .await
        .has(&["The amounts lack whatever 1 erased event said"]);
    site.get("/payments?q=nothing")
        .await
        .has(&["Nothing has this name"]);
}

async fn a_payment_is_accepted_only_as_it_was_seen(db: Db) {
    let shop = Shop::new(db).await;
    let (site, id) = (shop.site().await, shop.payment("order-81").await);
    let form = async || {
        let forms = find(&site, "order-81")
            .await
            .values("method=\"post\" action=\"");
        forms
            .into_iter()
            .find(|form| form.contains("/accept"))
            .unwrap()
    };
    let seen = form().await;
    site.with("x-lacks", "act").post(&seen, "").await.is(403);
    site.with("x-lacks", "act")
        .get(&format!("/payments/{id}"))
        .await
        .is(200)
        .lacks(&["/accept"]);
    site.with("x-account", "m2").post(&seen, "").await.is(404);

    shop.claim_more_for(81).await;
    site.submit(&seen, "")
        .await
        .has(&["the payment has changed", "Unconfirmed"]);
    assert!(
        !shop
            .inbox
            .payment(id)
            .await
            .unwrap()
            .unwrap()
            .state()
            .is_confirmed()
    );
    site.submit(&form().await, "")
        .await
        .has(&["Accepted.", "Charge +"]);

    let forms = find(&site, "order-82")
        .await
        .values("method=\"post\" action=\"");
    let overdue = site.submit(&forms[0], "reason=never+coming").await;
    overdue.has(&[">Accepted</span></h1>", "By ada", "never coming"]);
}

async fn payments_stay_within_their_account_and_behind_masks(db: Db) {
    let shop = Shop::in_trouble(db).await;
    let (site, id) = (shop.site().await, shop.payment("order-78").await);
    let event = site
        .get("/events?q=order-78&event=charge.success")
        .await
        .events()[0];
    let lists = [
        "/",
        "/payments",
        "/payments?q=order-78",
        &format!("/payments?q={id}"),
        &format!("/payments?q=%23{event}"),
        "/comparisons",
    ];
    let (own, other) = (site.with("x-account", "m1"), site.with("x-account", "m2"));
    for path in lists {
        own.get(path).await.has(&["paystack"]);
        other
            .get(path)
            .await
            .is(200)
            .lacks(&["paystack", "NGN", "m1"]);
    }
    for path in [
        format!("/payments/{id}"),
        format!("/events/{event}/payment"),
        "/payments?account=m1".to_owned(),
    ] {
        other.get(&path).await.is(404);
    }

    let find = async |text: &str| {
        site.post("/erase/find", &format!("customer={text}"))
            .await
            .is(200)
    };
    find("AUTH_madeup0")
        .await
        .has(&["Nothing has this text"])
        .lacks(&["Cannot be erased"]);
    find("grace@example.com")
        .await
        .has(&["can be erased from", "Cannot be erased: 5"]);
    for path in ["/erase/find", "/erase"] {
        site.with("x-lacks", "erase")
            .post(path, "customer=grace@example.com")
            .await
            .is(403);
    }

    shop.receive_hostile().await;
    let masked = Site::of(shop.console().mask(["email"])).await;
    let hostile = site
        .get("/payments?id=99")
        .await
        .values("<a class=\"clip\" href=\"")
        .remove(0);
    for path in ["/payments", "/payments?q=99", &hostile, "/events"] {
        site.get(path)
            .await
            .has(&["&lt;script&gt;"])
            .lacks(&["<script", "\u{202e}"]);
        masked
            .get(path)
            .await
            .has(&["&lt;script&gt;"])
            .lacks(&["grace"]);
    }
    let masked = Site::of(shop.console().mask(["amount", "reference"])).await;
    for path in [
        "/payments".to_owned(),
        format!("/payments/{id}"),
        "/comparisons".to_owned(),
        "/watches".to_owned(),
    ] {
        masked
            .get(&path)
            .await
            .is(200)
            .lacks(&["2,500", "7,500", "order-78", "order-82"]);
    }
}

async fn a_long_list_is_paged_and_its_totals_say_where_they_stop(db: Db) {
    let shop = Shop::new(db).await;
    let expected = |order| {
        let scope = Scope::new("stripe").with_account("bulk");
        shop.inbox.expect(Expected::charge(
            scope,
            &format!("bulk-{order}"),
            "1 GBP".parse().unwrap(),
        ))
    };
    for result in futures_util::future::join_all((0..1010).map(expected)).await {
        result.unwrap();
    }
    shop.work().await;
    let site = shop.site().await;
    site.get("/payments?account=bulk")
        .await
        .has(&["1,000+ payments", "Totals of the newest 1,000 only"]);
    let first = site
        .get("/payments?account=bulk&totals=all")
        .await
        .has(&["1,010 payments"])
        .lacks(&[" only<"]);
    let second = site.get(&first.values("rel=\"next\" href=\"")[0]).await;
    let mut links = [first, second]
        .map(|page| page.values("<a class=\"clip\" href=\""))
        .concat();
    links.sort();
    links.dedup();
    assert_eq!(links.len(), 100);
    for query in [
        "concern=x",
        "kind=x",
        "before=x",
        "since=x",
        "provider=nobody",
    ] {
        site.get(&format!("/payments?{query}")).await.is(400);
    }
}

async fn an_event_that_has_not_been_read_is_not_passed_over(db: Db) {
    let shop = Shop::new(db).await;
    shop.inbox
        .operator("ada")
        .pause(&Pause::all().consumer("@payments"))
        .await
        .unwrap();
    shop.receive_large_charge(84).await;
    shop.work().await;
    let site = shop.site().await;
    let stored = format!("/payments/{}", shop.payment("order-84").await);
    site.get(&stored)
        .await
        .has(&["Awaited", "These amounts may be out of date. 1 event"]);
}
