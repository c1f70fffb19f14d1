//! One process stopped or killed at one named point, and all that must hold afterwards.

use std::time::Duration;

use shmq_core::{ErrorKind, Order};

use crate::process::{Process, actor, until};
use crate::scene::{BYSTANDER, Scene};
use crate::script::Checker;

const VICTIM: u32 = 1;

/// Stops or kills a producer beside a running consumer. `fault` is a value of `SHMQ_FAULT`.
pub fn producer(order: Order, fault: &str) {
    let mut scene = Scene::small(order);
    let mut consumer = scene.queue.consumer().unwrap();
    let mut victim = Process::with_fault(&mut scene.producer(VICTIM), fault);
    until(fault, || {
        consumer.wait(Some(Duration::from_millis(10))).unwrap();
        scene.drain(&mut consumer);
        victim.is_stopped_or_killed()
    });
    if fault.contains(":stop") {
        // A stopped producer is alive, and must keep what it has.
        consumer.reclaim().unwrap();
    }
    scene.check_flow(&mut consumer);
    assert!(scene.checker.count(VICTIM) >= scene.tally.accepted(VICTIM), "accepted records are held up");
    victim.dismiss();
    until("the victim's end", || {
        scene.drain(&mut consumer);
        victim.has_ended()
    });
    if fault.contains(":stop") {
        victim.output();
    }
    scene.check_end(&mut consumer, [VICTIM]);
    scene.check_flow(&mut consumer);
    scene.check_end(&mut consumer, [BYSTANDER]);
    scene.check_room();
}

/// Leaves the lanes of two producers that died while claiming blocks. They are writers 2 and 3.
fn leave_dead_producers(scene: &Scene) {
    drop([2, 3].map(|writer| Process::with_fault(&mut scene.producer(writer), "claim-linked:stop").wait_for_fault()));
}

/// Stops or kills a producer that clears up after dead ones, with no consumer running.
pub fn heir(order: Order, fault: &str) {
    let mut scene = Scene::small(order);
    leave_dead_producers(&scene);
    let mut victim = Process::with_fault(&mut scene.producer(VICTIM), fault).wait_for_fault();
    let mut consumer = scene.queue.consumer().unwrap();
    scene.check_flow(&mut consumer);
    victim.dismiss();
    until("the victim's end", || {
        scene.drain(&mut consumer);
        victim.has_ended()
    });
    scene.check_end(&mut consumer, 0..4);
    scene.check_room();
}

/// Stops or kills a consumer that keeps its checker in its checkpoint, and has another go on from there.
pub fn consumer(order: Order, fault: &str) {
    let mut scene = Scene::small(order);
    // Opening the queue clears up after the dead too. For a fault in the consumer's own reclaiming, the
    // producers therefore die only once the victim is the consumer.
    let is_reclaiming = fault.starts_with("reclaim");
    if !is_reclaiming {
        leave_dead_producers(&scene);
    }
    let mut victim = Process::with_fault(&mut actor("consume", &scene.path, &[]), fault);
    if is_reclaiming {
        until("the consumer", || scene.status().consumer.is_some());
        leave_dead_producers(&scene);
    }
    let append = |scene: &Scene| {
        let mut producers = [BYSTANDER, VICTIM].map(|writer| (writer, scene.queue.producer("busy").unwrap()));
        (0..12).all(|_| producers.iter_mut().all(|(writer, producer)| scene.tally.append_next(*writer, producer)))
    };
    until(fault, || {
        // Each round comes once the consumer has been through its idle steps too.
        until(fault, || victim.is_stopped_or_killed() || scene.status().used_bytes == 0);
        if victim.is_stopped_or_killed() {
            return true;
        }
        append(&scene);
        false
    });
    assert!(append(&scene), "producers were held up");
    if fault.contains(":stop") {
        let refusal = scene.queue.consumer().unwrap_err();
        assert_eq!(refusal.kind(), ErrorKind::Busy);
        assert!(refusal.to_string().contains(&format!("process {} ", victim.pid())), "{refusal}");
        victim.dismiss();
        victim.output();
    } else {
        drop(victim);
    }
    let mut consumer = scene.queue.consumer().unwrap();
    scene.checker = Checker::restore(consumer.checkpoint());
    // Some lanes only, so that a cursor staged for another would be committed by mistake.
    let batch = consumer.take(shmq_core::Limit::entries(1)).unwrap();
    scene.checker.see_batch(&batch);
    batch.ack();
    drop(consumer);
    let mut consumer = scene.queue.consumer().unwrap();
    scene.check_flow(&mut consumer);
    scene.check_end(&mut consumer, 0..4);
    scene.check_room();
}
