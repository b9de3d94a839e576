use crate::support::{Broker, Folder, NatsServer, finish};
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use nkeys::KeyPair;
use serde_json::{Value, json};

/// A worker with `args` routes a document, and keeps `secret` out of its log.
fn works(server: &NatsServer, folder: &Folder, args: &[&str], secret: &str) {
    let worker = server.worker(folder, &[args, &["--log", "debug"]].concat());
    worker.subscribe("s", "/a");
    worker.publish("<a/>");
    assert_eq!(worker.replay("s").document(), "<a/>");
    assert!(!worker.process.log().contains(secret));
}

fn is_refused(server: &NatsServer, folder: &Folder, args: &[&str], why: &str) {
    finish(Broker::command(folder, &[&["--nats", &server.url], args].concat()), b"").assert_error(why);
}

#[test]
fn credentials_are_used_and_never_logged() {
    let folder = Folder::new();
    let user = KeyPair::new_user();
    let seed = user.seed().unwrap();
    let by_key = format!("users: [{{nkey: {}}}]", user.public_key());
    let ways: [(&str, &[&str]); 3] = [
        ("token: hush", &["--nats-token", "hush"]),
        ("user: u, password: hush", &["--nats-user", "u", "--nats-password", "hush"]),
        (&by_key, &["--nats-nkey", &seed]),
    ];
    for (authorization, args) in ways {
        let server = NatsServer::start(&format!("authorization {{ {authorization} }}"));
        is_refused(&server, &folder, &[], "NATS");
        works(&server, &folder, args, args[args.len() - 1]);
    }
}

/// A NATS JWT in which `issuer` vouches for `subject`.
fn jwt(issuer: &KeyPair, subject: &KeyPair, mut nats: Value) -> String {
    nats["version"] = 2.into();
    let claims = json!({"iat": 1, "iss": issuer.public_key(), "sub": subject.public_key(), "nats": nats});
    let parts = [json!({"typ": "JWT", "alg": "ed25519-nkey"}), claims];
    let signed = parts.map(|part| BASE64_URL_SAFE_NO_PAD.encode(part.to_string())).join(".");
    format!("{signed}.{}", BASE64_URL_SAFE_NO_PAD.encode(issuer.sign(signed.as_bytes()).unwrap()))
}

#[test]
fn a_credentials_file_is_used() {
    let folder = Folder::new();
    let operator = KeyPair::new_operator();
    let user = KeyPair::new_user();
    let [system, account, stranger] = [(); 3].map(|()| KeyPair::new_account());
    let limits = json!({
        "subs": -1, "data": -1, "payload": -1, "conn": -1, "wildcards": true,
        "disk_storage": -1, "mem_storage": -1, "streams": -1, "consumer": -1,
    });
    let server = NatsServer::start(&format!(
        "operator: {}\nsystem_account: {}\nresolver: MEMORY\nresolver_preload: {{ {1}: {}, {}: {} }}",
        jwt(&operator, &operator, json!({"type": "operator"})),
        system.public_key(),
        jwt(&operator, &system, json!({"type": "account"})),
        account.public_key(),
        jwt(&operator, &account, json!({"type": "account", "limits": limits})),
    ));
    let seed = user.seed().unwrap();
    for (name, issuer) in [("own.creds", &account), ("foreign.creds", &stranger)] {
        let token = jwt(issuer, &user, json!({"type": "user", "subs": -1, "data": -1, "payload": -1}));
        let block = |what: &str, text: &str| format!("-----BEGIN {what}-----\n{text}\n------END {what}------\n");
        folder.write(name, block("NATS USER JWT", &token) + &block("USER NKEY SEED", &seed));
    }
    is_refused(&server, &folder, &["--nats-creds", "foreign.creds"], "NATS");
    is_refused(&server, &folder, &["--nats-creds", "missing.creds"], "missing.creds");
    works(&server, &folder, &["--nats-creds", "own.creds"], &seed);
}

#[test]
fn tls_is_checked_both_ways() {
    let folder = Folder::new();
    let [[certificate, key], [client, _], _] = ["server", "client", "other"].map(|name| {
        let pair = rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap();
        let files = [("pem", pair.cert.pem()), ("key", pair.signing_key.serialize_pem())];
        files.map(|(ending, text)| folder.write(&format!("{name}.{ending}"), text))
    });
    let server = NatsServer::start(&format!(
        "tls {{ cert_file: {certificate:?}, key_file: {key:?}, ca_file: {client:?}, verify: true }}"
    ));
    let args = |trusted| ["--nats-tls-ca", trusted, "--nats-tls-cert", "client.pem", "--nats-tls-key", "client.key"];
    is_refused(&server, &folder, &args("other.pem"), "certificate");
    is_refused(&server, &folder, &args("missing.pem"), "missing.pem");
    is_refused(&server, &folder, &args("server.pem")[..2], "ertificate");
    works(&server, &folder, &args("server.pem"), "PRIVATE KEY");
    is_refused(&NatsServer::start(""), &folder, &args("server.pem"), "TLS");
}
