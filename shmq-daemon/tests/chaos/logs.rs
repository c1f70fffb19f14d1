//! The two log files that a queue's file inputs read, and their rotations.
//!
//! The plain one is rotated as by logrotate, which renumbers the older files, and the container's as by the kubelet,
//! which names each for good. No file is deleted before it is packed, so no line may be lost.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use fastrand::Rng;
use flate2::Compression;
use flate2::write::GzEncoder;

use crate::record::{PLAIN, Position, START, STDOUT, Series, tag_of};
use crate::site::Site;
use crate::writer::Writer;

#[derive(Clone, Copy, Debug)]
pub enum Rotation {
    /// The writer finishes its lines in the old file, and then goes on in the new one.
    Rename,
    /// The writer finishes its lines and waits meanwhile: whatever came after the copy would be lost to any reader.
    CopyTruncate,
    /// Packs the files that have been rotated.
    Gzip,
}

/// The tables of a queue's file inputs.
pub fn input_tables(queue: usize) -> String {
    let table = |name: &str, strand: usize, more: &str| {
        let tag = tag_of(START[strand]);
        format!("[[queue.q{queue}.input]]\ntype = 'file'\npaths = ['logs{queue}/{name}*.log']\ntag = '{tag}'\n{more}")
    };
    table("plain", PLAIN, "") + &table("cri", STDOUT, "parse = 'cri'\n")
}

fn open(path: &Path) -> File {
    File::options().create(true).append(true).open(path).unwrap()
}

pub struct Log {
    path: PathBuf,
    file: File,
    is_cri: bool,
    writer: Writer,
    /// How many files it has been rotated to, and how many of the oldest are packed.
    rotated: usize,
    packed: usize,
}

impl Log {
    pub fn create(site: &Site, series: Series, is_cri: bool, rng: Rng) -> Self {
        let path = site.path(&format!("logs{}/{}.log", series.queue, if is_cri { "cri" } else { "plain" }));
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        Self { file: open(&path), path, is_cri, writer: Writer::new(series, is_cri, rng), rotated: 0, packed: 0 }
    }

    pub fn write(&mut self, pieces: u64, written: &mut Position) {
        (0..pieces).for_each(|_| self.file.write_all(self.writer.piece(written).as_bytes()).unwrap());
    }

    pub fn finish_lines(&mut self, written: &mut Position) {
        self.file.write_all(self.writer.finish(written).as_bytes()).unwrap();
    }

    /// The path of the file from the rotation with this `index`, when there have been so many `rotations`.
    fn old_path(&self, index: usize, rotations: usize) -> PathBuf {
        let suffix = if self.is_cri { format!("20200615-{index:06}") } else { (rotations - index).to_string() };
        self.path.with_extension(format!("log.{suffix}{}", if index < self.packed { ".gz" } else { "" }))
    }

    /// Frees the path for one more rotated file, and returns it.
    fn make_room(&mut self) -> PathBuf {
        for index in (0..self.rotated).filter(|_| !self.is_cri) {
            fs::rename(self.old_path(index, self.rotated), self.old_path(index, self.rotated + 1)).unwrap();
        }
        self.rotated += 1;
        self.old_path(self.rotated - 1, self.rotated)
    }

    fn pack_oldest(&mut self) {
        let plain = self.old_path(self.packed, self.rotated);
        self.packed += 1;
        let packed = self.old_path(self.packed - 1, self.rotated);
        let draft = if self.is_cri { packed.with_extension("tmp") } else { packed.clone() };
        let mut packer = GzEncoder::new(File::create(&draft).unwrap(), Compression::fast());
        io::copy(&mut File::open(&plain).unwrap(), &mut packer).unwrap();
        let file = packer.finish().unwrap();
        if self.is_cri {
            fs::rename(draft, packed).unwrap();
        } else {
            file.set_modified(plain.metadata().unwrap().modified().unwrap()).unwrap();
        }
        fs::remove_file(plain).unwrap();
    }

    /// Tells whether there was anything to do.
    pub fn rotate(&mut self, rotation: Rotation, written: &mut Position) -> bool {
        match rotation {
            Rotation::Rename => {
                let old = self.make_room();
                fs::rename(&self.path, old).unwrap();
                let new = open(&self.path);
                self.finish_lines(written);
                self.file = new;
            }
            Rotation::CopyTruncate => {
                self.finish_lines(written);
                let old = self.make_room();
                fs::copy(&self.path, old).unwrap();
                self.file.set_len(0).unwrap();
            }
            Rotation::Gzip if self.packed == self.rotated => return false,
            Rotation::Gzip => (self.packed..self.rotated).for_each(|_| self.pack_oldest()),
        }
        true
    }
}
