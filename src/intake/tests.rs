//! What a message may grow into.

use super::{Allowance, RecipeOptions, Trailing, Unreadable, unpack};
use crate::Limits;
use crate::input::Message;
use std::io::Write;

const ROOMY: usize = 1 << 30;

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

/// How many records `/*/*` finds.
fn records(bytes: &[u8], trailing: Trailing, mut allowance: Allowance<'_>) -> Result<usize, Unreadable> {
    let options = RecipeOptions { split: Some("/*/*".into()), ..RecipeOptions::default() };
    let message = unpack(Message { bytes: bytes.to_vec().into(), ..Message::default() }, trailing, &mut allowance)?;
    let recipe = options.recipe(&Default::default()).unwrap();
    recipe.documents(message, (&Limits::default(), false), &mut allowance).map(|documents| documents.len())
}

#[track_caller]
fn assert_too_large(outcome: Result<usize, Unreadable>, option: &str) {
    assert!(matches!(&outcome, Err(Unreadable::TooLarge(why)) if why.contains(option)), "{outcome:?}");
}

#[test]
fn a_bomb_is_refused_with_little_of_it_unpacked() {
    let once = gzip(&vec![b' '; 4 << 20]);
    for bomb in [gzip(&once), once] {
        let mut taken = 0;
        let allowance = Allowance::new(100_000, ROOMY, 0).taking_room(|bytes| {
            taken += bytes;
            true
        });
        assert_too_large(records(&bomb, Trailing::Refused, allowance), "max-body-size");
        assert!(taken < 200_000, "{taken}");
    }
}

#[test]
fn unpacking_and_splitting_draw_on_one_allowance() {
    // Each record repeats the long declaration of its dump.
    let dump = format!("<all xmlns='urn:{}'>{}{}</all>", "n".repeat(1000), "<d/>".repeat(50), " ".repeat(50_000));
    let within = |bytes: &[u8], most| records(bytes, Trailing::Refused, Allowance::new(ROOMY, most, 0));
    assert_eq!(within(dump.as_bytes(), 100_000).unwrap(), 50);
    assert_too_large(within(dump.as_bytes(), 60_000), "max-queue-size");
    assert_too_large(within(&gzip(dump.as_bytes()), 100_000), "max-queue-size");
    assert_eq!(within(&gzip(dump.as_bytes()), 120_000).unwrap(), 50);
}

#[test]
fn a_full_queue_is_no_fault_of_the_message() {
    let full = Allowance::new(ROOMY, ROOMY, 0).taking_room(|_| false);
    assert_eq!(records(b"<all><d/></all>", Trailing::Refused, full).unwrap_err().cause(), "overload");
}

#[test]
fn damaged_packing_gives_no_documents() {
    let packed = gzip(b"<all><d/></all>");
    let read =
        |bytes: &[u8], trailing| records(bytes, trailing, Allowance::new(ROOMY, ROOMY, 0)).map_err(|it| it.cause());
    let noted = [&packed[..], b"<!-- cached -->"].concat();
    assert_eq!([read(&noted, Trailing::Refused), read(&noted, Trailing::Ignored)], [Err("malformed"), Ok(1)]);
    assert_eq!(read(&packed[..packed.len() - 4], Trailing::Ignored), Err("malformed"));
}
