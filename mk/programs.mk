# shmq and shmqd as a container's first process, and collecting nginx, haproxy, PostgreSQL, pino and Java.
# Run as root. PROGRAMS_TESTS=test_first_process.Run runs a part.

SYSTEM_TESTS += test-system-programs
PROGRAMS_TESTS ?= test_first_process test_one_log
PROGRAMS_FOLDER := $(TARGET_DIR)/programs

$(PROGRAMS_FOLDER)/ready: tests/programs/package.json tests/programs/package-lock.json
	mkdir -p '$(@D)' && cp $^ '$(@D)'
	cd '$(@D)' && npm ci --ignore-scripts --no-audit --no-fund
	@touch $@

test-system-tools: $(PROGRAMS_FOLDER)/ready

.PHONY: test-system-programs
test-system-programs: $(PROGRAMS_FOLDER)/ready
	$(CARGO) build --locked
	cd tests/programs && PATH="$$PATH:/usr/sbin" PYTHONPATH=../rigging SHMQ_TEST_PROGRAMS='$(TARGET_DIR)/debug' \
		SHMQ_TEST_NODE_MODULES='$(PROGRAMS_FOLDER)/node_modules' python3 -B -m unittest -v $(PROGRAMS_TESTS)
