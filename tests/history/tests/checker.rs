//! The program, as the tests of the binary run it.

use std::io::Write;
use std::process::{Command, Stdio};

fn accepts(input: &str) -> bool {
    let mut command = Command::new(env!("CARGO_BIN_EXE_scree-history"));
    let mut child = command.stdin(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    child.stdin.take().unwrap().write_all(input.as_bytes()).unwrap();
    child.wait().unwrap().success()
}

#[test]
fn it_fails_for_a_stale_read_and_for_what_it_cannot_parse() {
    let history = |seen: &str| {
        let write = r#"{"key": "k", "began": 0, "ended": 1, "action": {"write": 7}}"#;
        format!(
            r#"[{write}, {{"key": "k", "began": 2, "ended": 3, "action": {{"read": {seen}}}}}]"#
        )
    };
    assert_eq!(["7", "null", "]"].map(|seen| accepts(&history(seen))), [true, false, false]);
}
