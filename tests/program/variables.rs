//! Variables and places, by each way in to the program.

use crate::support::{Broker, Folder, assert_contains, on_both_back_ends, wait_until};
use serde_json::json;

/// It would match every order if it were pasted into an XPath.
const HOSTILE: &str = "O'Brien' or \"1\" = '1";
const BY_NAME: &str = "/order[by = $name]";

fn order(by: &str) -> String {
    format!("<order><by>{by}</by><total>7</total><code>b</code></order>")
}

fn with_query(path: &str, query: &[(&str, &str)]) -> String {
    format!("{path}?{}", reqwest::Url::parse_with_params("http://localhost/", query).unwrap().query().unwrap())
}

#[test]
fn values_come_from_options_files_and_tables() {
    let folder = Folder::new();
    folder.write("codes", "a\r\n\n  \nb\n");
    folder.write("s/list.xpath", format!("name: {BY_NAME}\ncode: /order[code = $codes]\n"));
    folder.write(
        "s/own.toml",
        "[[subscription]]\nid = 'own'\nxpath = '/order[by = $name][total > $n]'\nvariables = { name = 'Ann', n = 5 }\n",
    );
    let name = format!("name={HOSTILE}");
    for version in ["1.0", "3.1"] {
        let args = ["filter", "-s", "s", "--var", &name, "--var-file", "codes=codes", "--xpath-version", version];
        assert_eq!(folder.run(&args, order(HOSTILE)).ok().out, "-\tname code\n");
        assert_eq!(folder.run(&args, order("Ann")).ok().out, "-\tcode own\n");
    }
}

#[test]
fn a_long_table_of_rows_reads_as_a_short_one_does() {
    let folder = Folder::new();
    let row = |n| format!("[[subscription]]\nxpath = '/p:order[@n = $n]'\nvariables = {{ n = {n} }}\n");
    let rows = (0..1000).map(row).collect::<String>() + "[namespaces]\np = 'urn:p'\n";
    folder.write("s.toml", &rows);
    assert_eq!(folder.run(&["filter", "-s", "s.toml"], "<order xmlns='urn:p' n='999'/>").ok().out, "-\ts-2999\n");
    folder.write("s.toml", rows.clone() + "[[subscription]]\nxpath = '/a[b ='\n");
    folder.run(&["check", "-s", "s.toml"], "").assert_error("s.toml:3004:16");
    let quoted = format!("[[subscription]]\nxpath = '/a[. != $v]'\nvariables = {{ v = \"\"\"\n{rows}\"\"\" }}\n");
    folder.write("s.toml", quoted);
    assert_eq!(folder.run(&["filter", "-s", "s.toml"], "<a/>").ok().out, "-\ts-2\n");
}

#[test]
fn a_variable_without_a_value_is_refused_with_its_name_and_the_remedy() {
    let folder = Folder::new();
    let ran = folder.run(&["check", "-e", BY_NAME, "--var", "nome=x"], "");
    ran.assert_error("$name");
    assert_contains(&ran.err, "--var");
    folder.run(&["check", "-e", BY_NAME, "--var", "$name=x"], "").assert_error("without the $");
    folder.run(&["check", "-e", BY_NAME, "--var-file", "name=absent"], "").assert_error("absent");
}

#[test]
fn explain_and_the_archive_take_variables() {
    let folder = Folder::new();
    folder.write("in.xml", order("Ann"));
    folder.run(&["explain", BY_NAME, "in.xml", "--var", "name=Ann"], "").ok();
    assert_eq!(folder.run(&["explain", BY_NAME, "in.xml", "--var", "name=Bo"], "").status, 1);
    folder.run(&["store", "add", "db", "in.xml"], "").ok();
    assert_eq!(folder.run(&["store", "query", "db", BY_NAME, "--count", "--var", "name=Ann"], "").ok().out, "1\n");
}

#[test]
fn the_broker_keeps_values_as_values() {
    on_both_back_ends(&["--store"], |start| {
        let variables = json!({"name": HOSTILE, "least": 5.5, "codes": ["a", "b"]});
        let xpath = "/order[by = $name][total > $least][code = $codes]";
        let mut broker = start();
        broker.put("/v1/subscriptions/mine", json!({"xpath": xpath, "variables": variables})).ok();
        let bad = json!({"xpath": BY_NAME, "variables": {"name": {"a": 1}}});
        broker.put("/v1/subscriptions/bad", bad).assert_problem(400, "name");
        broker.process.stop();

        let broker = start();
        let stored = broker.get("/v1/subscriptions/mine").ok();
        assert_eq!((&stored["xpath"], &stored["variables"]), (&json!(xpath), &variables));
        let name = format!("name={HOSTILE}");
        let query = [("xpath", BY_NAME), ("var", &name)];
        let mut inline = broker.events(&with_query("/v1/events", &query));
        broker.publish(order("Ann"));
        broker.publish(order(HOSTILE));
        assert_eq!([broker.replay("mine").document(), inline.document()], [order(HOSTILE), order(HOSTILE)]);
        let archived = || broker.get(&with_query("/v1/store/query", &query)).ok()["documents"].take();
        wait_until("the archive", || archived().as_array().unwrap().len() == 1);
        let tried = json!({"xpath": xpath, "variables": variables, "document": order(HOSTILE)});
        assert_eq!(broker.send("POST", "/v1/explain", tried.to_string()).ok()["run"]["matches"], true);
    });
}

#[test]
fn a_reload_reads_the_files_of_variables_again() {
    let folder = Folder::new();
    folder.write("names", "Ann\n");
    folder.write("watch.xpath", format!("watch: {BY_NAME}\n"));
    let broker = Broker::start(&folder, &["-s", "watch.xpath", "--var-file", "name=names"]);
    let matches = |by| broker.send("POST", "/v1/match", order(by)).ok()["matches"] == json!(["watch"]);
    assert!(matches("Ann") && !matches("Bo"));
    folder.write("names", "Bo\n");
    broker.reload("reloaded the files");
    assert!(matches("Bo") && !matches("Ann"));
}

#[test]
fn warnings_are_routed_by_place() {
    let alert = "<alert><area><polygon>48,11 48,12 49,12 49,11 48,11</polygon><circle>52.5,13.4 30</circle></area>
        <lat>48.5</lat><lon>11.5</lon></alert>";
    let xpaths = [
        "/alert[geo-covers(area/*, 48.1, 11.6)]",
        "/alert[geo-covers(area/*, 52.4, 13.1)]",
        "/alert[geo-covers(area/*, 50.1, 8.7)]",
        "/alert[geo-distance(lat, lon, 48.1, 11.6) < 46]",
        "/alert[geo-distance(lat, lon, 48.1, 11.6) < 45]",
    ];
    for version in ["1.0", "3.1"] {
        let args = [&["filter", "--xpath-version", version][..], &xpaths.map(|xpath| ["-e", xpath]).concat()].concat();
        assert_eq!(Folder::new().run(&args, alert).ok().out, "-\te-1 e-2 e-4\n");
    }
}

#[test]
fn check_names_those_that_are_left_alone() {
    let folder = Folder::new();
    let lines = |template: &str| (2..200).map(|n| template.replace('N', &n.to_string()) + "\n").collect::<String>();
    folder.write("s", lines("loopN: /order[total mod N = 0]") + &lines("flatN: /order[abs-N = 'x']"));
    let out = folder.run(&["check", "-s", "s"], "").ok().out;
    assert_contains(&out, "198 left alone");
    assert!(out.contains("loop2") && !out.contains("flat2"), "{out}");
    assert_contains(&folder.run(&["explain", "/order[total mod 7 = 0]"], "").ok().out, "alone: ");
}
