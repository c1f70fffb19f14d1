# make bench [LOGS=DIR] [QUILL=PREFIX] [CHART=FILE] [ARGS='throughput --size 64']; docs/benchmark.md has the method.
BENCH_MANIFEST := --manifest-path bench/Cargo.toml
CHART ?= $(RELEASE)/benchmark.svg

.PHONY: bench bench-check

bench: build
	$(CARGO) run --release $(BENCH_MANIFEST) -- $(ARGS) --build '$(RELEASE)' --chart '$(CHART)' \
		$(if $(LOGS),--logs '$(LOGS)') $(if $(QUILL),--quill '$(QUILL)')

bench-check:
	$(CARGO) fmt $(BENCH_MANIFEST) --check
	$(CARGO) clippy $(BENCH_MANIFEST) --all-targets -- -D warnings
	$(CARGO) test $(BENCH_MANIFEST) --no-default-features
