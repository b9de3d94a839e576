use super::*;

fn start_activemq() -> Server {
    Server::activemq("?wireFormat.maxFrameSize=200000", &["-XX:TieredStopAtLevel=1"])
}

fn activemq() -> Arc<Server> {
    static IN_USE: Mutex<Weak<Server>> = Mutex::new(Weak::new());
    in_use_or(&IN_USE, start_activemq)
}

#[test]
fn documents_pass_through() {
    documents_keep_their_bytes_order_and_headers(&activemq(), "plain", &[]);
}

#[test]
fn what_cannot_be_read_or_sent_is_set_aside() {
    bad_messages_are_set_aside_and_block_nothing(&activemq(), "bad", "", "broke each time");
}

#[test]
fn stomp_loses_nothing() {
    nothing_is_lost_to_kills_and_restarts(&mut start_activemq(), "faults", "");
}

/// ActiveMQ gives a `content-length` to just those messages that JMS clients get as bytes.
#[test]
fn text_stays_text_and_headers_keep_to_the_limit() {
    let server = &*activemq();
    let scene = Scene::new(server, "text", "", "");
    let (broker, mut sender, taker) = scene.start(&[]);
    let many: Vec<_> =
        (0..300).map(|n| json!({"id": format!("{n:060}"), "xpath": "/d[@n]", "subscriber": "all"})).collect();
    many.iter()
        .for_each(|it| _ = broker.put(&format!("/v1/subscriptions/{}", it["id"].as_str().unwrap()), it.clone()).ok());
    // A Java string often keeps the declaration of the encoding that it once had.
    let mislabelled = "<?xml version='1.0' encoding='UTF-16'?><d/>";
    for body in ["<d>é</d>", "<d>😀</d>", mislabelled, END] {
        sender.send(&scene.from, body);
    }
    assert_eq!(taker.bodies_until(END), ["<d>é</d>", "<d>😀</d>", mislabelled].map(spelled));
    let headers: Vec<_> = taker.taken().into_iter().map(|message| message.headers).collect();
    assert_eq!(headers.iter().map(|it| it["content-length"].is_null()).collect::<Vec<_>>(), [true, false, true, true]);
    assert_eq!([&headers[2]["content-type"], &headers[2]["persistent"]], ["application/xml; charset=utf-8", "true"]);
    let [ids, omitted] =
        ["", "-Omitted"].map(|end| headers[3][format!("Twigcast-Subscriptions{end}")].as_str().unwrap());
    assert_eq!(ids.split(',').count() + omitted.parse::<usize>().unwrap(), 301);
}

#[test]
fn a_topic_keeps_its_messages_while_twigcast_is_away() {
    let server = &*activemq();
    let scene = Scene { from: "/topic/news".into(), ..Scene::new(server, "topic", "", "") };
    scene.configure("", &format!("to = '{}'", scene.to));
    let (mut broker, mut sender, taker) = scene.start(&[]);
    assert_eq!(broker.process.stop(), Some(0));
    ["<d/>", END].iter().for_each(|body| sender.send(&scene.from, body));
    sender.finish();
    let _broker = scene.launch(&[]);
    assert_eq!(taker.bodies_until(END), ["<d/>"]);
}

#[test]
fn a_text_is_utf_8_whatever_its_content_type_names() {
    let server = activemq();
    let scene = Scene::new(&server, "named", "", "");
    let (broker, mut sender, _taker) = scene.start(&[]);
    let mut events = broker.replay("all");
    for charset in ["ISO-8859-1", "UTF-16", "unheard-of"] {
        let headers = json!({"content-type": format!("text/xml; charset={charset}"), "as-text": "yes"});
        sender.send_with(&scene.from, "<d>Köln</d>", headers);
        assert_eq!(events.document(), "<d>Köln</d>");
    }
}

#[test]
fn a_request_can_be_answered() {
    a_request_crosses_with_its_properties(&activemq());
}
