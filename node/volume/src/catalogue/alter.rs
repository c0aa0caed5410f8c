//! Changing a volume's size, its access and its ties to its origin.

use super::Volumes;
use crate::head::Head;
use crate::{Error, Result};

impl Volumes {
    /// A client that is connected keeps the size that it has been told.
    pub async fn resize(&self, name: &str, size: u64, may_shrink: bool) -> Result<()> {
        let volume = self.find_to_alter(name).await?;
        let grow = async |head: &mut Head, _: &mut _| {
            self.check_size(head.shape, size)?;
            head.check_not_importing()?;
            (size >= head.size).then(|| head.size = size).ok_or(Error::WouldShrink)
        };
        match volume.change(grow).await {
            Err(Error::WouldShrink) if may_shrink => {}
            outcome => return outcome.map(drop),
        }
        let image = self.seize(volume).await?;
        let shrink = async {
            let attachment = image.attachment()?;
            attachment
                .make_undoable(async |head| {
                    (head.size == image.size).then_some(()).ok_or(Error::Fenced)
                })
                .await?;
            // Beyond its size a volume has only holes, so growing again brings nothing back.
            image.zero(size.min(image.size)..image.size).await?;
            attachment.keep(size, |_, _| ()).await
        };
        let outcome = shrink.await.map(drop);
        image.close().await;
        outcome
    }

    /// An open volume is served to anyone, from its next connection on.
    pub async fn set_open(&self, name: &str, open: bool) -> Result<()> {
        let set = async |head: &mut Head, _: &mut _| {
            head.open = open;
            Ok(())
        };
        self.find(name).await?.change(set).await.map(drop)
    }

    /// Begins to copy what the volume shares with its origin. It goes on by itself, attached or not.
    pub async fn flatten(&self, name: &str) -> Result<()> {
        let volume = self.find_to_alter(name).await?;
        let begin = async |head: &mut Head, _: &mut _| {
            head.flattening |= !head.view.ancestors.is_empty();
            head.check_not_importing()
        };
        volume.change(begin).await?;
        self.look_after_in_background(&volume).await
    }
}
