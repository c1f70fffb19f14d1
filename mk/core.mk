# The tests of the core that `cargo test` does not run by itself.

KILLS ?= 10000
# In a folder of its own, it need not wait for a release build that is under way.
TRACED_TEST = $(CARGO) test --release --locked -p shmq-crash --test traced --target-dir $(TARGET_DIR)/traced

.PHONY: test-traced test-loom test-examples test-system-namespaces test-system-traced soak fuzz

test: test-traced test-loom test-examples

test-examples:
	test "$$($(CARGO) run -q --locked -p shmq-core --features shared_memory --example shmem_lists | xargs)" = "1 4 9 16"

# Kills, pauses and signals the release build at a sample of the instructions of an append, a fork and a
# thread's exit, and counts its system calls: `make test-traced [SEED=N]`.
test-traced:
	SHMQ_TRACE_SEED=$(SEED) $(TRACED_TEST)

# The same at every instruction.
SYSTEM_TESTS += test-system-traced
test-system-traced:
	SHMQ_TRACE_POINTS=all $(TRACED_TEST) anywhere

# Explores the interleavings of the shipped atomics.
test-loom:
	RUSTFLAGS='--cfg shmq_loom' $(CARGO) test --locked -p shmq-core --lib --target-dir $(TARGET_DIR)/loom

SYSTEM_TESTS += test-system-namespaces
test-system-namespaces:
	$(CARGO) test --locked --workspace --all-features --test namespaces

# Kills and pauses producers and shmqd at random, amid forks, signals and threads: `make soak [KILLS=N] [SEED=N]`.
soak:
	$(CARGO) build --release --locked -p shmq-daemon -p shmq-crash
	$(RELEASE)/soak $(KILLS) $(SEED)

# Needs a nightly toolchain and cargo-fuzz: `make fuzz [FUZZ=NAME] [SECONDS=N]`.
fuzz:
	$(CARGO) +nightly fuzz run $(or $(FUZZ),region) -- -max_total_time=$(or $(SECONDS),600) -timeout=10

# A reader written from docs/format.md alone agrees with the library.
SYSTEM_TESTS += test-system-format
.PHONY: test-system-format
test-system-format:
	cd shmq-core/tests/fixtures && for file in v1-*.shmq; do ./read_queue.py $$file | cmp - v1.expected || exit; done
