# Lints the Python: ruff on all of it, and mypy on what is not a test. It fetches both.

PYTHON_TOOLS := $(TARGET_DIR)/python-tools
PYTHON_SOURCES := examples/python shmq-core/tests/fixtures/read_queue.py

$(PYTHON_TOOLS)/ready: .ci/python-tools.txt
	python3 -m venv --clear '$(@D)'
	'$(@D)/bin/pip' install --quiet --disable-pip-version-check -r $<
	@touch $@

.PHONY: lint-python
lint-python: $(PYTHON_TOOLS)/ready
	'$(PYTHON_TOOLS)/bin/ruff' check --no-cache .
	'$(PYTHON_TOOLS)/bin/mypy' --strict --cache-dir '$(PYTHON_TOOLS)/cache' $(PYTHON_SOURCES)
