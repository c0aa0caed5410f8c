//! What one operation has done offline.

use std::rc::Rc;

use serde::{Deserialize, Serialize};

use crate::FileId;
use crate::inode::{Data, Inode, Link, Version};
use crate::page::Page;

#[derive(Serialize, Deserialize)]
pub(crate) struct Change {
    /// A rename has two if the name was taken.
    pub steps: Vec<Step>,
}

/// What it has done to one file.
#[derive(Serialize, Deserialize)]
pub(crate) struct Step {
    pub id: FileId,
    /// The name that it has lost, and the one that it has gained.
    pub from: Option<Link>,
    pub to: Option<Link>,
    /// `None` if it is new. It lacks the contents.
    pub before: Option<Inode>,
    /// It has the contents only if they are new.
    pub after: Inode,
    pub is_written: bool,
}

impl Inode {
    /// A file keeps its version's id and time.
    pub(crate) fn without_contents(&self) -> Self {
        let data = match &self.data {
            Data::File { is_shared, version } => {
                let version = Rc::new(Version { body: Default::default(), ..**version });
                Data::File { is_shared: *is_shared, version }
            }
            Data::Directory(_) => Data::Directory(Page::Entries(Vec::new())),
            other => other.clone(),
        };
        Self { data, home: self.home.clone(), xattrs: self.xattrs.clone(), ..*self }
    }

    /// Whether both have the contents of one commit, or are no regular files.
    pub(crate) fn has_version_of(&self, other: &Self) -> bool {
        match (self.version(), other.version()) {
            (Ok(own), Ok(other)) => own.is_same(other),
            _ => true,
        }
    }
}

impl Step {
    pub fn new(
        id: FileId,
        [from, to]: [Option<Link>; 2],
        before: Option<&Inode>,
        after: &Inode,
    ) -> Self {
        let id_of = |inode: &Inode| inode.version().ok().map(|version| version.id);
        let is_written = before.is_some_and(|before| id_of(before) != id_of(after));
        let after = if is_written { after.clone() } else { after.without_contents() };
        Self { id, from, to, before: before.map(Inode::without_contents), after, is_written }
    }
}

impl Change {
    /// Those that it has changed, and their directories.
    pub fn files(&self) -> impl Iterator<Item = FileId> {
        let parents =
            |it: &Step| [&it.from, &it.to].map(|link| link.as_ref().map(|link| link.parent));
        self.steps.iter().flat_map(move |it| parents(it).into_iter().flatten().chain([it.id]))
    }

    pub fn written(&self) -> Option<(FileId, &Version)> {
        let step = self.steps.iter().find(|step| step.is_written)?;
        Some((step.id, step.after.version().ok()?))
    }

    /// Both have only written one file, and this stands for the two from now on.
    pub fn take_over(&mut self, former: Self) {
        for (step, former) in self.steps.iter_mut().zip(former.steps) {
            step.before = former.before;
        }
    }
}
