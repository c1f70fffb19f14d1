//! What a document gives up so that the cluster takes it.
//!
//! Each step leaves less to give up, so a record is stored or rejected after a bounded number of tries.

/// How many fields move one by one before all do.
const MAX_MOVED_SINGLY: usize = 4;
/// No text is cut shorter than this, in bytes.
const MIN_ROOM: usize = 4096;

/// The default is the whole document.
#[derive(Clone, Default)]
pub struct Form {
    /// The names of the fields that follow the message as text, where they need no mapping.
    moved: Vec<String>,
    is_all_moved: bool,
    /// How many bytes of the message, and of each value, are kept.
    room: Option<usize>,
}

impl Form {
    pub fn moves(&self, name: &str) -> bool {
        self.is_all_moved || self.moved.iter().any(|moved| moved == name)
    }

    pub fn is_all_moved(&self) -> bool {
        self.is_all_moved
    }

    pub fn room(&self) -> usize {
        self.room.unwrap_or(usize::MAX)
    }

    /// Moves the field that the cluster has `blamed` into the message, or else all. False if all are there.
    pub fn move_fields(&mut self, blamed: Option<String>) -> bool {
        match blamed.filter(|name| !self.moves(name) && self.moved.len() < MAX_MOVED_SINGLY) {
            Some(name) => self.moved.push(name),
            None if self.is_all_moved => return false,
            None => self.is_all_moved = true,
        }
        true
    }

    /// Cuts the texts of a document that is too large at `size` bytes. False if it is as small as it gets.
    pub fn shrink(&mut self, size: usize) -> bool {
        if size <= 2 * MIN_ROOM {
            return false;
        }
        if self.room() == MIN_ROOM {
            return self.move_fields(None);
        }
        self.room = Some(MIN_ROOM.max(self.room().min(size) / 2));
        true
    }
}
