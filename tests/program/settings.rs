//! Options from the config, the environment and the command line.

use crate::support::{Broker, Folder, finish};
use serde_json::json;

#[test]
fn flags_override_variables_which_override_the_config() {
    let folder = Folder::new();
    folder.write("c.toml", "max-body-size = 10\n[[subscription]]\nid = \"c\"\nxpath = \"/a\"\n");
    for (variable, flag, longest) in
        [(None, None, 10), (Some("20"), None, 20), (Some("20"), Some("--max-body-size=30"), 30)]
    {
        let mut command = Broker::command(&folder, &["--config", "c.toml"]);
        command.args(flag).envs(variable.map(|value| ("TWIGCAST_MAX_BODY_SIZE", value)));
        let broker = Broker::of(command);
        assert_eq!(broker.publish(format!("{:longest$}", "<a/>"))["matches"], 1);
        assert_eq!(broker.send("POST", "/v1/documents", format!("{:longest$} ", "<a/>")).status, 413);
    }
}

#[test]
fn a_key_takes_every_form_that_its_option_does() {
    let folder = Folder::new();
    let config = "store = true\nlenient = false\nmax_depth = '2'\nthreads = 1\ndata = 2026\nretention-age = ['1h']\n\
                  ns = 'p=urn:p'\nopml = []\ntoken = ['publish=one,publish=two', 'admin=three']";
    folder.write("c.toml", config);
    let broker = Broker::start(&folder, &["--config", "c.toml"]);
    broker.with_token("three").subscribe("s", "/p:a");
    let publisher = broker.with_token("two");
    assert_eq!(publisher.publish("<a xmlns='urn:p'><b/></a>")["matches"], 1);
    publisher.send("POST", "/v1/documents", "<a><b><c/></b></a>").assert_problem(422, "--max-depth");
    assert!(folder.path().join("2026/store.db").exists());
}

#[test]
fn a_list_or_a_switch_that_is_given_replaces_the_configs() {
    let folder = Folder::new();
    folder.write("c.toml", "store = true\ntoken = ['admin=old']");
    let mut command = Broker::command(&folder, &["--config", "c.toml", "--token", "admin=new"]);
    command.env("TWIGCAST_STORE", "false");
    let broker = Broker::of(command);
    broker.with_token("old").get("/v1/status").assert_problem(401, "not known");
    broker.with_token("new").get("/v1/store/schema").assert_problem(404, "--store");
    assert_eq!(broker.with_token("new").get("/v1/health").ok(), json!({"feeds": [], "webhooks": []}));
}

#[test]
fn a_bad_key_is_named_with_its_file_and_the_reason() {
    let folder = Folder::new();
    for (config, message) in [
        ("lissen = 'x'", "c.toml: lissen is no option of serve"),
        ("max-body-size = 'big'", "c.toml: max-body-size has an invalid value 'big': expected a size"),
        ("threads = 0", "threads has an invalid value '0': 0 is not in 1..=1024"),
        ("nats-replicas = 6", "nats-replicas has an invalid value '6': 6 is not in 1..=5"),
        ("max-xpath-depth = 1000000", "max-xpath-depth has an invalid value '1000000': 1000000 is not in 0..="),
        ("max-steps = -1", "max-steps has an invalid value '-1'"),
        ("retention-age = 7", "retention-age has an invalid value '7': time unit needed"),
        ("ns = ['p']", "ns has an invalid value 'p': expected PREFIX=URI"),
        ("store = 'yes'", "store takes true or false"),
        ("data = true", "data takes a string, a number or a list of them"),
        ("data = ['a', 'b']", "data takes one value"),
        ("max-depth = 5\nmax_depth = 6", "is there twice"),
    ] {
        folder.write("c.toml", config);
        finish(Broker::command(&folder, &["--config", "c.toml"]), b"").assert_error(message);
    }
}
