//! One subscribe token at its worst, and what the others notice of it.

use crate::support::{
    Answer, Api, Broker, Events, Folder, NatsServer, eventually, numbered, on_both_back_ends, wait_until,
};
use serde_json::{Value, json};
use std::io::Write;

const TOKENS: [&str; 2] = ["--token", "admin=root,subscribe:good=good,subscribe:heavy=heavy"];
const NESTED_COUNT: &str = "//*[count(following::*[count(following::*/..) > count(preceding::*/..) + N]/..) > 9999]";
/// Nothing can wake it, so the shared pass asks it at every element.
const POLLED: &str = "//*[not(aN)][not(bN)][not(*)][not(@*)][not(text())]";

fn order(lines: usize) -> String {
    let line = |n| format!("<line sku='S{n}'><name>Item {n}</name><amount>{n}.50</amount></line>");
    format!("<order><total>7</total>{}</order>", (0..lines).map(line).collect::<String>())
}

fn callers(broker: &Broker) -> [Api; 3] {
    ["root", "good", "heavy"].map(|token| broker.with_token(token))
}

/// Subscriptions named `h000` and so on, each with its number for `N`.
fn load(api: &Api, xpath: &str, count: usize, query: &str) -> Answer {
    let list: String = (0..count).map(|n| format!("h{n:03}: {}\n", xpath.replace('N', &n.to_string()))).collect();
    api.send("POST", &format!("/v1/subscriptions{query}"), list)
}

fn loaded_ids(count: usize) -> Value {
    (0..count).map(|n| format!("h{n:03}")).collect()
}

fn status(api: &Api) -> Value {
    api.get("/v1/subscribers").ok()["subscribers"][0]["status"].take()
}

fn next_notice(events: &mut Events, is_suspension: bool) -> Value {
    events.find(|event| event["suspended"] == is_suspension).unwrap()
}

#[test]
fn costly_subscriptions_are_named_and_then_suspended_until_they_change() {
    on_both_back_ends(&TOKENS, |start| {
        let mut broker = start();
        let [admin, good, heavy] = callers(&broker);
        good.subscribe("good", "/order[total > 0]");
        heavy.subscribe("modest", "/order[line[1]/following-sibling::line/amount > total]");
        load(&heavy, NESTED_COUNT, 40, "").ok();
        let mut events = heavy.events("/v1/subscribers/heavy/events");
        let id = admin.publish(order(100))["id"].take();
        let notice = next_notice(&mut events, false);
        assert_eq!(
            [&notice["budget"], &notice["subscriptions"], &notice["document_id"]],
            [&json!("work"), &loaded_ids(40), &id]
        );
        assert_eq!(
            (status(&heavy)["notices"].as_array().unwrap().last(), &status(&heavy)["state"]),
            (Some(&notice), &json!("ok"))
        );

        (0..4).for_each(|_| drop(admin.publish(order(100))));
        assert_eq!(next_notice(&mut events, true)["subscriptions"], loaded_ids(40));
        assert_eq!(admin.publish(order(100)).get("failed"), None);
        assert_eq!(good.replay("good").take(6).filter(|event| event["matches"] == json!(["good"])).count(), 6);
        let deliveries = heavy.replay("heavy").filter_map(|event| event.get("matches").cloned());
        assert_eq!(deliveries.take(6).collect::<Vec<_>>(), vec![json!(["modest"]); 6]);
        assert_eq!(status(&good)["notices"], json!([]));

        broker.process.kill();
        let broker = start();
        let [admin, _, heavy] = callers(&broker);
        let own = heavy.get("/v1/subscribers/heavy").ok()["status"].take();
        assert_eq!([&own["state"], &own["suspended"]], [&json!("suspended"), &loaded_ids(40)]);
        assert_eq!(heavy.get("/v1/subscriptions/h000").ok()["suspended"], "work");
        assert_eq!(admin.metric("subscriptions_suspended"), 40.0);
        let mut events = heavy.events("/v1/subscribers/heavy/events");
        assert_eq!(next_notice(&mut events, true)["count"], 40);
        heavy.subscribe("h000", "/mended");
        admin.publish("<mended/>");
        assert_eq!(events.find_map(|event| event.get("matches").cloned()), Some(json!(["h000"])));
        assert_eq!(status(&heavy)["suspended"].as_array().unwrap().len(), 39);
    });
}

#[test]
fn an_admins_subscriptions_have_no_budget_whoever_gets_them() {
    let folder = Folder::new();
    let broker = Broker::start(&folder, &TOKENS);
    let [admin, _, heavy] = callers(&broker);
    let xpath = NESTED_COUNT.replace("N]/..) > 9999", "0]/..) > 0");
    admin.put("/v1/subscriptions/granted", json!({"xpath": xpath, "subscriber": "heavy"})).ok();
    assert_eq!(admin.publish(order(60)), json!({"id": 1, "matches": 1}));
    heavy.subscribe("granted", &xpath);
    assert!(admin.publish(order(60))["failed"]["granted"].as_str().unwrap().contains("--budget-steps"));
    assert!(heavy.send("POST", "/v1/match", order(60)).ok()["failed"]["granted"].is_string());
}

#[test]
fn ordinary_use_stays_within_the_budget() {
    let folder = Folder::new();
    let broker = Broker::start(&folder, &TOKENS);
    let [admin, good, _] = callers(&broker);
    let kinds = [
        "//line[@sku = 'SN']",
        "/order[sum(line/amount) > N]",
        r"//name[matches(., '^\w+ N$')]",
        "//line[following-sibling::line[1]/@sku = 'SN']",
        "/order[line[last()]/amount > N]",
    ];
    let list: String = (1..=190).flat_map(|n| kinds.map(|kind| kind.replace('N', &n.to_string()) + "\n")).collect();
    good.send("POST", "/v1/subscriptions", list).ok();
    good.send("POST", "/v1/subscriptions?select=xml", "/order\n//line\n//amount\n".repeat(3)).ok();
    for _ in 0..20 {
        assert_eq!(admin.publish(order(200)).as_object().unwrap().values().skip(1).collect::<Vec<_>>(), [959]);
    }
    assert_eq!(status(&good)["notices"], json!([]));
}

#[test]
fn selections_cannot_push_anothers_deliveries_out_of_the_log() {
    on_both_back_ends(&[&TOKENS[..], &["--retention-size", "4M"]].concat(), |start| {
        let broker = start();
        let [admin, good, heavy] = callers(&broker);
        good.subscribe("good", "/d");
        numbered(0..20).into_iter().for_each(|document| drop(admin.publish(document)));
        load(&heavy, "//*", 1000, "?select=xml").ok();
        (0..5).for_each(|_| drop(admin.publish(order(200))));
        wait_until("the suspension", || status(&heavy)["suspended"] == loaded_ids(1000));
        assert_eq!(status(&heavy)["notices"].as_array().unwrap().last().unwrap()["budget"], "selection");
        admin.publish("<d/>");
        assert_eq!(good.replay("good").documents_until("<d/>"), numbered(0..20));
    });
}

#[test]
fn what_slows_the_shared_pass_is_found_by_the_audit() {
    on_both_back_ends(&[&TOKENS[..], &["--budget-steps", "1"]].concat(), |start| {
        let broker = start();
        let [admin, good, heavy] = callers(&broker);
        good.subscribe("good", "/order[total > 0]");
        heavy.subscribe("modest", "/order[line[1]/following-sibling::line/amount > total]");
        load(&heavy, POLLED, 400, "").ok();
        let status_then = eventually("the suspension", || {
            admin.publish(order(50));
            Some(status(&heavy)).filter(|status| status["notices"][0]["suspended"] == true)
        });
        assert_eq!(status_then["suspended"], loaded_ids(400));
        assert_eq!(status(&good)["notices"], json!([]));
    });
}

#[test]
fn a_tokens_connections_share_its_budget_and_end_when_they_are_suspended() {
    let folder = Folder::new();
    let server = NatsServer::start("");
    let [first, second] = [(); 2].map(|()| server.worker(&folder, &TOKENS));
    for broker in [&Broker::start(&folder, &TOKENS), &first, &second] {
        let [admin, _, heavy] = callers(broker);
        let open = |xpath: &str| {
            let url = reqwest::Url::parse_with_params("http://localhost/", [("xpath", xpath)]).unwrap();
            heavy.events(&format!("/v1/events?{}", url.query().unwrap()))
        };
        let (costly, mut cheap) = (open(&NESTED_COUNT.replace('N', "0")), open("/last"));
        // Each of the two workers counts its own strikes.
        (0..9).for_each(|_| drop(admin.publish(order(100))));
        let last = costly.last().unwrap();
        assert_eq!((&last["suspended"], &last["count"]), (&json!(true), &json!(1)));
        admin.publish("<last/>");
        assert_eq!(cheap.document(), "<last/>");
    }
}

#[test]
fn large_patterns_are_refused_at_the_budget_of_memory() {
    on_both_back_ends(&TOKENS, |start| {
        let broker = start();
        let [admin, good, heavy] = callers(&broker);
        let large = r"//name[matches(., '^\w{1,100} N$')]";
        load(&heavy, large, 60, "").assert_problem(403, "--budget-memory");
        assert_eq!(heavy.get("/v1/subscriptions").ok()["total"], 0);
        let put = |n: usize| heavy.put(&format!("/v1/subscriptions/p{n}"), json!({"xpath": large})).status;
        let fitting = (0..60).take_while(|&n| put(n) == 201).count();
        assert!((20..40).contains(&fitting), "{fitting}");
        // Replacing takes no more, deleting makes room, and others have budgets of their own.
        assert_eq!(put(0), 200);
        heavy.send("DELETE", "/v1/subscriptions/p1", "").ok();
        assert_eq!(put(99), 201);
        good.subscribe("good", large);
        admin.put("/v1/subscriptions/granted", json!({"xpath": large, "subscriber": "heavy"})).ok();
    });
}

#[cfg(target_os = "linux")]
#[test]
fn abandoned_dry_runs_stop_and_hold_up_no_publish() {
    let folder = Folder::new();
    let broker = Broker::start(&folder, &[&TOKENS[..], &["--threads", "1", "--max-steps", "1000000000000"]].concat());
    let [admin, ..] = callers(&broker);
    let xpath = format!("/order{}", NESTED_COUNT.replace('N', "count(preceding::*[count(following::*/..) > 0]/..)"));
    admin.subscribe("endless", &xpath);
    let side_threads = || {
        let threads = std::fs::read_dir(format!("/proc/{}/task", broker.process.child.id())).unwrap().flatten();
        threads.filter(|it| std::fs::read(it.path().join("comm")).is_ok_and(|name| name == b"twigcast-side\n")).count()
    };
    let explained = json!({"xpath": xpath, "document": order(5000)}).to_string();
    let calls = [("match", order(5000), "root"), ("match", order(5000), "root"), ("explain", explained, "heavy")];
    let calls = calls.map(|(route, body, token)| {
        let mut stream = std::net::TcpStream::connect(broker.address()).unwrap();
        let head = format!("Host: localhost\r\nAuthorization: Bearer {token}\r\nContent-Length: {}", body.len());
        write!(stream, "POST /v1/{route} HTTP/1.1\r\n{head}\r\n\r\n{body}").unwrap();
        stream
    });
    wait_until("the dry runs", || side_threads() == 3);
    assert_eq!((admin.publish("<ping/>")["matches"].as_u64(), side_threads()), (Some(0), 3));
    drop(calls);
    wait_until("their end", || side_threads() == 0);
}

#[test]
fn the_same_list_without_ids_can_be_loaded_by_each_subscriber_and_again() {
    on_both_back_ends(&TOKENS, |start| {
        let broker = start();
        let [admin, good, heavy] = callers(&broker);
        let ids = |api: &Api| {
            let listed = api.get("/v1/subscriptions").ok()["subscriptions"].take();
            listed.as_array().unwrap().iter().map(|it| it["id"].as_str().unwrap().to_owned()).collect::<Vec<_>>()
        };
        for api in [&good, &heavy, &good, &heavy] {
            ["", "?name=list"]
                .iter()
                .for_each(|query| drop(api.send("POST", &format!("/v1/subscriptions{query}"), "/order").ok()));
        }
        let hashed = ids(&good)[0].strip_prefix("good-").unwrap().to_owned();
        assert_eq!(ids(&good), [format!("good-{hashed}"), "list-1".into()]);
        assert_eq!(ids(&heavy), [format!("heavy-{hashed}"), "heavy-list-1".into()]);

        // Version 0.1.0 made the id without its owner. Loading the same again replaces that one.
        admin.put(&format!("/v1/subscriptions/{hashed}"), json!({"xpath": "/old", "subscriber": "early"})).ok();
        admin.send("POST", "/v1/subscriptions?subscriber=early", "/order").ok();
        assert_eq!(admin.get(&format!("/v1/subscriptions/{hashed}")).ok()["xpath"], "/order");
        assert_eq!(ids(&admin).len(), 5);
    });
}

#[test]
fn changes_at_once_pass_no_quota_and_take_no_id_twice() {
    let folder = Folder::new();
    let broker = Broker::start(&folder, &["--token", "admin=root,subscribe:a:5=a,subscribe:b=b,subscribe:c=c"]);
    let made = |puts: Vec<(&str, String)>| {
        let put = |(token, id): (&str, String)| {
            let request = broker.with_token(token).request("PUT", &format!("/v1/subscriptions/{id}"));
            Answer::to(request.header("If-None-Match", "*").body(r#"{"xpath": "/a"}"#)).status
        };
        let statuses: Vec<_> = std::thread::scope(|scope| {
            let threads: Vec<_> = puts.into_iter().map(|one| scope.spawn(move || put(one))).collect();
            threads.into_iter().map(|thread| thread.join().unwrap()).collect()
        });
        assert!(statuses.iter().all(|status| [201, 403, 412].contains(status)), "{statuses:?}");
        statuses.iter().filter(|&&status| status == 201).count()
    };
    assert_eq!(made((0..20).map(|n| ("a", format!("a{n}"))).collect()), 5);
    assert_eq!(made((0..40).map(|n| (["b", "c", "root", "root"][n % 4], format!("id{}", n / 4))).collect()), 10);
}

#[test]
fn subscribers_are_listed_in_pages_with_their_status() {
    on_both_back_ends(&[&TOKENS[..], &["--allow-private-urls"]].concat(), |start| {
        let broker = start();
        let [admin, good, _] = callers(&broker);
        let hook = crate::support::Hook::start();
        admin.send("POST", "/v1/subscriptions", "b: /a\nd: /a\n").ok();
        ["g1", "g2"].iter().for_each(|id| good.subscribe(id, "/a"));
        ["a", "b"]
            .iter()
            .for_each(|name| drop(admin.put(&format!("/v1/subscribers/{name}"), json!({"webhook": hook.0.url})).ok()));
        let _inline = good.events("/v1/events?xpath=/a");
        let listed = |api: &Api, query: &str| {
            let page = api.get(&format!("/v1/subscribers?{query}")).ok();
            let row = |it: &Value| {
                format!("{} {} {}", it["name"], it["subscriptions"], it["status"]["backlog"]).replace('"', "")
            };
            json!([
                page["subscribers"].as_array().unwrap().iter().map(row).collect::<Vec<_>>(),
                page["total"],
                page["next"]
            ])
        };
        assert_eq!(listed(&admin, "limit=2"), json!([["a 0 0", "b 1 0"], 4, "b"]));
        assert_eq!(listed(&admin, "limit=2&after=b"), json!([["d 1 0", "good 2 0"], 4, null]));
        assert_eq!(
            listed(&admin, "search=d"),
            listed(&admin, "after=b").as_array().map(|it| json!([it[0], 2, null])).unwrap()
        );
        assert_eq!(listed(&admin, "only=webhooks"), json!([["a 0 0", "b 1 0"], 2, null]));
        assert_eq!(listed(&admin, "only=suspended"), json!([[], 0, null]));
        assert_eq!(listed(&good, ""), json!([["good 2 0"], 1, null]));
    });
}
