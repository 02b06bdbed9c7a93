//! The API's bodies, the calls file, flags, typed commands and key files.

use mcdist_protocol::CallSettings;
use mcdist_protocol::srtcp::MasterKey;

pub fn seeds() -> Vec<Vec<u8>> {
    let seeds = [
        r#"{"service": "mcvideo", "type": "emergency", "timers": {"silence": "1m 5s"}, "limits":
            {"queue": 3}, "audio": {"payload_type": 96, "rtpmap": "opus/48000/2", "fmtp": "a=1"}}"#,
        r#"{"user": "sip:a@b", "offer": "v=0", "dialect": {"video_ssrc_id": 23}, "srtcp":
            {"key": "51347d6b7ad6c6417991967bc7a571f0", "salt": "615770888a6f4e7af08a037a"}}"#,
        include_str!("../../docs/calls.example.toml"),
        "51347d6b7ad6c6417991967bc7a571f0 615770888a6f4e7af08a037a 20000001",
        "serve --cpus 2-5,8 --base-port 20000 --max-load 80% --gather 1ms --max-packet 2KiB",
        "calls create fire timers.silence=5s",
        "client fire --leave-after 1s",
        "wait 1.5s",
    ];
    seeds.map(Vec::from).into()
}

pub fn check(input: &[u8]) {
    mcdist::fuzz::parse_as_everything(input);
    let _ = String::from_utf8_lossy(input).parse::<MasterKey>();
    if let Ok(settings) = serde_json::from_slice::<CallSettings>(input) {
        let shown = serde_json::to_string(&settings).unwrap();
        assert_eq!(serde_json::from_str::<CallSettings>(&shown).unwrap(), settings);
    }
}
