# The Python package: `make wheel`, its tests, and the linters of all Python. These fetch their tools.
# PYTHON_TESTS='-k gunicorn' runs a part.

PYTHON_TOOLS := $(TARGET_DIR)/python-tools
PYTHON_SOURCES := examples/python shmq-core/tests/fixtures/read_queue.py bench/python
PYTHON_PACKAGE := shmq-python/python/shmq shmq-python/backend
PYTHON_MANIFEST := --manifest-path shmq-python/Cargo.toml
WHEEL_FOLDER := $(TARGET_DIR)/wheel
WHEEL_TOOLS := $(TARGET_DIR)/wheel-tools
WHEEL_PROGRAMS := $(RELEASE)
PIP_QUIET := --quiet --disable-pip-version-check

$(PYTHON_TOOLS)/ready: .ci/python-tools.txt
	python3 -m venv --clear '$(@D)'
	'$(@D)/bin/pip' install $(PIP_QUIET) -r $<
	@touch $@

.PHONY: lint-python
lint-python: $(PYTHON_TOOLS)/ready
	'$(PYTHON_TOOLS)/bin/ruff' check --no-cache .
	'$(PYTHON_TOOLS)/bin/mypy' --strict --cache-dir '$(PYTHON_TOOLS)/cache' --python-version 3.10 $(PYTHON_PACKAGE)
	MYPYPATH=shmq-python/python '$(PYTHON_TOOLS)/bin/mypy' --strict --cache-dir '$(PYTHON_TOOLS)/cache' $(PYTHON_SOURCES)
	$(CARGO) fmt $(PYTHON_MANIFEST) --check
	$(CARGO) clippy $(PYTHON_MANIFEST) --target-dir '$(TARGET_DIR)' --locked -- -D warnings

$(WHEEL_TOOLS)/ready: packaging/wheel-tools.txt
	python3 -m venv --clear '$(@D)'
	'$(@D)/bin/pip' install $(PIP_QUIET) -r $<
	@touch $@

# auditwheel tags it for the oldest glibc that both the extension and the programs run on.
.PHONY: wheel
wheel: $(WHEEL_TOOLS)/ready $(WHEEL_PROGRAMS)/shmqd
	rm -rf '$(WHEEL_FOLDER)'
	CARGO_TARGET_DIR='$(TARGET_DIR)' '$(<D)/bin/pip' wheel --disable-pip-version-check --wheel-dir '$(WHEEL_FOLDER)/untagged' \
		--config-settings programs='$(WHEEL_PROGRAMS)' .
	PATH='$(<D)/bin':"$$PATH" auditwheel repair --wheel-dir '$(WHEEL_FOLDER)' '$(WHEEL_FOLDER)'/untagged/*.whl
	rm -r '$(WHEEL_FOLDER)/untagged'
	@ls '$(WHEEL_FOLDER)'/*.whl

# $(call wheel_environment,FOLDER,REQUIREMENTS) makes a fresh environment with the wheel in it.
wheel_environment = python3 -m venv --clear '$1' && '$1/bin/pip' install $(PIP_QUIET) -r $2 '$(WHEEL_FOLDER)'/*.whl

test-system-tools: $(WHEEL_TOOLS)/ready

SYSTEM_TESTS += test-system-python
.PHONY: test-system-python
test-system-python: wheel
	$(call wheel_environment,$(TARGET_DIR)/python-tests,shmq-python/tests/requirements.txt)
	CARGO_TARGET_DIR='$(TARGET_DIR)' '$(TARGET_DIR)/python-tests/bin/python' -B -m pytest -p no:cacheprovider \
		shmq-python/tests $(PYTHON_TESTS)

# The benchmark's section `python` asks for this.
.PHONY: bench-python-environment
bench-python-environment: wheel
	$(call wheel_environment,$(TARGET_DIR)/python-bench,bench/python/requirements.txt)
