//! Issuing and revoking native clients' tokens.

use std::time::Duration;

use futures_util::future::join_all;
use scree_net::token::Claims;
use scree_protocol::{Map, Revocations};

use super::{Admin, AdminError};
use crate::coordinator::millis_since_1970;
use crate::peers::wire::{Query, Reply};

const PATIENCE: Duration = Duration::from_secs(3);

impl Admin {
    pub fn revocations(&self) -> Result<Revocations, AdminError> {
        Ok(self.map()?.revoked.clone())
    }

    /// The token, and the addresses at which it can be used.
    pub fn issue_token(
        &self,
        claims: Claims,
    ) -> Result<(String, Vec<std::net::SocketAddr>), AdminError> {
        let (map, native) = (self.map()?, self.0.settings().native.as_ref());
        let native = native.ok_or_else(|| {
            AdminError::new("the node takes no native clients: set `peer_listen`, and restart it")
        })?;
        if let Some(pool) =
            claims.pool.as_ref().filter(|it| map.pools.iter().all(|pool| pool.name != **it))
        {
            return Err(AdminError(format!("there is no pool {pool}: see `scree pool list`")));
        }
        let issuer = native.issuers(self.0.node.cluster()).into_iter().next();
        let issuer = issuer.ok_or_else(|| AdminError::new("the node has no `master_key`"))?;
        let others = map.node_ids().filter_map(|node| Some(map.node(node).addresses?.peer));
        let mut addresses = vec![native.address];
        addresses.extend(others.filter(|other| *other != native.address));
        Ok((issuer.issue(claims), addresses))
    }

    /// `expires` is the token's, in seconds since 1970. Gives the nodes that may not know yet.
    pub async fn revoke_token(&self, id: u64, expires: u64) -> Result<Vec<String>, AdminError> {
        let revoke = move |map: &mut Map| match map.revoked.revoke(
            id,
            expires,
            millis_since_1970() / 1000,
        ) {
            true => Ok(()),
            false => Err(AdminError(format!(
                "{} revoked tokens have yet to expire, which is the most: revoke all with --all",
                Revocations::TOKENS_MAX
            ))),
        };
        self.0.inbox.edit(revoke).await?;
        self.spread_map().await
    }

    /// Gives the nodes that may not know yet.
    pub async fn revoke_all_tokens(&self) -> Result<Vec<String>, AdminError> {
        let revoke = |map: &mut Map| {
            map.revoked.revoke_all();
            Ok(())
        };
        self.0.inbox.edit(revoke).await?;
        self.spread_map().await
    }

    /// Waits for the other nodes to have this one's map, and names those that do not.
    async fn spread_map(&self) -> Result<Vec<String>, AdminError> {
        let (map, me) = (&*self.map()?, self.me()?);
        let lacks = async |node| {
            let reply = self.0.peers.query(map, node, Query::Depose(map.version), PATIENCE).await;
            (!matches!(reply, Some(Reply::Deposed(true)))).then(|| map.node(node).name.clone())
        };
        let others = map.node_ids().filter(|node| *node != me);
        Ok(join_all(others.map(lacks)).await.into_iter().flatten().collect())
    }
}
