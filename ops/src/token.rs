//! `scree token`

use anyhow::{Result, bail};
use scree_net::token::Right;
use scree_net::{PublicKey, SecretKey};
use serde::Serialize;

use crate::admin::{Command, Issued, TokenEntry, TokenOrder, Wish};
use crate::remote::Remote;
use crate::report::{Format, table, word};
use crate::{config, files, say};

pub const NAMESPACE: &str = "default";
pub const POOL: &str = "default";

/// Create, list and revoke the tokens of native clients
#[derive(clap::Args)]
#[command(after_help = "Example:\n  scree token create --namespace shop > shop.env")]
pub struct Args {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    node: Remote,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Issue a token, and print it with what else a client needs
    #[command(
        after_help = "Example:\n  scree token create --namespace shop --rights read --expires 12h"
    )]
    Create {
        /// The only one whose values and logs it reaches
        #[arg(long, value_name = "NAME", default_value = NAMESPACE)]
        namespace: String,
        /// The file system that it mounts, in place of a namespace
        #[arg(long, value_name = "NAME", conflicts_with = "namespace")]
        fs: Option<String>,
        /// Where it puts large values, and where the logs that it creates keep their older parts
        #[arg(long, value_name = "NAME", default_value = POOL)]
        pool: String,
        /// read, write or both
        #[arg(long, value_name = "RIGHT,...", value_delimiter = ',', default_value = "read,write", value_parser = parse_right)]
        rights: Vec<Right>,
        /// How long it is valid
        #[arg(long, value_name = "TIME", default_value = "365d")]
        expires: humantime::Duration,
        /// The holder's public key, from `scree token keygen` [default: a new pair is made]
        #[arg(long, value_name = "KEY")]
        holder: Option<String>,
        #[command(flatten)]
        format: Format,
    },
    /// Make a holder's pair of keys, on the machine where the secret one is to stay
    #[command(after_help = "Example:\n  scree token keygen > key.env")]
    Keygen {
        #[command(flatten)]
        format: Format,
    },
    /// Show the valid tokens
    #[command(after_help = "Example:\n  scree token list")]
    List {
        #[command(flatten)]
        format: Format,
    },
    /// End a token, also on the connections that are open
    #[command(after_help = "Example:\n  scree token revoke 5d41402abc4b2a76")]
    Revoke {
        #[arg(required_unless_present = "all")]
        id: Option<String>,
        /// Every token that has been issued so far
        #[arg(long, conflicts_with = "id")]
        all: bool,
    },
}

fn parse_right(text: &str) -> Result<Right, &'static str> {
    serde_json::from_value(text.trim().to_lowercase().into())
        .or(Err("use read, write or read,write"))
}

/// What a client needs.
#[derive(Serialize)]
pub struct Access {
    #[serde(flatten)]
    entry: TokenEntry,
    pub nodes: String,
    pub token: String,
    /// `None` if only the holder has it.
    key: Option<String>,
}

#[derive(Serialize)]
struct Pair {
    key: String,
    holder: String,
}

pub fn new_key() -> Result<SecretKey> {
    config::random_bytes().map(SecretKey::from_seed)
}

pub fn issue(node: &Remote, wish: Wish) -> Result<Access> {
    let Issued { token, nodes, entry } =
        node.command(&Command::Token { order: TokenOrder::Create { wish } })?;
    let reachable = |address: &std::net::SocketAddr| match address.ip().is_unspecified() {
        true => format!("{}:{}", node.host(), address.port()),
        false => address.to_string(),
    };
    Ok(Access {
        entry,
        nodes: Vec::from_iter(nodes.iter().map(reachable)).join(","),
        token,
        key: None,
    })
}

fn describe(Access { entry, nodes, token, key }: &Access) -> String {
    let (TokenEntry { id, namespace, expires, .. }, nodes) = (entry, files::shell_word(nodes));
    let key = key.as_ref().map_or(String::new(), |key| format!("\nexport SCREE_KEY={key}"));
    format!(
        "# Token {id}, for namespace {namespace}, until {expires}. It cannot be shown again.\n\
         export SCREE_NODES={nodes}\nexport SCREE_TOKEN={token}{key}"
    )
}

pub fn run(Args { action, node }: Args) -> Result<()> {
    match action {
        Action::Create { namespace, fs, pool, rights, expires, holder, format } => {
            let namespace = fs.map_or(Ok(namespace), |name| scree_fs::namespace_of(&name))?;
            let (holder, key): (PublicKey, _) = match holder.as_deref().map(str::parse) {
                // Checked here, so that a secret key given by mistake reaches no log.
                Some(Err(error)) => bail!("--holder: {error}"),
                Some(Ok(holder)) => (holder, None),
                None => new_key().map(|key| (key.public(), Some(key.reveal())))?,
            };
            let (holder, pool, lifetime) = (holder.to_string(), Some(pool), expires.into());
            let wish = Wish { holder, namespace, pool, rights, lifetime, registered: true };
            format.print(&Access { key, ..issue(&node, wish)? }, describe)
        }
        Action::Keygen { format } => {
            let key = new_key()?;
            format.print(&Pair { key: key.reveal(), holder: key.public().to_string() }, |it| {
                format!(
                    "# Ask for a token with: --holder {}\nexport SCREE_KEY={}",
                    it.holder, it.key
                )
            })
        }
        Action::List { format } => {
            let row = |it: &TokenEntry| {
                let rights = Vec::from_iter(it.rights.iter().map(word)).join(",");
                [it.id.clone(), it.namespace.clone(), word(&it.pool), rights, it.expires.clone()]
            };
            format.print(
                &node.command(&Command::Token { order: TokenOrder::List })?,
                |all: &Vec<_>| {
                    table(["ID", "NAMESPACE", "POOL", "RIGHTS", "EXPIRES"], all.iter().map(row))
                },
            )
        }
        Action::Revoke { id, .. } => {
            let which = id.clone().unwrap_or_else(|| "all tokens".into());
            let unaware: Vec<String> =
                node.command(&Command::Token { order: TokenOrder::Revoke { id } })?;
            say(format_args!("Revoked {which}."));
            if !unaware.is_empty() {
                say(format_args!(
                    "No answer from {}: each learns of it as it rejoins.",
                    unaware.join(", ")
                ));
            }
            Ok(())
        }
    }
}
