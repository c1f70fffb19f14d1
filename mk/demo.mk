# The demo. It is built without optimisation, which takes a fraction of the time.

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
