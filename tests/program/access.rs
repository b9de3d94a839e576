use crate::support::{Answer, Broker, Folder, Hook, absent_bridges, client, finish};
use serde_json::json;

const TOKENS: &str = "admin=root-secret-0123456,publish=publish-secret-0123,subscribe:ann:2=ann-secret-01234567,subscribe:bob=bob-secret-01234567,metrics=metrics-secret-0123";
const ADMIN: &str = "root-secret-0123456";
const PUBLISH: &str = "publish-secret-0123";
const METRICS: &str = "metrics-secret-0123";
const ANN: &str = "ann-secret-01234567";
const BOB: &str = "bob-secret-01234567";

/// Method, path, body, and who besides the administrator may. Deletions come last.
const GUARDED: &[(&str, &str, &str, &[&str])] = &[
    ("POST", "/v1/documents", "<a/>", &[PUBLISH]),
    ("POST", "/v1/match", "<a/>", &[ANN, BOB]),
    ("POST", "/v1/explain", r#"{"xpath": "/a", "document": "<a/>"}"#, &[ANN, BOB]),
    ("GET", "/v1/subscriptions", "", &[ANN, BOB]),
    ("POST", "/v1/subscriptions?subscriber=ann", "second: /a", &[ANN]),
    ("PUT", "/v1/subscriptions/{id}", r#"{"xpath": "/a", "subscriber": "ann"}"#, &[ANN]),
    ("GET", "/v1/subscriptions/{id}", "", &[ANN]),
    ("PUT", "/v1/subscribers/{name}", r#"{"max_attempts": 3}"#, &[ANN]),
    ("GET", "/v1/subscribers/{name}/dead", "", &[ANN]),
    ("POST", "/v1/subscribers/{name}/dead/retry", "", &[ANN]),
    ("DELETE", "/v1/subscribers/{name}/dead", "", &[ANN]),
    ("GET", "/v1/subscribers", "", &[ANN, BOB]),
    ("GET", "/v1/subscribers/{name}", "", &[ANN]),
    ("GET", "/v1/subscribers/{name}/events", "", &[ANN]),
    ("GET", "/v1/subscribers/{name}/feed", "", &[ANN]),
    ("GET", "/v1/subscribers/{name}/deliveries", "", &[ANN]),
    ("GET", "/v1/deliveries/events", "", &[]),
    ("POST", "/v1/reload", "", &[]),
    ("GET", "/v1/revisions/{revision}", "", &[]),
    ("GET", "/v1/token", "", &[PUBLISH, METRICS, BOB, ANN]),
    ("GET", "/v1/store/query?xpath=/a", "", &[ANN, BOB]),
    ("GET", "/v1/store/search?words=a", "", &[ANN, BOB]),
    ("GET", "/v1/store/documents/{id}", "", &[ANN]),
    ("GET", "/v1/store/schema", "", &[]),
    ("GET", "/metrics", "", &[METRICS]),
    ("GET", "/v1/status", "", &[]),
    ("GET", "/v1/health", "", &[]),
    ("GET", "/v1/sources/{name}/dead", "", &[]),
    ("POST", "/v1/sources/{name}/dead/retry", "", &[]),
    ("DELETE", "/v1/sources/{name}/dead", "", &[]),
    ("GET", "/v1/outlets/{name}/dead", "", &[]),
    ("POST", "/v1/outlets/{name}/dead/retry", "", &[]),
    ("DELETE", "/v1/outlets/{name}/dead", "", &[]),
    ("DELETE", "/v1/subscriptions/{id}", "", &[ANN]),
    ("DELETE", "/v1/subscribers/{name}", "", &[ANN]),
    ("GET", "/v1/events?xpath=/a", "", &[ANN, BOB]),
];
const OPEN: [&str; 4] = ["/", "/healthz", "/readyz", "/v1/openapi.json"];

#[test]
fn each_route_is_tried_with_each_token() {
    let folder = Folder::new();
    folder.write("c.toml", absent_bridges("ann"));
    let broker = Broker::start(&folder, &["--store", "--token", TOKENS, "--allow-private-urls", "--config", "c.toml"]);
    let hook = Hook::start();
    broker.with_token(ANN).subscribe("1", "/a");
    broker.with_token(ANN).put("/v1/subscribers/ann", json!({"webhook": hook.0.url})).ok();
    let revision = broker.with_token(ADMIN).get("/v1/status").ok()["revision"].take();
    for (method, path, body, allowed) in GUARDED {
        let path = path.replace("{id}", "1").replace("{name}", "ann").replace("{revision}", revision.as_str().unwrap());
        let status = |token: Option<&str>| {
            let request =
                token.into_iter().fold(broker.request(method, &path), |request, token| request.bearer_auth(token));
            request.body(*body).send().unwrap().status().as_u16()
        };
        for token in [None, Some("root-secret-012345"), Some("")] {
            assert_eq!(status(token), 401, "{method} {path} with {token:?}");
        }
        for token in [PUBLISH, METRICS, BOB, ANN].into_iter().filter(|token| !allowed.contains(token)) {
            assert!([403, 404].contains(&status(Some(token))), "{method} {path} with {token}");
        }
        for token in allowed.iter().chain(Some(&ADMIN).filter(|_| *method != "DELETE")) {
            assert_eq!(status(Some(token)) / 100, 2, "{method} {path} with {token}");
        }
    }
    OPEN.iter().for_each(|path| assert_eq!(broker.get(path).status, 200));
    assert!(!broker.process.log().contains("secret-0"));

    let mut operations = std::collections::HashSet::new();
    for (path, methods) in broker.get("/v1/openapi.json").ok()["paths"].as_object().unwrap() {
        for method in methods.as_object().unwrap().keys().filter(|key| *key != "parameters") {
            let is_tried = GUARDED
                .iter()
                .any(|route| route.0.eq_ignore_ascii_case(method) && route.1.split('?').next() == Some(path));
            assert!(operations.insert(methods[method]["operationId"].as_str().unwrap().to_owned()), "{method} {path}");
            assert!(is_tried || OPEN.contains(&path.as_str()), "{method} {path} is described but not tried");
        }
    }
}

#[test]
fn a_subscriber_sees_only_its_own_and_keeps_to_its_quota() {
    let folder = Folder::new();
    let broker = Broker::start(&folder, &["--store", "--token", TOKENS]);
    let [ann, bob] = [ANN, BOB].map(|token| broker.with_token(token));
    ["a1", "a2", "a2"].iter().for_each(|id| ann.subscribe(id, "/a"));
    ann.put("/v1/subscriptions/a3", json!({"xpath": "/a"})).assert_problem(403, "2");
    assert_eq!(bob.put("/v1/subscriptions/a1", json!({"xpath": "/b"})).status / 100, 4);
    broker.with_token(PUBLISH).publish("<a/>");
    bob.put("/v1/subscriptions/b1", json!({"xpath": "/a", "since": "1h"})).assert_problem(403, "admin");
    assert_eq!(bob.get("/v1/subscriptions").ok()["subscriptions"], json!([]));
    assert_eq!(bob.send("POST", "/v1/match", "<a/>").ok()["matches"], json!([]));
    assert_eq!(bob.get("/v1/store/query?xpath=/a").ok()["documents"], json!([]));
    assert_eq!(broker.events(&format!("/v1/subscribers/ann/events?after=0&access_token={ANN}")).document(), "<a/>");
}

#[test]
fn without_tokens_foreign_pages_and_networks_are_kept_out() {
    let folder = Folder::new();
    let broker = Broker::start(&folder, &[]);
    let status =
        |name, value: &str| Answer::to(broker.request("POST", "/v1/documents").header(name, value).body("<a/>")).status;
    assert_eq!(
        [status("Origin", "http://example.org"), status("Host", "example.org"), status("Origin", &broker.url)],
        [403, 403, 200]
    );
    folder.run(&["serve", "--listen", "0.0.0.0:0"], "").assert_error("--allow-anonymous");
}

#[test]
fn only_the_pages_of_allowed_origins_may_read_answers() {
    const OURS: &str = "https://app.example";
    for tokens in [&["--token", TOKENS][..], &[]] {
        let folder = Folder::new();
        let broker = Broker::start(&folder, &[tokens, &["--allow-origin", "HTTPS://App.Example:443/"]].concat());
        let ask = |method, path: &str, origin| {
            let request = broker.request(method, path).header("Origin", origin).header("Sec-Fetch-Site", "cross-site");
            request.header("Access-Control-Request-Method", "PUT").send().unwrap()
        };
        let stream = format!("/v1/subscribers/ann/events?access_token={ANN}");
        for (method, path, status) in
            [("OPTIONS", "/v1/subscriptions/x", 204), ("GET", &stream, 200), ("GET", "/v2", 404)]
        {
            let answer = ask(method, path, OURS);
            assert_eq!(answer.status(), status);
            assert_eq!(["access-control-allow-origin", "vary"].map(|name| &answer.headers()[name]), [OURS, "Origin"]);
            for foreign in ["https://app.example.org", "http://app.example", "null"] {
                assert!(!ask(method, path, foreign).headers().contains_key("access-control-allow-origin"));
            }
        }
        let preflight = ask("OPTIONS", "/v1/documents", OURS);
        let allowed = preflight.headers()["access-control-allow-headers"].to_str().unwrap();
        assert!(["Authorization", "If-None-Match", "Last-Event-ID"].iter().all(|name| allowed.contains(name)));
    }
    let folder = Folder::new();
    for (origin, fault) in
        [("app.example", "not an origin"), ("https://app.example/page", "not an origin"), ("*", "--token")]
    {
        folder.run(&["serve", "--allow-origin", origin], "").assert_error(fault);
    }
}

#[test]
fn it_serves_https() {
    let folder = Folder::new();
    let pair = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
    folder.write("cert.pem", pair.cert.pem());
    folder.write("key.pem", pair.signing_key.serialize_pem());
    finish(Broker::command(&folder, &["--tls-cert", "cert.pem"]), b"").assert_error("--tls-key");
    let broker = Broker::start(&folder, &["--tls-cert", "cert.pem", "--tls-key", "key.pem"]);
    assert!(broker.url.starts_with("https://") && broker.request("GET", "/healthz").send().is_err());
    let trusting = client(vec![reqwest::Certificate::from_der(pair.cert.der()).unwrap()]);
    assert_eq!(Answer::to(trusting.get(format!("{}/healthz", broker.url))).status, 200);
}
