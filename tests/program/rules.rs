//! Rules as code: checking, comparing and deploying them, and asking later what they did.

use crate::support::{
    Answer, Broker, Folder, Reply, Site, assert_contains, eventually, on_both_back_ends, on_both_back_ends_in,
    wait_until,
};
use serde_json::{Value, json};

fn rule(id: &str, xpath: &str, more: &str) -> String {
    format!("[[subscription]]\nid = '{id}'\nxpath = \"{xpath}\"\n{more}\n")
}

#[test]
fn check_tries_examples_and_reads_a_config() {
    let folder = Folder::new();
    folder.write("r/cases/a.json", r#"{"pay": 5}"#);
    folder.write(
        "r/s.toml",
        rule(
            "s",
            "/pay > 1",
            "enabled = false\nshould_match = ['cases', 'cases/a.json', '<pay>2</pay>']\nshould_not_match = ['<pay/>']",
        ),
    );
    assert_contains(&folder.run(&["check", "-s", "r"], "").ok().out, "4 of 4 examples hold");
    for (example, cause) in
        [("cases/a.json", "should not match r/cases/a.json"), ("none.xml", "cannot be read"), ("<a>", "cannot be read")]
    {
        folder.write("r/s.toml", rule("s", "/pay > 1", &format!("should_not_match = ['{example}']")));
        folder.write("c.toml", "subscriptions = 'r/s.toml'");
        folder.run(&["check", "--config", "c.toml"], "").assert_error(cause);
    }
    for (config, cause) in [
        ("[[subscriber]]\nname = 'a'\nwebhook = 'http://a.example'\nsecret_env = 'UNSET'", "UNSET is not set"),
        ("[[subscriber]]\nname = 'a'\nwebhook = 'http://a.example'\nheaders = { Host = 'b' }", "set by the broker"),
        ("[[feed]]\nurl = 'nowhere'", "c.toml"),
        ("token = 'admin'", "token 1"),
    ] {
        folder.write("c.toml", config);
        folder.run(&["check", "--config", "c.toml"], "").assert_error(cause);
    }
}

#[test]
fn diff_sees_what_a_change_does_to_the_rest_of_its_group() {
    let folder = Folder::new();
    let rules = |least| {
        rule("rest", "/p", "group = 'g'")
            + &rule("large", &format!("/p > {least}"), "group = 'g'")
            + &rule("all", "/p", "")
    };
    folder.write("old.toml", rules(5));
    folder.write("new.toml", rules(1) + &rule("eu", "header('region') = 'eu' and /p = 9", "once_per = '1h'"));
    let ran = folder.run(
        &["diff", "old.toml", "new.toml", "--lines", "-H", "Region: eu"],
        "<p>0</p>\n<p>3</p>\n<p>9</p>\n<p>9</p>",
    );
    assert_eq!((ran.status, &*ran.out), (1, "-#2\t+large -rest\n-#3\t+eu\n-#4\t+eu\n"));
    folder.run(&["diff", "old.toml", "new.toml"], "<p>").assert_error("-:1:");
    let ran = folder.run(&["explain", "-s", "old.toml", "rest", "-"], "<p>9</p>").ok();
    assert_contains(&ran.out, "large (priority 0) wins over rest (priority 0)");
    assert_eq!(folder.run(&["filter", "-s", "old.toml", "--unused"], "<p>9</p>").ok().out, "rest\n");
}

#[test]
fn the_archive_says_why_a_document_went_where_it_did() {
    on_both_back_ends_in(&["-s", "r.toml", "--store-all"], |folder, start| {
        let first = rule("large", "/p > 5", "version = '3.1'\ngroup = 'g'\npriority = 1\nsubscriber = 'risk'")
            + &rule("rest", "/p", "group = 'g'");
        folder.write("r.toml", &first);
        let broker = start();
        let revision = broker.get("/v1/status").ok()["revision"].clone();
        assert_eq!(
            broker.send("POST", "/v1/match", "<p>9</p>").ok(),
            json!({"matches": ["large"], "overruled": {"rest": "large"}})
        );
        ["<p>9</p>", "<p>x</p>", "<q/>"].iter().for_each(|document| drop(broker.publish(*document)));
        let archived = |count| {
            eventually("the archive", || {
                broker.get("/v1/store/query?xpath=/*").ok()["documents"]
                    .as_array()
                    .filter(|it| it.len() == count)
                    .cloned()
            })
        };
        let found = archived(3);
        assert!(found.iter().all(|document| document["revision"] == revision));
        assert_eq!(found.iter().map(|it| it["subscribers"].clone()).collect::<Value>(), json!([["risk"], [], []]));
        assert_contains(found[1]["failed"]["rest"].as_str().unwrap(), "held back");

        folder.write("r.toml", rule("rest", "/p[", ""));
        broker.send("POST", "/v1/reload", "").assert_problem(400, "r.toml");
        assert_eq!(broker.get("/v1/health").ok()["reload"]["state"], "failed");
        folder.write("r.toml", rule("rest", "/*", ""));
        let second = broker.send("POST", "/v1/reload", "").ok()["revision"].clone();
        assert!(second != revision && broker.get("/v1/health").ok().get("reload").is_none());
        broker.publish("<q/>");
        assert_eq!(archived(4)[3]["revision"], second);

        let path = format!("/v1/revisions/{}", revision.as_str().unwrap());
        folder.write(
            "r.toml",
            eventually("the old rules", || Some(broker.get(&path)).filter(|it| it.status == 200)).text,
        );
        assert_eq!(broker.send("POST", "/v1/reload", "").ok()["revision"], revision);
        broker.put("/v1/subscriptions/late", json!({"xpath": "/p", "group": "g", "priority": 0, "since": "1d"})).ok();
        broker.publish("<p>1</p>");
        assert_eq!(broker.replay("late").document(), "<p>1</p>", "the earlier ones were won or held back");
        assert!(broker.metric("archive_bytes") > 0.0);
    });
}

#[test]
fn an_edit_from_a_stale_tag_is_refused_and_a_replacement_leaves_nothing_over() {
    on_both_back_ends(&["--token", "admin:ci=a", "--token", "subscribe:t:2=b"], |start| {
        let broker = start();
        let (admin, tenant) = (broker.with_token("a"), broker.with_token("b"));
        admin.subscribe("s", "/a");
        let tag = || admin.request("GET", "/v1/subscriptions/s").send().unwrap().headers()["etag"].clone();
        let edit = |method, tag| {
            Answer::to(admin.request(method, "/v1/subscriptions/s").header("if-match", tag).body(r#"{"xpath": "/b"}"#))
        };
        let first = tag();
        edit("PUT", first.clone()).ok();
        ["PUT", "DELETE"]
            .into_iter()
            .for_each(|method| edit(method, first.clone()).assert_problem(412, "has been changed"));
        edit("DELETE", tag()).ok();
        edit("PUT", first).assert_problem(412, "has been changed");

        for body in ["a: /a\nb: /b", "c: /c\nd: /d"] {
            tenant.send("POST", "/v1/subscriptions?replace=true", body).ok();
        }
        tenant.send("POST", "/v1/subscriptions?replace=true", "e: /e[").assert_problem(400, "");
        admin.send("POST", "/v1/subscriptions?replace=true", "").assert_problem(400, "needs a subscriber");
        let left = admin.get("/v1/subscriptions").ok();
        assert_eq!((&left["total"], &left["subscriptions"][0]["id"]), (&json!(2), &json!("c")));
        let logged = ["token=\"admin:ci\" change=\"DELETE /v1/subscriptions/s\"", "token=\"subscribe:t:2\""];
        wait_until("the log", || logged.iter().all(|line| broker.process.log().contains(line)));
    });
}

#[test]
fn last_matched_outlasts_a_restart_but_not_another_xpath() {
    on_both_back_ends(&[], |start| {
        let last = |broker: &Broker| broker.get("/v1/subscriptions/s").ok()["last_matched"].clone();
        let mut broker = start();
        broker.subscribe("s", "/d");
        assert!(last(&broker).is_null());
        broker.publish("<d/>");
        let time = eventually("the match", || Some(last(&broker)).filter(Value::is_string));
        broker.process.stop();
        let broker = start();
        broker.put("/v1/subscriptions/s", json!({"xpath": "/d", "description": "the same"})).ok();
        assert_eq!(last(&broker), time);
        broker.subscribe("s", "/e");
        assert!(last(&broker).is_null());
    });
}

#[test]
fn a_container_gets_json_logs_secrets_from_files_and_word_of_readiness() {
    let (folder, site) = (Folder::new(), Site::start(|_| Reply::new(200, "")));
    let supervisor = std::os::unix::net::UnixDatagram::bind(folder.path().join("notify")).unwrap();
    folder.write("tokens", "# ours\nadmin=SECRET1\n");
    folder.write("key", "SECRET2\n");
    let hook = "[[subscriber]]\nname = 's'\nwebhook_env = 'HOOK'\nsecret_file = 'key'\nheaders = { Authorization = { file = 'key' } }";
    folder.write("c.toml", format!("log-format = 'json'\ntoken-file = 'tokens'\n{hook}\n{}", rule("s", "/d", "")));
    let mut command = Broker::command(&folder, &["--config", "c.toml"]);
    command.env("NOTIFY_SOCKET", folder.path().join("notify")).env("HOOK", &site.url);
    let broker = Broker::of(command);
    let mut word = [0; 64];
    supervisor.recv(&mut word).unwrap();
    assert!(word.starts_with(b"READY=1"));
    let admin = broker.with_token("SECRET1");
    admin.publish("<d/>");
    let call = eventually("the call", || site.requests().pop());
    assert!(call.headers["authorization"] == "SECRET2" && call.headers.contains_key("webhook-signature"));
    assert_eq!(admin.metric("filter_duration_seconds_count"), 1.0);
    let log = broker.process.log();
    assert!(
        !log.contains("SECRET")
            && log.lines().all(|line| serde_json::from_str::<Value>(line).unwrap()["level"].is_string())
    );
}
