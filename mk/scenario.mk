# The promises with real programs: on each file system, across a container's border, and beside each
# release. Run as root. SCENARIO_TESTS=test_releases.ReleasedConsumers runs a part.

RELEASES := 0.1.0=d6d5c3bf64d4549017f2d893dc1d1e4b7ec05ebe
RELEASES += 0.2.0=d0a06feb77fcacd054a7527a50b5c6bc9b17cbbb

SCENARIO_TESTS ?= test_released_core test_file_systems test_container test_endings test_releases test_released_files
SCENARIO_FOLDER := $(TARGET_DIR)/scenario

SYSTEM_TESTS += test-system-scenario
.PHONY: test-system-scenario
test-system-scenario: $(TARGET_DIR)/debug/libshmq.so $(TARGET_DIR)/debug/libshmq-syslog.so
	+tests/scenario/build . '$(TARGET_DIR)' '$(SCENARIO_FOLDER)/new'
	+printf '%s\n' $(RELEASES) | xargs -P0 -n1 tests/scenario/build-release '$(TARGET_DIR)' '$(SCENARIO_FOLDER)'
	cd tests/scenario && PATH="$$PATH:/usr/sbin" PYTHONPATH=../rigging SHMQ_TEST_BUILDS='$(SCENARIO_FOLDER)' \
		SHMQ_TEST_RELEASES='$(RELEASES)' python3 -B parallel.py $(SCENARIO_TESTS)
