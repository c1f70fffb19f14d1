# `make demo` runs the main job and `make test` the tests; both need only Rust, make and a C compiler.
# Each part of the project keeps its own targets in mk/.

CARGO ?= cargo
# Other tools put a TARGET of their own in the environment, so only the command line's counts.
TARGET := $(CARGO_BUILD_TARGET)
TARGET_DIR := $(abspath $(or $(CARGO_TARGET_DIR),target))
ifneq ($(words $(or $(filter /%,$(firstword $(CARGO_TARGET_DIR))),$(CURDIR))$(CARGO_TARGET_DIR)),1)
$(error make cannot build in a folder with a space in its path; set CARGO_TARGET_DIR to a whole path that has none)
endif
RELEASE := $(TARGET_DIR)$(TARGET:%=/%)/release
DEBUG := $(TARGET_DIR)$(TARGET:%=/%)/debug

.PHONY: all build test test-system test-system-tools lint clean
all: build

build:
	$(CARGO) build --release --locked

# Checks that need other packages or root add themselves here.
SYSTEM_TESTS :=
include $(sort $(wildcard mk/*.mk))

# Many tests wait for a daemon's timer, so more run at once than there are cores.
test:
	RUST_TEST_THREADS=$${RUST_TEST_THREADS:-$$((6 + $$(nproc)))} $(CARGO) test --workspace --all-features --locked

test-system: $(SYSTEM_TESTS)

# Only downloads what they need. Each adds its own.
test-system-tools:

lint:
	$(CARGO) fmt --all --check
	rustfmt --check --edition 2024 fuzz/fuzz_targets/*.rs
	$(CARGO) clippy --workspace --all-targets --all-features --locked -- -D warnings
	$(CARGO) check --workspace --locked
	RUSTDOCFLAGS='-D warnings' $(CARGO) doc --no-deps --all-features --locked -p shmq-core

clean:
	$(CARGO) clean
