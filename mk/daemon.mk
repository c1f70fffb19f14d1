# shmqd under logrotate and on a disk that is really full.

SYSTEM_TESTS += test-system-daemon

.PHONY: test-system-daemon
test-system-daemon:
	PATH="$$PATH:/usr/sbin" $(CARGO) test --locked --workspace --all-features --test system

# The long chaos run; `make test` has a short one. SEED alone replays one episode, and with RELOADS or KILLS it is the
# first of the run. SHMQD names another daemon. shmq-daemon/tests/chaos/settings.rs has more settings.
CHAOS_GOAL = $(if $(SEED),0,5000)
# The default of KILLS in core.mk is the soak's.
CHAOS_GIVEN_KILLS = $(if $(filter file,$(origin KILLS)),,$(KILLS))

.PHONY: chaos
chaos:
	CHAOS_RELOADS=$(or $(RELOADS),$(CHAOS_GOAL)) CHAOS_KILLS=$(or $(CHAOS_GIVEN_KILLS),$(CHAOS_GOAL)) \
		CHAOS_SEED=$(SEED) CHAOS_SHMQD=$(abspath $(SHMQD)) \
		$(CARGO) test --locked --workspace --all-features --test chaos -- --nocapture
