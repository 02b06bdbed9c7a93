//! `mcdist demo`.

use crate::harness::mcdist;

#[test]
fn the_demo_tells_its_story_and_its_counts_are_right() {
    // It has a node of its own, whatever the environment says of another.
    let output = mcdist().arg("demo").env("MCDIST_API", "nonsense").output().unwrap();
    let story = String::from_utf8(output.stdout).unwrap();
    assert!(output.status.success(), "{story}\n{}", String::from_utf8_lossy(&output.stderr));

    let words = story.split_whitespace().collect::<Vec<_>>().join(" ");
    let mut rest = words.as_str();
    for part in [
        "engine-7 <- granted",
        "medic-4 <- receiving engine-7",
        "ladder-2 <- queued at position 1",
        "engine-7 <- revoked: pre-empted",
        "medic-4 <- granted",
        "medic-4 <- released",
        "ladder-2 <- granted",
        "nobody transmits",
        "engine-7 ladder-2 0 0 0 ok",
        "engine-7 medic-4 250 250 250 ok",
        "medic-4 ladder-2 250 250 250 ok",
    ] {
        rest = rest.split_once(part).unwrap_or_else(|| panic!("no {part:?} in turn:\n{story}")).1;
    }
}
