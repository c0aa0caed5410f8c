//! `scree object`

mod download;
mod listing;
mod upload;

use std::path::PathBuf;

use anyhow::{Result, anyhow, ensure};
use bytesize::ByteSize;
use hyper::Method;
use serde::Serialize;

use crate::control_runtime;
use crate::report::Format;
use crate::s3::{self, Call, Client, Name};

/// Store, fetch, list and delete S3 objects
///
/// It uses AWS_ENDPOINT_URL, AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY, AWS_SESSION_TOKEN,
/// AWS_REGION and AWS_CA_BUNDLE. Without the first, it uses this machine's node and its configuration.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  scree object put notes.txt demo/notes.txt")]
pub struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Store a file, and create the bucket if there is none
    #[command(after_help = "Example:\n  scree object put notes.txt demo/notes.txt\n  \
        tar c /etc | scree object put - backups/etc.tar")]
    Put {
        /// `-` is standard input
        file: PathBuf,
        /// Where the key is left out or ends in `/`, the file's name is added
        #[arg(value_name = "BUCKET[/KEY]")]
        to: Name,
        #[command(flatten)]
        format: Format,
    },
    /// Fetch an object
    #[command(after_help = "Example:\n  scree object get demo/notes.txt notes.txt")]
    Get {
        #[arg(value_name = "BUCKET/KEY")]
        from: Name,
        /// Replaced only once all has arrived; a directory gets a file in it [default: standard output]
        file: Option<PathBuf>,
    },
    /// List the buckets, or the objects whose keys begin with a prefix
    #[command(after_help = "Example:\n  scree object ls demo/photos/")]
    Ls {
        #[arg(value_name = "BUCKET[/PREFIX]")]
        under: Option<Name>,
        /// Print JSON, on a line for each
        #[arg(long)]
        json: bool,
    },
    /// Delete an object
    #[command(after_help = "Example:\n  scree object rm demo/notes.txt")]
    Rm {
        #[arg(value_name = "BUCKET/KEY")]
        object: Name,
    },
}

#[derive(Serialize)]
struct Stored {
    #[serde(flatten)]
    name: Name,
    size: u64,
}

pub fn run(Args { action }: Args) -> Result<()> {
    let runtime = control_runtime()?;
    let outcome = runtime.block_on(perform(action));
    // A read from a terminal may never return.
    runtime.shutdown_background();
    outcome
}

async fn perform(action: Action) -> Result<()> {
    let client = Client::from_environment()?;
    match action {
        Action::Put { file, mut to, format } => {
            if to.key.is_empty() || to.key.ends_with('/') {
                let name = file.file_name().and_then(|it| it.to_str()).filter(|it| *it != "-");
                to.key += name.ok_or_else(|| anyhow!("name the object, as in {to}notes.txt"))?;
            }
            let size = upload::put(&client, &file, &to).await?;
            format.print(&Stored { name: to, size }, |it| {
                format!("Stored {}, {}.", it.name, ByteSize(size))
            })
        }
        Action::Get { from, file } => download::get(&client, from.of_object()?, file).await,
        Action::Ls { under: None, json } => listing::buckets(&client, json).await,
        Action::Ls { under: Some(under), json } => listing::objects(&client, &under, json).await,
        Action::Rm { object } => {
            // S3 deletes a misspelt key without a word. Other refusals are the deletion's to give.
            let head = client.send(&Call::new(Method::HEAD, object.of_object()?)).await;
            ensure!(!head.is_err_and(|it| s3::is(&it, "NotFound")), "{object} does not exist");
            client.send(&Call::new(Method::DELETE, &object)).await?;
            crate::say(format_args!("Deleted {object}."));
            Ok(())
        }
    }
}
