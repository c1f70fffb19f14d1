//! The stretches of a producer's life that the tracer goes through instruction by instruction.

/// What the traced thread does between its two marks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stretch {
    /// A short record, through a `Producer` that has appended before.
    Append,
    /// Two records in one step.
    Batch,
    /// A record that is reserved, written in place and committed.
    Reservation,
    /// A record that takes several new blocks.
    SpanningAppend,
    /// A `Producer`'s first record, which takes a block and wakes the lane.
    FirstAppend,
    /// A short record, through a shared handle on a thread that has appended before.
    SharedAppend,
    /// The same with a record whose formatting is deferred.
    DeferredAppend,
    /// A record that takes several new blocks, through a shared handle.
    SharedSpanningAppend,
    /// A thread's first record through a shared handle.
    SharedFirstAppend,
    /// The first record of a thread whose process already has its share of the lanes.
    BorrowingFirstAppend,
    /// The next record of that thread.
    BorrowingAppend,
    /// The end of a thread that has appended through a shared handle.
    ThreadExit,
    /// A process's first `fork`, as the parent runs it.
    ForkInParent,
    /// A `fork`, from the child's first instruction. An earlier child has died with its lanes.
    ForkInChild,
    /// The same in a family: neither child can open the file.
    ForkInFamilyChild,
    /// A child's first record, through the `Producer` that it has inherited.
    ChildFirstAppend,
    /// A child's first record, through a shared handle.
    ChildSharedFirstAppend,
    /// The same in a family.
    FamilyFirstAppend,
}

impl Stretch {
    const ALL: [Self; 18] = [
        Self::Append,
        Self::Batch,
        Self::Reservation,
        Self::SpanningAppend,
        Self::FirstAppend,
        Self::SharedAppend,
        Self::DeferredAppend,
        Self::SharedSpanningAppend,
        Self::SharedFirstAppend,
        Self::BorrowingFirstAppend,
        Self::BorrowingAppend,
        Self::ThreadExit,
        Self::ForkInParent,
        Self::ForkInChild,
        Self::ForkInFamilyChild,
        Self::ChildFirstAppend,
        Self::ChildSharedFirstAppend,
        Self::FamilyFirstAppend,
    ];

    /// The stretch that `Debug` shows as `name`.
    pub fn named(name: &str) -> Self {
        let found = Self::ALL.into_iter().find(|stretch| format!("{stretch:?}") == name);
        found.unwrap_or_else(|| panic!("unknown stretch: {name}"))
    }

    /// Whether a record is appended within it.
    pub fn appends(self) -> bool {
        !matches!(self, Self::ThreadExit | Self::ForkInParent) && !self.begins_at_birth()
    }

    /// Whether the tracer goes over to the child at the `fork` that follows the first mark.
    pub fn begins_at_birth(self) -> bool {
        matches!(self, Self::ForkInChild | Self::ForkInFamilyChild)
    }

    /// Whether the children go on under their parent's lease.
    pub fn is_in_family(self) -> bool {
        matches!(self, Self::ForkInFamilyChild | Self::FamilyFirstAppend)
    }

    /// Whether the thread has no lane of its own.
    pub fn borrows(self) -> bool {
        matches!(self, Self::BorrowingFirstAppend | Self::BorrowingAppend)
    }
}
