# The demo. It is built without optimisation, which takes a fraction of the time.

DEMO := $(TARGET_DIR)/debug

.PHONY: demo demo-programs test-demo
demo: demo-programs
	@examples/demo.sh '$(DEMO)'

demo-programs:
	$(CARGO) build --locked --lib --bins --example producer
	@touch '$(DEMO)/libshmq_ffi.a'
	@$(MAKE) --no-print-directory '$(DEMO)/examples/c-producer' '$(DEMO)/examples/c-worker'

$(DEMO)/examples/c-%: examples/c/%.c $(DEMO)/libshmq.so
	$(CC) $(C_WARNINGS) $(CFLAGS) -Iinclude -o $@ $< -L$(DEMO) -lshmq -Wl,-rpath,'$$ORIGIN/..'

SYSTEM_TESTS += test-demo
test-demo: demo-programs
	shown=$$(examples/demo.sh '$(DEMO)') && test "$$(echo "$$shown" | grep -c ' NOTICE .*done')" = 4 && \
		test "$$(echo "$$shown" | grep -o -e 'job 42' -e 'allocating 30.2 GiB' | xargs)" = 'job 42 job 42 allocating 30.2 GiB'
