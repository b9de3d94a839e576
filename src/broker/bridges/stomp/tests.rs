use super::frame::checks::{hold_for, read_in_pieces};
use super::{Protocol, Stomp, with_surrogates_joined};

#[test]
fn frames_are_read_as_the_specification_writes_them() {
    let bytes =
        b"\nCONNECTED\r\nserver:a\\cb:c\r\n\r\n\0\r\n\nMESSAGE\nk\\c:a\\nb\\\\c\\t\nk\\c:2\ncontent-length:3\n\na\0b\0";
    let (frames, error) = read_in_pieces(bytes, 1);
    assert_eq!((frames.len(), error), (2, None));
    assert_eq!(frames[0].0.get("server"), Some("a\\cb:c"));
    assert_eq!((frames[1].0.get("k:"), &frames[1].1[..]), (Some("a\nb\\c\\t"), &b"a\0b"[..]));
}

#[test]
fn faults_are_named() {
    let endless = [&b"MESSAGE\n"[..], &b"a:b\n".repeat(300_000)].concat();
    for (bytes, cause) in [
        (&b"HTTP/1.1 400 Bad Request\r\n"[..], "not STOMP"),
        (b"MESSAGE\nno colon\n\n\0", "not STOMP"),
        (b"MESSAGE\ncontent-length:-1\n\n\0", "not a number"),
        (b"MESSAGE\ncontent-length:1\n\nab\0", "longer than"),
        (b"MESSAGE\ncontent-length:18446744073709551615\n\n", "256 MiB"),
        (&endless, "1 MiB"),
    ] {
        let error = read_in_pieces(bytes, usize::MAX).1;
        assert!(error.is_some_and(|error| error.contains(cause)), "{error:?} lacks {cause}");
    }
}

#[test]
fn random_frames_read_the_same_however_they_are_cut() {
    let parts =
        ["MESSAGE\n", "CONNECTED\n", "\n", "\r", "\0", ":", "\\", "c", "n", "content-length:", "2", "é", "a:b\n"];
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..5000 {
        let text: String = (0..random.usize(..20)).map(|_| random.choice(parts).unwrap()).collect();
        hold_for(format!("MESSAGE\n{text}").as_bytes());
    }
}

#[test]
fn characters_that_java_wrote_in_halves_are_joined() {
    let joined = with_surrogates_joined(b"<a>\xed\xa0\xbd\xed\xb8\x80 \xed\x9f\xbf</a>");
    assert_eq!(joined.as_deref(), Some("<a>😀 \u{d7ff}</a>"));
    assert_eq!(with_surrogates_joined(b"<a>\xed\xa0\xbd</a>"), None);
}

#[test]
fn wildcards_and_lists_of_destinations_receive_what_they_cover() {
    assert!(Stomp.receives("/queue/a.>", "/queue/a.b.c") && Stomp.receives("/queue/x,/topic/*.b", "/topic/a.b"));
    assert!(!Stomp.receives("/queue/a.*", "/queue/a.b.c") && !Stomp.receives("/queue/>", "/topic/a"));
}
