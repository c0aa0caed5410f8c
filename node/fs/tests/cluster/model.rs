//! What a file system should be: a tree that changes by one operation at a time.

use std::collections::BTreeMap;
use std::rc::Rc;

use scree_fs::{Error, Renaming};

/// Tells a file from all others. It is kept as the file's owner.
pub type Tag = u32;
/// A directory, and a name of one byte.
pub type Place = (Tag, u8);
pub type Contents = Rc<Vec<u8>>;

#[derive(Clone, Debug)]
pub enum Operation {
    Create(Place, Tag, bool),
    Link(Tag, Place),
    Remove(Place, bool),
    Rename(Place, Place, Renaming),
    Lookup(Place),
    Open(Tag),
    Commit(Tag, Contents),
    Nothing,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Answer {
    Done,
    Found(Tag),
    Read(Contents),
}

pub type Outcome = Result<Answer, Error>;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Tree {
    pub names: BTreeMap<Place, Tag>,
    /// Of all that has a name, and of the top. A directory has no contents.
    pub files: BTreeMap<Tag, Option<Contents>>,
}

impl Tree {
    pub fn is_directory(&self, tag: Tag) -> bool {
        self.files.get(&tag) == Some(&None)
    }

    fn at(&self, place: Place) -> Result<Option<Tag>, Error> {
        self.is_directory(place.0).then(|| self.names.get(&place).copied()).ok_or(Error::Absent)
    }

    fn check_outside(&self, moved: Tag, directory: Tag) -> Result<(), Error> {
        let parent = |tag: &Tag| {
            self.names.iter().find(|(_, it)| *it == tag).map(|((parent, _), _)| *parent)
        };
        let is_inside = std::iter::successors(Some(directory), parent).any(|it| it == moved);
        if is_inside {
            Err(Error::Invalid("a directory cannot be moved into itself"))
        } else {
            Ok(())
        }
    }

    fn check_removable(&self, tag: Tag, as_directory: bool) -> Result<(), Error> {
        match (self.is_directory(tag), as_directory) {
            (true, false) => Err(Error::IsDirectory),
            (false, true) => Err(Error::NotDirectory),
            _ if self.names.keys().any(|(parent, _)| *parent == tag) => Err(Error::NotEmpty),
            _ => Ok(()),
        }
    }

    fn forget_if_unnamed(&mut self, tag: Tag) {
        if !self.names.values().any(|it| *it == tag) {
            self.files.remove(&tag);
        }
    }

    /// It changes nothing if it fails.
    pub fn apply(&mut self, operation: &Operation) -> Outcome {
        match *operation {
            Operation::Nothing => {}
            Operation::Lookup(place) => {
                return self.at(place)?.map(Answer::Found).ok_or(Error::Absent);
            }
            Operation::Open(tag) => {
                return self
                    .files
                    .get(&tag)
                    .cloned()
                    .flatten()
                    .map(Answer::Read)
                    .ok_or(Error::Absent);
            }
            Operation::Commit(tag, ref contents) => {
                self.files.get_mut(&tag).into_iter().for_each(|it| *it = Some(contents.clone()))
            }
            Operation::Create(place, tag, is_directory) => {
                self.at(place)?.map_or(Ok(()), |_| Err(Error::Exists))?;
                self.names.insert(place, tag);
                self.files.insert(tag, (!is_directory).then(Rc::default));
            }
            Operation::Link(tag, place) => {
                self.files.get(&tag).ok_or(Error::Absent)?;
                self.at(place)?.map_or(Ok(()), |_| Err(Error::Exists))?;
                self.names.insert(place, tag);
            }
            Operation::Remove(place, as_directory) => {
                let tag = self.at(place)?.ok_or(Error::Absent)?;
                self.check_removable(tag, as_directory)?;
                self.names.remove(&place);
                self.forget_if_unnamed(tag);
            }
            Operation::Rename(from, to, how) => {
                let (tag, other) = (self.at(from)?.ok_or(Error::Absent)?, self.at(to)?);
                match (other, how) {
                    (None, Renaming::Exchange) => return Err(Error::Absent),
                    (Some(_), Renaming::Refuse) => return Err(Error::Exists),
                    (Some(other), _) if other == tag => return Ok(Answer::Done),
                    (Some(other), Renaming::Exchange) => self.check_outside(other, from.0)?,
                    (Some(other), _) => self.check_removable(other, self.is_directory(tag))?,
                    (None, _) => {}
                }
                self.check_outside(tag, to.0)?;
                self.names.remove(&from);
                self.names.insert(to, tag);
                self.names
                    .extend(other.filter(|_| how == Renaming::Exchange).map(|other| (from, other)));
                other.into_iter().for_each(|other| self.forget_if_unnamed(other));
            }
        }
        Ok(Answer::Done)
    }

    /// Each order in which the operations give their outcomes, as the trees on its way. One without
    /// an outcome may also be left out.
    pub fn orders(&self, operations: &[(Operation, Option<Outcome>)]) -> Vec<Vec<Self>> {
        let mut orders = Vec::from_iter(
            operations.iter().all(|(_, outcome)| outcome.is_none()).then(|| vec![self.clone()]),
        );
        for (at, (operation, outcome)) in operations.iter().enumerate() {
            let (mut next, rest) =
                (self.clone(), [&operations[..at], &operations[at + 1..]].concat());
            let given = next.apply(operation);
            if outcome.as_ref().is_none_or(|it| *it == given) {
                orders.extend(
                    next.orders(&rest)
                        .into_iter()
                        .map(|order| [vec![self.clone()], order].concat()),
                );
            }
        }
        orders
    }
}

/// What each round of operations may have gone through.
#[derive(Default)]
pub struct History(pub Vec<Vec<Vec<Tree>>>);

impl History {
    /// The first moment from `floor` on at which a read would have had this outcome. Moment 2r is
    /// the start of round r, and 2r + 1 what became of that during the round.
    pub fn moment_of(&self, read: &Operation, outcome: &Outcome, floor: usize) -> Option<usize> {
        (floor..2 * self.0.len()).find(|moment| {
            self.0[moment / 2].iter().any(|order| {
                let mut outcomes =
                    Vec::from_iter(order.iter().map(|tree| tree.clone().apply(read)));
                outcomes.dedup();
                if moment % 2 == 0 {
                    outcomes[0] == *outcome
                } else {
                    outcomes[1..].contains(outcome)
                }
            })
        })
    }
}
