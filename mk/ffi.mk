# The C libraries. Cargo makes an archive of the Rust half; these rules add the C half and link
# both into target/[TRIPLE/]PROFILE/.

CFLAGS ?= -O2 -g
OBJCOPY ?= $(shell $(CC) -print-prog-name=objcopy)
C_WARNINGS := -Wall -Wextra -Werror
SHMQ_VERSION := $(shell sed -n 's/^version = "\(.*\)"/\1/p' Cargo.toml)
SONAME := libshmq.so.0
LIBRARY_FILES := libshmq.so libshmq.a libshmq-syslog.so
LIBRARIES := $(addprefix $(RELEASE)/,$(LIBRARY_FILES))
EXPORTS := $(shell sed -n 's/^ *\(shmq_.*\);/\1/p' shmq-ffi/link/libshmq.map)
RUST_SOURCES := Cargo.toml Cargo.lock $(wildcard shmq-*/Cargo.toml internal/*/Cargo.toml) \
	$(shell find shmq-*/src internal/*/src -type f)

# With -fcf-protection the linker would drop both of CET's marks, since rustc writes none. Rust's code returns only to
# where it was called from, which is all that a shadow stack asks. It has no landing pads, so IBT stays unclaimed.
# The unwinder of a musl target knows no shadow stack.
SHADOW_STACK = $(if $(UNWINDER),,$(if $(filter 2 3,$(shell echo __CET__ | $(CC) $(CFLAGS) -E -P -xc -)),-z shstk))

# The core registers thread and fork handlers, so dlclose must not unload it.
LINK_SHARED = @echo '   Linking $@'; $(CC) $(CFLAGS) $(LDFLAGS) -shared -o $@ $(filter %.o %.a,$^) $(UNWINDER) -pthread \
	-Wl,--version-script=$(filter %.map,$^),--gc-sections,--as-needed,-Bsymbolic-functions \
	-Wl,-z,nodelete,-z,defs,-z,relro,-z,now,-z,noexecstack $(SHADOW_STACK) -ldl
# objcopy cannot hide symbols in a compiler's intermediate code, so the objects hold machine code whatever CFLAGS say.
COMPILE_SHIM = $(CHECK_TOOLCHAIN) @mkdir -p $(@D) && $(CC) $(C_WARNINGS) -Iinclude $(CPPFLAGS) $(CFLAGS) \
	-std=gnu11 -fPIC -fno-lto -fvisibility=default -c -o $@ $<
# Cargo leaves the date of a file that it finds current.
MARK_CURRENT = @[ -s $@ ] && touch $@ || \
	{ echo "cargo has not made $@; if its configuration names a target, give the same as TARGET=TRIPLE" >&2; exit 1; }

build: $(LIBRARIES) $(RELEASE)/shmqd

# Without the programs, which take most of the time.
ONLY_LIBRARIES :=
.PHONY: libraries
libraries: $(LIBRARIES)
libraries: ONLY_LIBRARIES := -p shmq-ffi

# Cargo runs only when a source is newer, so `sudo make install` after `make` does not need it. shmq comes with shmqd.
$(RELEASE)/libshmq_ffi.a $(RELEASE)/shmqd: $(RUST_SOURCES)
	$(CHECK_TOOLCHAIN)
	$(CARGO) build --release --locked $(ONLY_LIBRARIES)
	$(MARK_CURRENT)

$(DEBUG)/libshmq_ffi.a: $(RUST_SOURCES)
	$(CHECK_TOOLCHAIN)
	$(CARGO) build --locked -p shmq-ffi
	$(MARK_CURRENT)

.PRECIOUS: $(addprefix $(TARGET_DIR)/%/,crash.o printf.o syslog.o $(LIBRARY_FILES))

$(TARGET_DIR)/%/printf.o: shmq-ffi/c/printf.c $(wildcard shmq-ffi/c/*.h) include/shmq.h
	$(COMPILE_SHIM)

# In a program that links libshmq.a, binding a function at its first call could overflow a small signal stack.
$(TARGET_DIR)/%/crash.o: shmq-ffi/c/crash.c $(wildcard shmq-ffi/c/*.h) include/shmq.h
	$(COMPILE_SHIM) -fno-plt

$(TARGET_DIR)/%/syslog.o: shmq-ffi/c/syslog.c $(wildcard shmq-ffi/c/*.h) include/shmq.h
	$(COMPILE_SHIM)

$(TARGET_DIR)/%/libshmq.so: $(TARGET_DIR)/%/printf.o $(TARGET_DIR)/%/crash.o $(TARGET_DIR)/%/libshmq_ffi.a \
		shmq-ffi/link/libshmq.map
	$(LINK_SHARED) -Wl,-soname,$(SONAME) $(EXPORTS:%=-u %)
	@ln -sf libshmq.so $(@D)/$(SONAME)

$(TARGET_DIR)/%/libshmq-syslog.so: $(TARGET_DIR)/%/syslog.o $(TARGET_DIR)/%/libshmq_ffi.a \
		shmq-ffi/link/libshmq-syslog.map
	$(LINK_SHARED) -Wl,-soname,libshmq-syslog.so

# One object in which only the API is global, so that it cannot clash with a host's own Rust.
$(TARGET_DIR)/%/libshmq.a: $(TARGET_DIR)/%/printf.o $(TARGET_DIR)/%/crash.o $(TARGET_DIR)/%/libshmq_ffi.a \
		shmq-ffi/link/libshmq.map
	@echo '   Linking $@'
	@$(CC) $(filter -m% --target=%,$(CFLAGS)) -r -nostdlib -Wl,--gc-sections,--force-group-allocation $(SHADOW_STACK) \
		-o $(@D)/shmq.o $(filter %.o %.a,$^) $(UNWINDER) $(EXPORTS:%=-u %)
	@$(OBJCOPY) --strip-debug -R .llvmbc -R .llvmcmd $(EXPORTS:%=-G %) $(@D)/shmq.o
	@rm -f $@ && $(AR) rcsD $@ $(@D)/shmq.o

# The C tests run against the debug libraries here, and against installed ones in the system tests.
C_TESTS := $(patsubst shmq-ffi/tests/c/%.c,test-c-%,$(wildcard shmq-ffi/tests/c/*.c))

.PHONY: test-c $(C_TESTS)
test: test-c
test-c: $(C_TESTS)

test-c-syslog: $(DEBUG)/libshmq-syslog.so
test-c-syslog: C_TEST_ENVIRONMENT := LD_PRELOAD=libshmq-syslog.so SHMQ_QUEUE=

$(C_TESTS): test-c-%: shmq-ffi/tests/c/%.c $(DEBUG)/libshmq.so
	@mkdir -p $(DEBUG)/c-tests
	@$(CC) -std=gnu11 $(C_WARNINGS) -g -Iinclude -o $(DEBUG)/c-tests/$* $< $(C_TEST_SHIMS) -pthread \
		-L$(DEBUG) -Wl,--as-needed -lshmq -ldl -lrt -lm
	@$(C_TEST_RUNNER) $(addprefix $(C_TEST_SETTER),LD_LIBRARY_PATH=$(DEBUG) $(C_TEST_ENVIRONMENT)) $(DEBUG)/c-tests/$*

SYSTEM_TESTS += test-system-ffi
.PHONY: test-system-ffi
test-system-ffi: $(LIBRARIES)
	shmq-ffi/tests/system/run.sh

# CPP_TESTS=the_text_equals_fmts runs a part, and CLANGXX names another clang.
SYSTEM_TESTS += test-system-cpp
.PHONY: test-system-cpp
test-system-cpp: $(DEBUG)/libshmq.so
	$(CARGO) build --locked
	shmq-ffi/tests/cpp/run.sh '$(DEBUG)'
