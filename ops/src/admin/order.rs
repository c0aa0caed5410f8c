//! The commands that concern S3's users, keys and buckets.

use std::time::Duration;

use anyhow::{Context, Result};
use scree_s3::{BucketChange, NewKey, Operator};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

#[derive(Serialize, Deserialize)]
#[serde(tag = "action", rename_all = "snake_case", deny_unknown_fields)]
pub enum Order {
    CreateUser {
        name: String,
        key: Option<NewKey>,
    },
    ListUsers,
    RevokeUser {
        name: String,
    },
    CreateKey {
        user: String,
        key: Option<NewKey>,
    },
    ListKeys {
        user: Option<String>,
    },
    RotateKey {
        access_key: String,
        grace: Duration,
    },
    RevokeKey {
        access_key: String,
    },
    RotateClusterKey,
    ListBuckets {
        counts: bool,
    },
    SetBucket {
        name: String,
        bytes: Option<Limit>,
        objects: Option<Limit>,
        compression: Option<bool>,
    },
}

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Limit {
    None,
    Most(u64),
}

impl Limit {
    fn most(self) -> Option<u64> {
        match self {
            Self::None => None,
            Self::Most(most) => Some(most),
        }
    }
}

impl Order {
    pub fn only_reads(&self) -> bool {
        matches!(self, Self::ListUsers | Self::ListKeys { .. } | Self::ListBuckets { .. })
    }

    pub async fn carry_out(self, s3: Operator) -> Result<Value> {
        Ok(match self {
            Self::CreateUser { name, key } => json!(s3.create_user(&name, key).await?),
            Self::ListUsers => json!(s3.users().await?),
            Self::RevokeUser { name } => json!(s3.revoke_user(&name).await?),
            Self::CreateKey { user, key } => json!(s3.create_key(&user, key).await?),
            Self::ListKeys { user } => json!(s3.keys(user.as_deref()).await?),
            Self::RotateKey { access_key, grace } => {
                json!(s3.rotate_key(&access_key, grace).await?)
            }
            Self::RevokeKey { access_key } => json!(s3.revoke_key(&access_key).await?),
            Self::RotateClusterKey => json!(s3.rotate_cluster_key().await?),
            Self::ListBuckets { counts } => json!(s3.buckets(counts).await?),
            Self::SetBucket { name, bytes, objects, compression } => {
                let (quota_bytes, quota_objects) =
                    (bytes.map(Limit::most), objects.map(Limit::most));
                let change = BucketChange { pool: None, quota_bytes, quota_objects, compression };
                json!(
                    s3.change_bucket(&name, change)
                        .await
                        .with_context(|| format!("bucket {name}"))?
                )
            }
        })
    }
}
