//! What an operator's commands need to know of buckets and keys.

use bytes::Bytes;
use scree_client::{Client, Name, PoolId};

use crate::buckets::Buckets;
use crate::error::Error;
use crate::route::check_key;
use crate::stored::OBJECT;

/// What an S3 client would have been told.
#[derive(Debug, thiserror::Error)]
#[error("{}", .0.message)]
pub struct OperatorError(Error);

/// The locator and name of an object's record, whether or not there is one.
pub async fn object_record(
    client: &Client,
    bucket: &str,
    key: &str,
) -> Result<(Bytes, Name), OperatorError> {
    check_key(key).map_err(OperatorError)?;
    let bucket = Buckets::new(client.clone()).find(bucket).await.map_err(OperatorError)?;
    Ok((bucket.id.locator(key), OBJECT))
}

/// Writes that begin after this has returned go to `pool`, unless they name a storage class.
pub async fn set_bucket_pool(
    client: &Client,
    bucket: &str,
    pool: PoolId,
) -> Result<(), OperatorError> {
    Buckets::new(client.clone()).set_pool(bucket, pool).await.map_err(OperatorError)
}
