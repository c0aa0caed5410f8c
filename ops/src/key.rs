//! `scree key`

use anyhow::{Context, Result};
use scree_s3::{KeyReport, NewKey};

use crate::admin::Order;
use crate::remote::Remote;
use crate::report::{Format, table};
use crate::say;

/// Create, list, rotate and revoke users' S3 keys
#[derive(clap::Args)]
#[command(after_help = "Example:\n  scree key create alice")]
pub struct Args {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    node: Remote,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Give a user another key, and print it
    #[command(after_help = "Example:\n  scree key create alice --access-key OLDKEY < secret.txt")]
    Create {
        user: String,
        #[command(flatten)]
        import: Import,
        #[command(flatten)]
        format: Format,
    },
    /// Show the valid keys, without their secrets
    #[command(after_help = "Example:\n  scree key list alice")]
    List {
        user: Option<String>,
        #[command(flatten)]
        format: Format,
    },
    /// Replace a key with a new one, and print that
    #[command(after_help = "Example:\n  scree key rotate SK0123456789ABCDEF01 --grace 1h")]
    Rotate {
        access_key: String,
        /// How long the old key goes on working
        #[arg(long, value_name = "TIME", default_value = "0s")]
        grace: humantime::Duration,
        #[command(flatten)]
        format: Format,
    },
    /// End a key; no node accepts it once this returns
    #[command(after_help = "Example:\n  scree key revoke SK0123456789ABCDEF01")]
    Revoke { access_key: String },
}

#[derive(clap::Args)]
pub struct Import {
    /// Take over this key from another store, and read its secret from standard input
    #[arg(long, value_name = "KEY")]
    access_key: Option<String>,
}

impl Import {
    pub fn read(self) -> Result<Option<NewKey>> {
        let Some(access_key) = self.access_key else { return Ok(None) };
        let mut line = String::new();
        std::io::stdin().read_line(&mut line).context("cannot read the secret key")?;
        let secret_key = line.trim_start_matches('\u{feff}').trim().into();
        Ok(Some(NewKey { access_key, secret_key }))
    }
}

pub fn describe(NewKey { access_key, secret_key }: &NewKey) -> String {
    let secret_key = crate::files::shell_word(secret_key);
    format!(
        "# The secret cannot be shown again.\n\
         export AWS_ACCESS_KEY_ID={access_key}\nexport AWS_SECRET_ACCESS_KEY={secret_key}"
    )
}

pub fn run(Args { action, node }: Args) -> Result<()> {
    match action {
        Action::Create { user, import, format } => {
            format.print(&node.order(Order::CreateKey { user, key: import.read()? })?, describe)
        }
        Action::Rotate { access_key, grace, format } => format
            .print(&node.order(Order::RotateKey { access_key, grace: grace.into() })?, describe),
        Action::List { user, format } => {
            let row = |KeyReport { access_key, user, created, expires }: &KeyReport| {
                [access_key, user, created, expires.as_deref().unwrap_or("-")].map(String::from)
            };
            format.print(&node.order(Order::ListKeys { user })?, |keys: &Vec<_>| {
                table(["ACCESS KEY", "USER", "CREATED", "EXPIRES"], keys.iter().map(row))
            })
        }
        Action::Revoke { access_key } => {
            node.order::<()>(Order::RevokeKey { access_key: access_key.clone() })?;
            say(format_args!("Revoked {access_key}."));
            Ok(())
        }
    }
}
