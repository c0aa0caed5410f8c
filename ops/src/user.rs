//! `scree user`

use anyhow::Result;
use scree_s3::UserReport;

use crate::admin::Order;
use crate::key::{self, Import};
use crate::remote::Remote;
use crate::report::{Format, table};
use crate::say;

/// Create, list and shut out S3 users; each owns the buckets that it creates
#[derive(clap::Args)]
#[command(after_help = "Example:\n  scree user create alice")]
pub struct Args {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    node: Remote,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Create a user, and print its first key
    #[command(after_help = "Example:\n  scree user create alice --json")]
    Create {
        name: String,
        #[command(flatten)]
        import: Import,
        #[command(flatten)]
        format: Format,
    },
    /// Show every user, and how many keys it has
    #[command(after_help = "Example:\n  scree user list --json")]
    List(Format),
    /// Revoke all of a user's keys; its name and its buckets stay
    #[command(after_help = "Example:\n  scree user revoke alice")]
    Revoke { name: String },
}

pub fn run(Args { action, node }: Args) -> Result<()> {
    match action {
        Action::Create { name, import, format } => format
            .print(&node.order(Order::CreateUser { name, key: import.read()? })?, key::describe),
        Action::List(format) => {
            format.print(&node.order(Order::ListUsers)?, |users: &Vec<UserReport>| {
                table(
                    ["USER", "KEYS"],
                    users.iter().map(|user| [user.name.clone(), user.keys.to_string()]),
                )
            })
        }
        Action::Revoke { name } => {
            let keys: Vec<String> = node.order(Order::RevokeUser { name: name.clone() })?;
            say(match &keys[..] {
                [] => format!("{name} has no keys."),
                keys => format!(
                    "Revoked {}. `scree key create {name}` lets it in again.",
                    keys.join(", ")
                ),
            });
            Ok(())
        }
    }
}
