# Tests of the Dockerfile and of deploy/. Run as root. DEPLOY_TESTS=test_manifests.Sidecar runs a part.

IMAGE_FOLDER := $(TARGET_DIR)/image
IMAGE_PROFILE ?= release
KUBERNETES := $(TARGET_DIR)/kubernetes

# In a network of their own the tests can use the ports that the manifests name. Debian's Python is the one with yaml.
RUN_DEPLOY_TESTS = cd tests/deploy && PATH="$$PATH:/usr/sbin" PYTHONPATH=../rigging:../service \
	SHMQ_TEST_PROGRAMS='$(TARGET_DIR)/debug' SHMQ_TEST_IMAGE='$(abspath $1)' SHMQ_TEST_KUBERNETES='$(KUBERNETES)/bin' \
	unshare --net --mount sh -ec 'ip link set lo up; exec /usr/bin/python3 -B -m unittest -v "$$@"' -

SYSTEM_TESTS += test-system-deploy
.PHONY: test-system-deploy test-image test-kubernetes
test-system-deploy:
	$(CARGO) build --locked
	$(call RUN_DEPLOY_TESTS) $(or $(DEPLOY_TESTS),test_alerts test_manifests)

# It needs buildah, podman and musl-tools. IMAGE_ARCHIVE names what `docker save` wrote, to test in place of a build.
test-image: $(if $(IMAGE_ARCHIVE),,$(TARGET_DIR)/toolchain/x86_64-unknown-linux-musl.ready)
	$(if $(IMAGE_ARCHIVE),,tests/deploy/build-image '$(TOOLCHAIN)/rustc' $(IMAGE_PROFILE) '$(IMAGE_FOLDER)/shmq.tar')
	$(call RUN_DEPLOY_TESTS,$(or $(IMAGE_ARCHIVE),$(IMAGE_FOLDER)/shmq.tar)) $(or $(DEPLOY_TESTS),test_image test_manifests)

$(KUBERNETES)/ready:
	micromamba create -qy -p '$(@D)' -c conda-forge kubernetes-server=1.34 kubernetes-client=1.34 etcd
	@touch $@

test-kubernetes: $(KUBERNETES)/ready
	$(call RUN_DEPLOY_TESTS) test_api_server
