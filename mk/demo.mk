# Two C and two Rust producers append to a private queue, and shmqd prints the merged log.

.PHONY: demo
demo: $(RELEASE)/examples/c-producer $(RELEASE)/examples/producer
	@echo
	@cd $(RELEASE)/examples && ../shmqd --output - -- \
		sh -ec './c-producer web & a=$$!; ./c-producer cache & b=$$!; ./producer db & c=$$!; ./producer jobs; \
		wait $$a; wait $$b; wait $$c'

$(RELEASE)/examples/c-producer: examples/c/producer.c $(RELEASE)/libshmq.so
	@mkdir -p $(@D)
	$(CC) $(C_WARNINGS) $(CFLAGS) -Iinclude -o $@ $< -L$(RELEASE) -lshmq -Wl,-rpath,'$$ORIGIN/..'

$(RELEASE)/examples/producer: shmq-core/examples/producer.rs $(RELEASE)/libshmq_ffi.a
	$(CARGO) build --release --locked -p shmq-core --example producer
	@touch $@
