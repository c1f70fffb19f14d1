//! One subject on a new queue: what the others do meanwhile, and all that must hold afterwards.

use shmq_core::{Consumer, Options, Order, Producer, Queue};
use shmq_crash::journal::{LONG, SHORT};
use shmq_crash::scene::Scene;
use shmq_crash::stretch::Stretch;

use crate::audit::Audit;
use crate::launcher::Launcher;
use crate::tracee::Tracee;

/// A small queue keeps the scans of its tables short, and a little traffic goes all the way round.
const SIZE: usize = 256 << 10;

pub struct Run<'a> {
    launcher: &'a Launcher,
    stretch: Stretch,
    scene: Scene,
    consumer: Consumer,
    audit: Audit<'a>,
    /// Producers of the tracer's, which nothing may harm.
    bystanders: Vec<Producer>,
    /// The journal's number for the append in the stretch, if there is one.
    traced_append: Option<usize>,
}

impl<'a> Run<'a> {
    /// Starts a subject on a queue with `lanes` lanes, and stops it at the start of `stretch`.
    pub fn start(launcher: &'a Launcher, stretch: Stretch, order: Order, lanes: u32) -> (Self, Tracee) {
        let scene = Scene::new(Options::new().size(SIZE as u64).producers(lanes).order(order));
        let consumer = scene.queue.consumer().unwrap();
        let audit = Audit::new(&launcher.journal);
        let tracee = launcher.launch(stretch, &scene.path);
        if stretch.borrows() {
            assert!(scene.status().lanes_in_use < lanes / 2, "every thread of the subject has a lane of its own");
        }
        let traced_append = stretch.appends().then(|| launcher.journal.appends().len() - 1);
        (Self { launcher, stretch, scene, consumer, audit, bystanders: Vec::new(), traced_append }, tracee)
    }

    fn drain(&mut self) {
        self.audit.drain(&mut self.consumer);
    }

    /// Has the consumer take back what the dead have left. The living must keep what they have.
    pub fn reclaim(&mut self) {
        self.drain();
        self.consumer.reclaim().unwrap();
    }

    /// Opens the queue afresh, as a new program does, and takes the first free lanes for bystanders.
    pub fn add_bystanders(&mut self, count: usize) {
        let queue = Queue::open(&self.scene.path).unwrap();
        self.bystanders.extend((0..count).map(|_| queue.producer("bystander").unwrap()));
        self.check_flow();
    }

    /// Gives the bystanders' lanes back.
    pub fn remove_bystanders(&mut self) {
        self.bystanders.clear();
    }

    /// Checks that a record of each bystander comes out at once.
    fn check_flow(&mut self) {
        for bystander in &mut self.bystanders {
            self.launcher.journal.record(SHORT, |record| bystander.append(record));
        }
        self.drain();
    }

    /// Sends more through the queue than it holds, so that whatever the subject has read of the
    /// pool is out of date. The queue is never more than a quarter full.
    pub fn pass_traffic(&mut self) {
        for number in 0..SIZE.div_ceil(LONG) {
            let turn = number % self.bystanders.len();
            self.launcher.journal.record(LONG, |record| self.bystanders[turn].append(record));
            if number % 4 == 3 {
                self.drain();
            }
        }
        self.reclaim();
    }

    /// Sees the subject, which is no longer traced, to its end, and checks the queue. Tells whether
    /// the append in the stretch was delivered.
    pub fn finish(mut self) -> bool {
        loop {
            match self.launcher.read_line().as_str() {
                // The bystanders get the lanes of the dead, which the subject must then leave alone.
                "settled" => {
                    self.reclaim();
                    self.add_bystanders(4);
                }
                "grown" => self.check_flow(),
                "closed" => self.check_closed(),
                "over" => break,
                line => panic!("the subject {line}"),
            }
            self.launcher.answer();
        }
        if self.bystanders.is_empty() {
            self.add_bystanders(3);
        }
        self.check_flow();
        self.remove_bystanders();
        self.reclaim();
        // An append that never returned may be found only by that sweep.
        self.drain();
        self.audit.finish();
        self.scene.check_end(&mut self.consumer, []);
        self.scene.check_room();
        self.traced_append.is_some_and(|number| self.audit.has_come(number))
    }

    /// Checks that the subject has given back its lanes although it is still alive.
    fn check_closed(&mut self) {
        self.check_flow();
        // The lanes of a family's dead wait for its next newcomer, or for the end of its lease.
        if !self.stretch.is_in_family() {
            let in_use = self.scene.status().lanes_in_use as usize;
            assert_eq!(in_use, self.bystanders.len(), "the subject kept a lane, or released a bystander's");
        }
    }
}
