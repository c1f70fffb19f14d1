//! Logs each type whose size depends on the target, and prints what `format!` makes of the same.

use shmq_core::{Queue, info};

macro_rules! both {
    ($($arguments:tt)*) => {{
        info!($($arguments)*);
        println!($($arguments)*);
    }};
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    shmq_core::set_default_producer(Queue::open(std::env::var("SHMQ_QUEUE")?)?.shared_producer("rust")?)?;
    for word in [1, 3_000_000_000, isize::MIN.cast_unsigned(), usize::MAX] {
        let signed = word.cast_signed();
        both!("{} {} {:x} {:#x} {:b} {:>22}", word, signed, word, signed, signed, signed);
        both!("{} {} {} {} {}", 0.1, word, u64::MAX, i128::MIN, "text");
    }
    Ok(())
}
