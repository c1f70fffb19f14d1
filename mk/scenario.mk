# The promises with real programs: on each file system, across a container's border, and beside the
# last release. Run as root. SCENARIO_TESTS=test_releases.ReleasedConsumers runs a part.

LAST_RELEASE := d6d5c3bf64d4549017f2d893dc1d1e4b7ec05ebe
SCENARIO_TESTS ?= test_file_systems test_container test_releases
SCENARIO_FOLDER := $(TARGET_DIR)/scenario

SYSTEM_TESTS += test-system-scenario
.PHONY: test-system-scenario
test-system-scenario:
	+tests/scenario/build . '$(TARGET_DIR)' '$(SCENARIO_FOLDER)/new'
	+tests/scenario/build-release $(LAST_RELEASE) '$(TARGET_DIR)' '$(SCENARIO_FOLDER)'
	cd tests/scenario && PATH="$$PATH:/usr/sbin" PYTHONPATH=../rigging SHMQ_TEST_BUILDS='$(SCENARIO_FOLDER)' \
		python3 -B -m unittest -v $(SCENARIO_TESTS)
