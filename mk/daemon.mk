# shmqd under logrotate and on a disk that is really full.

SYSTEM_TESTS += test-system-daemon

.PHONY: test-system-daemon
test-system-daemon:
	PATH="$$PATH:/usr/sbin" $(CARGO) test --locked --workspace --all-features --test system
