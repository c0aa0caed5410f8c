//! The commands that concern native clients' tokens, and the register of those issued.
//!
//! The register is for operators. No node needs it to accept or to refuse a token.

use std::net::SocketAddr;
use std::time::{Duration, UNIX_EPOCH};

use anyhow::{Context, Result, bail, ensure};
use bytes::Bytes;
use futures_util::future::try_join_all;
use scree_cluster::Admin;
use scree_net::token::{Claims, Right};
use scree_records::{
    Batch, Change, Client, ListQuery, Listed, Name, Namespace, Record, Scope, namespace,
};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

const LOCATOR: Bytes = Bytes::from_static(b"tokens");
const FAMILY: u8 = namespace::FIRST_FAMILY - 1;
const VERSION: u8 = 1;
const PAGE: usize = 256;
const LIFETIME_MAX: Duration = Duration::from_hours(100 * 366 * 24);

#[derive(Serialize, Deserialize)]
#[serde(tag = "action", rename_all = "snake_case", deny_unknown_fields)]
pub enum TokenOrder {
    /// Answers with what was [`Issued`].
    Create {
        wish: Wish,
    },
    List,
    /// Answers with the nodes that may not know yet. Without an id, it revokes all.
    Revoke {
        id: Option<String>,
    },
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Wish {
    pub holder: String,
    pub namespace: String,
    /// `None` for all.
    pub pool: Option<String>,
    pub rights: Vec<Right>,
    pub lifetime: Duration,
    /// False for one that a command uses, and whose key ends with it.
    pub registered: bool,
}

#[derive(Serialize, Deserialize)]
pub struct Issued {
    pub token: String,
    pub nodes: Vec<SocketAddr>,
    pub entry: TokenEntry,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct TokenEntry {
    pub id: String,
    pub holder: String,
    pub namespace: String,
    pub pool: Option<String>,
    pub rights: Vec<Right>,
    /// In RFC 3339.
    pub expires: String,
}

#[derive(Serialize, Deserialize)]
struct Registered {
    generation: u32,
    /// In seconds since 1970.
    expires: u64,
    entry: TokenEntry,
}

fn seconds_since_1970() -> u64 {
    scree_io::wall_clock().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_secs())
}

fn name_of(id: u64) -> Name {
    Name::new(FAMILY, id.to_be_bytes().to_vec())
}

async fn change(client: &Client, changes: Vec<Change>) -> Result<(), scree_records::Error> {
    client.commit(Batch { locator: LOCATOR, conditions: Vec::new(), changes }).await.map(drop)
}

async fn look_up(client: &Client, name: &Name) -> Result<Option<Registered>> {
    let Some((_, record)) = client.get(&LOCATOR, name).await? else { return Ok(None) };
    ensure!(
        record.summary[..] == [VERSION],
        "a token's record has a format that this release cannot read"
    );
    Ok(Some(serde_json::from_slice(&record.value)?))
}

impl TokenOrder {
    pub async fn carry_out(self, admin: Admin, client: Client) -> Result<Value> {
        Ok(match self {
            Self::Create { wish } => json!(create(&admin, &client, wish).await?),
            Self::List => json!(list(&admin, &client).await?),
            Self::Revoke { id: Some(id) } => json!(revoke(&admin, &client, &id).await?),
            Self::Revoke { id: None } => json!(admin.revoke_all_tokens().await?),
        })
    }
}

async fn create(admin: &Admin, client: &Client, wish: Wish) -> Result<Issued> {
    let Wish { holder, namespace, pool, mut rights, lifetime, registered } = wish;
    Namespace::new(&namespace).context(namespace::RULE)?;
    ensure!(
        (Duration::from_secs(1)..=LIFETIME_MAX).contains(&lifetime),
        "a token lasts from 1s to 100 years"
    );
    ensure!(!rights.is_empty(), "a token needs a right: read, write or both");
    rights.sort();
    rights.dedup();
    let claims = Claims {
        id: scree_io::random(),
        generation: admin.revocations()?.generation,
        holder: holder.parse().context("the holder's key")?,
        namespace: namespace.clone(),
        pool: pool.clone(),
        rights: rights.clone(),
        // A part of the present second is over.
        expires: seconds_since_1970() + lifetime.as_secs() + 1,
    };
    let Claims { id, generation, expires, holder, .. } = claims;
    let (token, nodes) = admin.issue_token(claims)?;
    let end = humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_secs(expires));
    let (id_text, holder) = (format!("{id:016x}"), holder.to_string());
    let entry =
        TokenEntry { id: id_text, holder, namespace, pool, rights, expires: end.to_string() };
    if registered {
        let value = serde_json::to_vec(&Registered { generation, expires, entry: entry.clone() })?;
        let record =
            Record { summary: vec![VERSION].into(), chunks: Vec::new(), value: value.into() };
        change(client, vec![Change::Put(name_of(id), record)]).await?;
    }
    Ok(Issued { token, nodes, entry })
}

/// Also clears out those that have been void for good.
async fn list(admin: &Admin, client: &Client) -> Result<Vec<TokenEntry>> {
    // One that this node's clock alone takes for expired must still be there to be revoked.
    const KEPT_SECONDS: u64 = 30 * 86_400;
    let (revoked, now) = (admin.revocations()?, seconds_since_1970());
    let is_void = |it: &Registered| {
        it.generation < revoked.generation
            || u64::from_str_radix(&it.entry.id, 16).is_ok_and(|id| revoked.has(id))
            || it.expires + KEPT_SECONDS < now
    };
    let (mut valid, mut after) = (Vec::new(), None);
    loop {
        let scope = Scope::Locator { locator: LOCATOR, suffix_prefix: Bytes::new() };
        let page = client.list(ListQuery { family: FAMILY, scope, after, limit: PAGE }).await?;
        after = page.items.last().map(Listed::after);
        let names = page.items.iter().filter_map(|item| item.after().suffix);
        let names = Vec::from_iter(names.map(|suffix| Name::new(FAMILY, suffix)));
        let (found, mut void) =
            (try_join_all(names.iter().map(|it| look_up(client, it))).await?, Vec::new());
        for (name, token) in names.into_iter().zip(found) {
            match token {
                Some(it) if is_void(&it) => void.push(Change::Delete(name)),
                token => valid.extend(token.filter(|it| it.expires > now).map(|it| it.entry)),
            }
        }
        if !void.is_empty() {
            change(client, void).await?;
        }
        if !page.more {
            valid.sort_by(|a, b| (&a.namespace, &a.expires).cmp(&(&b.namespace, &b.expires)));
            return Ok(valid);
        }
    }
}

async fn revoke(admin: &Admin, client: &Client, text: &str) -> Result<Vec<String>> {
    let id = Some(text).filter(|it| it.len() == 16).and_then(|it| u64::from_str_radix(it, 16).ok());
    let id = id.context("a token's id has 16 hexadecimal digits: see `scree token list`")?;
    let expires = match look_up(client, &name_of(id)).await {
        Ok(Some(token)) => token.expires,
        Ok(None) => {
            bail!("there is no token {text}, or it has been revoked: see `scree token list`")
        }
        // A revocation must not wait for the register.
        Err(error) => {
            admin.revoke_token(id, u64::MAX).await?;
            bail!(
                "{text} is revoked, but check that it is the right id: it could not be looked up ({error})"
            );
        }
    };
    let unaware = admin.revoke_token(id, expires).await?;
    // Otherwise the next listing removes it.
    let _ = change(client, vec![Change::Delete(name_of(id))]).await;
    Ok(unaware)
}
