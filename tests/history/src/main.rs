//! Reads a JSON list of operations from standard input, and fails unless they are linearizable.

use std::process::ExitCode;

fn main() -> ExitCode {
    let history = serde_json::from_reader::<_, Vec<_>>(std::io::stdin().lock());
    match history.map_err(|error| error.to_string()).and_then(|it| scree_history::check(&it)) {
        Ok(()) => ExitCode::SUCCESS,
        Err(problem) => {
            eprintln!("{problem}");
            ExitCode::FAILURE
        }
    }
}
