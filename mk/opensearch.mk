# The opensearch sink against conda-forge's OpenSearch, which micromamba installs.
# OPENSEARCH_TESTS=test_one_node.Documents runs a part. `make test-cluster` starts three nodes, and is not part of CI.

SYSTEM_TESTS += test-system-opensearch
OPENSEARCH_VERSION ?= 3.5.0
OPENSEARCH_TESTS ?= test_one_node
OPENSEARCH_FOLDER := $(TARGET_DIR)/opensearch-$(OPENSEARCH_VERSION)

$(OPENSEARCH_FOLDER)/ready:
	@command -v micromamba >/dev/null || { echo 'these tests get OpenSearch with micromamba; install that' >&2; exit 1; }
	rm -rf '$(@D)'
	micromamba create --yes --quiet --prefix '$(@D)' --override-channels --channel conda-forge \
		opensearch=$(OPENSEARCH_VERSION) openjdk=21
	@touch $@

test-system-tools: $(OPENSEARCH_FOLDER)/ready

.PHONY: test-system-opensearch test-cluster
test-cluster: OPENSEARCH_TESTS = test_three_nodes
test-system-opensearch test-cluster: $(OPENSEARCH_FOLDER)/ready
	$(CARGO) build --locked
	cd tests/opensearch && PYTHONPATH=../rigging SHMQ_TEST_PROGRAMS='$(TARGET_DIR)/debug' \
		SHMQ_TEST_OPENSEARCH='$(OPENSEARCH_FOLDER)' python3 -B -m unittest -v $(OPENSEARCH_TESTS)
