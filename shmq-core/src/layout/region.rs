//! The mapped file, seen as its parts. This is where offsets become references and pointers.
//!
//! # How shared bytes are used soundly
//!
//! Another process can change any byte at any moment. The tables are therefore reached through
//! atomics only, for which every value is valid. Blocks are reached through raw pointers only:
//! readers copy a range into private memory, and check and parse the copy, so a [`Record`] never
//! borrows shared memory. The one reference into a block is a [`Reservation`]'s `&mut [u8]`, over
//! unpublished bytes that the protocol gives to that producer alone; a process that breaks the
//! protocol can change those bytes, on which no length or address of ours depends.
//!
//! [`Record`]: crate::Record
//! [`Reservation`]: crate::Reservation

use std::fs::File;
use std::io;
use std::mem::offset_of;
use std::ptr::NonNull;

use memmap2::{Advice, MmapOptions, MmapRaw, UncheckedAdvice};

use super::geometry::{Geometry, HEADER_SIZE, LANE_SIZE};
use super::header::{Commit, Header};
use super::lane::{Cursor, Lane};
use super::pool::{Name, Pool};
use super::room_request::RoomRequest;
use crate::list::{Arena, Chain, MpscList};
use crate::sys::atomic::{Acquire, AtomicU32, Relaxed};
use crate::sys::clock::Clock;
use crate::sys::{fault, futex, sigbus};

pub(crate) struct Region {
    pub(crate) geometry: Geometry,
    /// The geometry's offsets, which every access needs.
    lane_table: u64,
    block_table: u64,
    first_block: u64,
    // Declared before the mapping, so dropped before it.
    watch: sigbus::Watch,
    map: MmapRaw,
}

impl Region {
    /// `geometry` comes from `Geometry::plan` or `decode`, so its parts lie within its size.
    pub(crate) fn map(file: &File, geometry: Geometry, writable: bool) -> io::Result<Self> {
        let len = usize::try_from(geometry.size).map_err(|_| io::Error::from_raw_os_error(libc::ENOMEM))?;
        let mut options = MmapOptions::new();
        options.len(len);
        let map = if writable { options.map_raw(file)? } else { options.map_raw_read_only(file)? };
        // A host's core dump has no use for other programs' records.
        let _ = map.advise(Advice::DontDump);
        Ok(Self {
            geometry,
            lane_table: geometry.lane_table(),
            block_table: geometry.block_table(),
            first_block: geometry.first_block(),
            watch: sigbus::Watch::new(&map),
            map,
        })
    }

    /// Maps the pages that a queue mostly uses ahead of need, where the kernel can.
    pub(crate) fn prefault(&self) {
        // A relay is left out: its one writer is in no hurry, and most of a spool is seldom used.
        if self.geometry.is_relay {
            return;
        }
        let _ = self.map.advise_range(Advice::PopulateRead, 0, self.map.len().min(64 << 20));
    }

    /// The same for the blocks that a queue uses while its consumer keeps up.
    pub(crate) fn prefault_start(&self) {
        let start = self.first_block as usize;
        let _ = self.map.advise_range(Advice::PopulateRead, start, (self.map.len() - start).min(1 << 20));
    }

    /// Has a block's pages mapped before they are written. A write to an unmapped page faults for
    /// that page alone, whereas a read maps all the pages around it that anybody has touched.
    pub(crate) fn map_block(&self, block: u32) {
        /// Linux maps the aligned run of this many bytes, unless `fault_around_bytes` was changed.
        const FAULT_AROUND: usize = 64 << 10;
        // A read would gain nothing in a relay, whose pages nobody has touched ahead of its writer.
        let Some((start, len)) = self.span(block, 0).filter(|_| !self.geometry.is_relay) else { return };
        // The last appends to a block prefetch beyond its end, which is slow and in vain unless that is mapped too.
        let len = if block + 1 < self.geometry.blocks { len + 1 } else { len };
        let mut offset = 0;
        while offset < len {
            // SAFETY: the byte lies in this block or the next, and its value is not used.
            unsafe { start.add(offset).read_volatile() };
            offset += FAULT_AROUND - (start.addr().get() + offset) % FAULT_AROUND;
        }
    }

    /// Takes the blocks' pages out of this process's resident set. The file keeps their contents.
    pub(crate) fn unmap_block_pages(&self) {
        let start = self.first_block as usize;
        // SAFETY: the mapping is shared, so no byte changes.
        let _ = unsafe { self.map.unchecked_advise_range(UncheckedAdvice::DontNeed, start, self.map.len() - start) };
    }

    /// Writes the changed pages to the disk, and waits for that. It needs no descriptor.
    pub(crate) fn sync(&self) -> io::Result<()> {
        self.map.flush()
    }

    #[inline]
    pub(crate) fn was_truncated(&self) -> bool {
        self.watch.was_truncated()
    }

    /// False if the file has lost its header or lanes, so that touching them would raise SIGBUS. It asks the kernel.
    pub(crate) fn has_tables(&self) -> bool {
        futex::wake(&self.lane(self.geometry.lanes - 1).tail, 0) >= 0
    }

    /// # Safety
    /// `T` consists of atomics, and the geometry has `count` of them at `offset`.
    #[inline]
    unsafe fn table<T>(&self, offset: u64, count: u32) -> &[T] {
        // SAFETY: the table is aligned and inside the mapping, and any bytes are valid atomics.
        unsafe { std::slice::from_raw_parts(self.map.as_ptr().add(offset as usize).cast(), count as usize) }
    }

    #[inline]
    pub(crate) fn header(&self) -> &Header {
        // SAFETY: the header is made of atomics and is the first page.
        unsafe { &self.table(0, 1)[0] }
    }

    /// For each lane, `UNOWNED` or its owner's lease.
    pub(crate) fn owners(&self) -> &[AtomicU32] {
        // SAFETY: the owner table follows the header.
        unsafe { self.table(HEADER_SIZE, self.geometry.lanes) }
    }

    #[inline]
    pub(crate) fn lanes(&self) -> &[Lane] {
        // SAFETY: a lane is made of atomics, and the geometry places the table.
        unsafe { self.table(self.lane_table, self.geometry.lanes) }
    }

    #[inline]
    pub(crate) fn lane(&self, index: u32) -> &Lane {
        &self.lanes()[index as usize]
    }

    #[inline]
    pub(crate) fn pool(&self) -> Pool<'_> {
        // SAFETY: an entry is made of atomics, and the geometry places the table.
        let entries = unsafe { self.table(self.block_table, self.geometry.blocks) };
        Pool { counters: &self.header().pool, entries }
    }

    /// The name of the block in which `position` of `lane` lies.
    #[inline]
    pub(crate) fn name(&self, lane: u32, position: u64) -> Name {
        Name { lane, number: position >> self.geometry.block_shift }
    }

    /// The address of `position` in `block`, and the bytes from there to the block's end.
    #[inline]
    pub(crate) fn span(&self, block: u32, position: u64) -> Option<(NonNull<u8>, usize)> {
        let geometry = &self.geometry;
        if block >= geometry.blocks {
            return None;
        }
        let within = position & (geometry.block_size() - 1);
        let offset = self.first_block + (u64::from(block) << geometry.block_shift) + within;
        let address = NonNull::new(self.map.as_mut_ptr().wrapping_add(offset as usize))?;
        Some((address, (geometry.block_size() - within) as usize))
    }

    /// Appends to `out` up to `most` bytes from `position` in `block`, not beyond the block's end.
    /// Returns how many.
    #[inline]
    pub(crate) fn copy_out(&self, block: u32, position: u64, most: usize, out: &mut Vec<u8>) -> Option<usize> {
        let (from, room) = self.span(block, position)?;
        let len = room.min(most);
        out.reserve(len);
        // SAFETY: the source lies in one block, and the target in the capacity just reserved.
        unsafe {
            from.as_ptr().copy_to_nonoverlapping(out.as_mut_ptr().add(out.len()), len);
            out.set_len(out.len() + len);
        }
        Some(len)
    }

    /// A copy of the `N` words at `position` in `block`, if the block has so many there.
    #[inline]
    pub(crate) fn read_words<const N: usize>(&self, block: u32, position: u64) -> Option<[u64; N]> {
        let (from, room) = self.span(block, position)?;
        // SAFETY: the source lies in one block, and any bytes make words.
        (8 * N <= room).then(|| unsafe { from.cast::<[u64; N]>().read_unaligned() })
    }

    /// The header and the lane table: all that the ready list may lead to.
    #[inline]
    fn arena(&self) -> Arena<'_> {
        // SAFETY: the range is mapped while `self` lives, and is only reached through atomics.
        unsafe { Arena::from_raw(self.map.as_mut_ptr(), self.block_table as usize) }
    }

    #[inline]
    pub(crate) fn ready(&self) -> MpscList<'_> {
        MpscList::at(self.arena(), offset_of!(Header, ready) as u64).expect("the list is in the header")
    }

    fn first_node(&self) -> u64 {
        self.lane_table + offset_of!(Lane, node) as u64
    }

    /// The lane whose node is at `offset`.
    pub(crate) fn lane_of_node(&self, offset: u64) -> Option<u32> {
        let within = offset.checked_sub(self.first_node()).filter(|within| within % LANE_SIZE == 0)?;
        u32::try_from(within / LANE_SIZE).ok().filter(|&lane| lane < self.geometry.lanes)
    }

    /// Appends `lane` to the ready list and wakes the consumer if it sleeps.
    #[cold]
    pub(crate) fn announce(&self, lane: u32) {
        fault::point("published");
        if let Ok(chain) = Chain::forced(self.arena(), self.first_node() + LANE_SIZE * u64::from(lane)) {
            fault::point("exchange");
            let appending = self.ready().exchange(chain);
            fault::point("link");
            appending.link();
        }
        fault::point("linked");
        // Not only when the list was empty: whoever found it so may have been stopped since.
        self.header().bell.ring();
    }

    /// After a lane has grown by `blocks`: wakes a lingering consumer once all lanes together have grown by two, which
    /// shows that a burst has begun. It rings again at each doubling, in case the first ringer has been stopped.
    pub(crate) fn ring_for_blocks(&self, blocks: u32) {
        let header = self.header();
        if header.bell.is_armed() {
            // A small queue has no block to wait for.
            let step = self.geometry.blocks.div_ceil(128).min(2);
            let before = header.blocks_since_arming.fetch_add(blocks, Relaxed);
            if (before / step).leading_zeros() != (before.wrapping_add(blocks) / step).leading_zeros() {
                header.bell.ring();
            }
        }
    }

    /// Wakes one of those who wait for room. Beside a request for much of it, that one might have to leave the room
    /// to another who sleeps on, so then all are woken.
    #[inline]
    pub(crate) fn wake_for_room(&self) {
        self.header().room.ring_for(if self.pool().request().blocks() > 2 * RoomRequest::SLACK { i32::MAX } else { 1 });
    }

    /// Has appends refused from now on, those that wait for room too.
    pub(crate) fn abandon(&self) {
        self.header().queue_level.mark_abandoned();
        self.header().room.ring_anyway();
    }

    /// The host's boot clock, for this process.
    pub(crate) fn clock(&self) -> Clock {
        Clock::new(|boot| self.header().wall_offset(boot))
    }

    pub(crate) fn commit(&self) -> Commit {
        Commit(self.header().commit.load(Acquire))
    }

    /// The records that all consumers so far have acknowledged.
    pub(crate) fn delivered(&self) -> u64 {
        (0..self.geometry.lanes).fold(0, |sum, lane| sum.wrapping_add(self.cursor(lane).delivered))
    }

    /// A lane's acknowledged cursor, read beside a running consumer.
    pub(crate) fn cursor(&self, lane: u32) -> Cursor {
        self.lane(lane).committed_cursor(&self.header().commit)
    }
}
