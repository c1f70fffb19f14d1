# The demo and the examples. They are built without optimisation, which takes a fraction of the time.

DEMO := $(DEBUG)

.PHONY: demo demo-programs
demo: demo-programs
	@examples/demo.sh '$(DEMO)'

demo-programs:
	$(CARGO) build --locked --lib --bins --example producer
	@touch -c '$(DEMO)/libshmq_ffi.a'
	@$(MAKE) --no-print-directory '$(DEMO)/examples/c-producer' '$(DEMO)/examples/c-worker'

$(DEMO)/examples/c-%: examples/c/%.c $(DEMO)/libshmq.so
	$(CC) $(C_WARNINGS) $(CFLAGS) -Iinclude -o $@ $< -L$(DEMO) -lshmq -Wl,-rpath,'$$ORIGIN/..'

# A job queue in C, whose collector is killed and restarted.
JOBS := $(DEMO)/examples/jobs
.PHONY: example-jobs
test: example-jobs
example-jobs: $(JOBS)/worker $(JOBS)/collector
	@examples/c/jobs/run.sh '$(JOBS)'

$(JOBS)/%: examples/c/jobs/%.c $(DEMO)/libshmq.so
	@mkdir -p $(@D)
	$(CC) $(C_WARNINGS) $(CFLAGS) -Iinclude -o $@ $< -L$(DEMO) -lshmq -Wl,-rpath,'$$ORIGIN/../..'
