# `make test-arm64` runs the core's tests and the C tests for arm64, under qemu-user. It is not part of CI.
# It needs Debian, with the packages gcc-aarch64-linux-gnu, libc6-dev-arm64-cross and qemu-user.
# The emulator runs arm64's instructions and ABI, but keeps the host's stronger memory ordering.

ARM64 := aarch64-unknown-linux-gnu
ARM64_FOLDER := $(TARGET_DIR)/arm64
ARM64_RUSTC := $(ARM64_FOLDER)/toolchain/rustc
ARM64_DEBUG := $(ARM64_FOLDER)/$(ARM64)/debug
ARM64_CC := aarch64-linux-gnu-gcc
ARM64_RUN := qemu-aarch64 -L /usr/aarch64-linux-gnu
ARM64_CARGO := RUSTC='$(ARM64_RUSTC)' CARGO_TARGET_DIR='$(ARM64_FOLDER)' CARGO_BUILD_TARGET=$(ARM64) \
	CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_LINKER=$(ARM64_CC) \
	CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_RUNNER='$(ARM64_RUN)' $(CARGO)
ARM64_C_TESTS := $(patsubst shmq-ffi/tests/c/%.c,test-arm64-c-%,$(wildcard shmq-ffi/tests/c/*.c))

.PHONY: test-arm64 test-arm64-core arm64-tools arm64-libraries $(ARM64_C_TESTS)
test-arm64: test-arm64-core $(ARM64_C_TESTS)

arm64-tools:
	@command -v $(ARM64_CC) >/dev/null && command -v qemu-aarch64 >/dev/null || { echo 'make test-arm64 needs:' \
		'apt-get install --no-install-recommends gcc-aarch64-linux-gnu libc6-dev-arm64-cross qemu-user' >&2; exit 1; }

$(ARM64_RUSTC): | arm64-tools
	tests/arm64/unpack-rust '$(@D)'

# The emulator has neither futex_waitv nor seccomp, adds page faults of its own, and cannot run a test that starts itself.
test-arm64-core: $(ARM64_RUSTC)
	$(ARM64_CARGO) test --locked -p shmq-core --all-features --tests --no-fail-fast -- \
		--skip two_watchers --skip without_futex_waitv --skip page_faults --skip before_there_is_one

arm64-libraries: $(ARM64_RUSTC)
	$(ARM64_CARGO) build --locked -p shmq-ffi
	$(MAKE) --no-print-directory CC=$(ARM64_CC) $(ARM64_DEBUG)/libshmq.so $(ARM64_DEBUG)/libshmq-syslog.so

test-arm64-c-syslog: ARM64_ENVIRONMENT := -E LD_PRELOAD=libshmq-syslog.so -E SHMQ_QUEUE=
test-arm64-c-crash: ARM64_SHIMS := tests/arm64/no_queued_faults.c

$(ARM64_C_TESTS): test-arm64-c-%: shmq-ffi/tests/c/%.c arm64-libraries
	@mkdir -p $(ARM64_DEBUG)/c-tests
	@$(ARM64_CC) -std=gnu11 $(C_WARNINGS) -g -Iinclude -o $(ARM64_DEBUG)/c-tests/$* $< tests/arm64/no_seccomp.c $(ARM64_SHIMS) \
		-Wl,--wrap=prctl -pthread -L$(ARM64_DEBUG) -Wl,--as-needed -lshmq -ldl -lrt -lm
	@ADDR2LINE=aarch64-linux-gnu-addr2line $(ARM64_RUN) -E LD_LIBRARY_PATH=$(ARM64_DEBUG) $(ARM64_ENVIRONMENT) $(ARM64_DEBUG)/c-tests/$*
