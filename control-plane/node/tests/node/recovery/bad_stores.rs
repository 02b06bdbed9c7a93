//! A store that is damaged, too new or taken.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;

use redb::{Database, TableDefinition};

use super::{Incident, Site, describe};

impl Site {
    /// Returns the text that it replaces.
    fn replace_record(&self, key: &str, text: &str) -> String {
        let database = Database::open(self.file()).unwrap();
        let transaction = database.begin_write().unwrap();
        let mut table =
            transaction.open_table(TableDefinition::<&str, &str>::new("records")).unwrap();
        let before = table.insert(key, text).unwrap().unwrap().value().to_owned();
        drop(table);
        transaction.commit().unwrap();
        before
    }
}

#[test]
fn only_its_owner_reads_the_store_and_only_one_node_uses_it() {
    let site = Site::new();
    fs::remove_dir(site.folder.path()).unwrap();
    let _node = site.start();
    let mode = |path: PathBuf| fs::metadata(path).unwrap().permissions().mode() & 0o777;
    assert_eq!([site.folder.path().to_owned(), site.file()].map(mode), [0o700, 0o600]);
    assert!(site.refusal(&["--base-port", "0"]).contains("another node is using it"));
}

#[test]
fn a_damaged_file_is_refused_and_not_started_afresh() {
    let site = Site::new();
    let incident = Incident::begin(&site.start(), "fire");
    let whole = fs::read(site.file()).unwrap();
    let mut flipped = whole.clone();
    for place in (0..whole.len()).filter(|&place| whole[place..].starts_with(b"sip:ladder-2")) {
        flipped[place + 4] ^= 1;
    }
    let text = b"not a store\n".repeat(1000);
    for damaged in [&flipped[..], &whole[..whole.len() / 4], &whole[..100], &[], &text, &[0; 8192]]
    {
        fs::write(site.file(), damaged).unwrap();
        let refusal = site.refusal(&["--base-port", "0", "--move-calls"]);
        assert!(refusal.contains("state.redb is damaged"), "{refusal}");
        // The header notes that the file has been opened.
        assert!(fs::read(site.file()).unwrap().get(512..) == damaged.get(512..));
    }
    fs::write(site.file(), whole).unwrap();
    let _node = site.start();
    incident.assert_media_flows(1);
}

#[test]
fn what_a_later_release_wrote_is_refused_and_left_for_it() {
    let site = Site::new();
    let before = {
        let node = site.start();
        Incident::begin(&node, "fire");
        describe(&node, "fire")
    };
    let cases = [
        ("format", r#"{"version":2}"#, "format version 2, and this one reads up to version 1"),
        ("calls/fire/call", r#"{"settings":{"service":"mcdata"}}"#, "call fire"),
    ];
    for (key, text, complaint) in cases {
        let ours = site.replace_record(key, text);
        let refusal = site.refusal(&["--base-port", "0", "--move-calls"]);
        assert!(refusal.contains(complaint) && refusal.contains("later release"), "{refusal}");
        assert_eq!(site.replace_record(key, &ours), text);
    }
    assert_eq!(describe(&site.start(), "fire"), before);
}
