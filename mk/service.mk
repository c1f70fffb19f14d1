# The package against rsyslog, syslog-ng, an OTLP collector and systemd, and `cargo install`. Run as root.
# SERVICE_TESTS=test_rsyslog.Tcp runs a part.

SYSTEM_TESTS += test-system-service
SERVICE_FOLDER := $(TARGET_DIR)/service
SERVICE_TESTS ?= test_rsyslog test_syslog_ng test_otlp test_tls test_outage test_systemd test_cargo_install

$(SERVICE_FOLDER)/venv/ready: tests/service/requirements.txt
	python3 -m venv --clear '$(@D)'
	'$(@D)/bin/pip' install --quiet --disable-pip-version-check -r $<
	@touch $@

# Debian's syslog-ng conflicts with rsyslog, so it is unpacked and not installed. The libraries that it
# needs are in .ci/packages/syslog-ng-libraries.txt.
$(SERVICE_FOLDER)/syslog-ng/ready:
	rm -rf '$(@D)' && mkdir -p '$(@D)'
	cd '$(@D)' && { apt-get download -qq syslog-ng-core || { apt-get update -qq && apt-get download -qq syslog-ng-core; }; }
	dpkg-deb -x '$(@D)'/syslog-ng-core_*.deb '$(@D)'
	@touch $@

test-system-tools: $(SERVICE_FOLDER)/venv/ready $(SERVICE_FOLDER)/syslog-ng/ready

.PHONY: test-system-service service-tests-with-ports service-tests-without-ports
test-system-service: deb $(SERVICE_FOLDER)/venv/ready $(SERVICE_FOLDER)/syslog-ng/ready
	$(CC) $(C_WARNINGS) -o '$(SERVICE_FOLDER)/producer' tests/service/producer.c -I'$(DEB_ROOT)/usr/include' \
		-L'$(DEB_ROOT)$(DEB_LIBDIR)' -Wl,-rpath,'$(DEB_ROOT)$(DEB_LIBDIR)' -lshmq
	$(MAKE) --no-print-directory -j2 --output-sync service-tests-with-ports service-tests-without-ports

# Tests that pick free ports could pick the same one, so they take turns. The others run beside them.
SERVICE_WITHOUT_PORTS := test_systemd% test_cargo_install%
service-tests-with-ports:
	$(call run_service_tests,$(filter-out $(SERVICE_WITHOUT_PORTS),$(SERVICE_TESTS)))
service-tests-without-ports:
	$(call run_service_tests,$(filter $(SERVICE_WITHOUT_PORTS),$(SERVICE_TESTS)))

run_service_tests = $(if $1,cd tests/service && MAKEFLAGS= PYTHONPATH=../rigging SHMQ_TEST_DEB='$(DEB)' SHMQ_TEST_ROOT='$(DEB_ROOT)' \
	SHMQ_TEST_TARGET='$(TARGET_DIR)' SHMQ_TEST_PRODUCER='$(SERVICE_FOLDER)/producer' \
	SHMQ_TEST_SYSLOG_NG='$(SERVICE_FOLDER)/syslog-ng' \
	'$(SERVICE_FOLDER)/venv/bin/python' -B -m unittest -v $1)
