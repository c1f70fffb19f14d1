# Checks of shmq against promtool, real shells, tmux, man, other users and mounts. They need root.

SYSTEM_TESTS += test-system-cli

.PHONY: test-system-cli
test-system-cli:
	$(CARGO) build --locked
	shmq-cli/tests/system.sh '$(TARGET_DIR)/debug/shmq'
