//! What a producer pays for pages that it has not touched.

use shmq_core::{Options, Queue};

/// The page faults of the calling thread so far.
fn faults() -> u64 {
    let stat = std::fs::read_to_string("/proc/thread-self/stat").unwrap();
    let after_name = stat.rsplit_once(") ").unwrap().1;
    after_name.split(' ').nth(7).unwrap().parse().unwrap()
}

#[test]
fn one_fault_maps_many_pages_and_opening_maps_few() {
    const SIZE: u64 = 32 << 20;
    for len in [64, 200_000] {
        // On a disk, the kernel wants to hear of the first write to each page.
        let folder = tempfile::tempdir_in("/dev/shm").unwrap();
        let path = folder.path().join("queue");
        drop(Queue::create(&path, &Options::new().size(SIZE)).unwrap());
        let record = vec![1; len];

        let at_start = faults();
        let mut producer = Queue::open(&path).unwrap().producer("t").unwrap();
        let when_open = faults();
        let appended = (0..).take_while(|_| producer.append(&record).is_ok()).count();
        let when_full = faults();

        assert!(appended * len > SIZE as usize / 2);
        assert!(when_open - at_start < SIZE / (128 << 10), "{} faults in the open", when_open - at_start);
        assert!(when_full - when_open < SIZE / (64 << 10), "{} faults in the appends", when_full - when_open);
    }
}
