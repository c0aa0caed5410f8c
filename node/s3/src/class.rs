//! Storage classes: the names of pools, in upper case.

use scree_records::{Client, PoolId};
use serde::{Deserialize, Serialize};

use crate::error::{Code, Result};
use crate::http::Request;

pub const HEADER: &str = "x-amz-storage-class";
const STANDARD: &str = "STANDARD";

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub enum Class {
    /// Whichever pool the bucket had at the time of writing.
    #[default]
    Standard,
    Pool(PoolId),
}

impl Class {
    pub async fn requested(client: &Client, request: &Request<'_>) -> Result<Self> {
        Self::named(client, request.header(HEADER).unwrap_or(STANDARD)).await
    }

    pub async fn named(client: &Client, name: &str) -> Result<Self> {
        if name == STANDARD {
            return Ok(Self::Standard);
        }
        let Names(pools) = Names::fetch(client).await?;
        if let Some((id, _)) = pools.iter().find(|(_, pool)| pool == name) {
            return Ok(Self::Pool(*id));
        }
        let known: Vec<_> = pools.iter().map(|(_, pool)| &**pool).collect();
        let message = format!("The storage classes are {STANDARD}, {}.", known.join(", "));
        Err(Code::InvalidStorageClass.because(message))
    }

    pub fn pool(self, of_bucket: PoolId) -> PoolId {
        match self {
            Self::Standard => of_bucket,
            Self::Pool(pool) => pool,
        }
    }
}

/// Fetch them after the records that they are to describe, so that no pool is too new.
pub struct Names(Vec<(PoolId, String)>);

impl Names {
    pub async fn fetch(client: &Client) -> Result<Self> {
        let mut pools = Box::pin(client.pools()).await?;
        pools.iter_mut().for_each(|(_, name)| name.make_ascii_uppercase());
        Ok(Self(pools))
    }

    pub fn of(&self, class: Class) -> Result<&str> {
        let Class::Pool(pool) = class else { return Ok(STANDARD) };
        let found = self.0.iter().find(|(id, _)| *id == pool);
        Ok(&found.ok_or(Code::ServiceUnavailable)?.1)
    }
}
