# shmq and shmqd as a container's first process. Run as root.
# PROGRAMS_TESTS=test_first_process.Run runs a part.

SYSTEM_TESTS += test-system-programs
PROGRAMS_TESTS ?= test_first_process

.PHONY: test-system-programs
test-system-programs:
	$(CARGO) build --locked -p shmq-cli -p shmq-daemon
	cd tests/programs && PATH="$$PATH:/usr/sbin" PYTHONPATH=../rigging SHMQ_TEST_PROGRAMS='$(TARGET_DIR)/debug' \
		python3 -B -m unittest -v $(PROGRAMS_TESTS)
