# make TARGET=TRIPLE [CC=COMPILER] builds for one of Rust's targets, into target/TRIPLE/.

RUSTC ?= rustc

ifneq ($(TARGET),)
export CARGO_BUILD_TARGET := $(TARGET)
TARGET_IN_CAPITALS := $(shell echo '$(TARGET)' | tr a-z.- A-Z__)

# Debian's name, such as aarch64-linux-gnu-gcc.
ifeq ($(origin CC),default)
CC := $(subst -unknown,,$(TARGET))-gcc
endif
# For the crates that hold C.
export CC_$(subst -,_,$(TARGET)) ?= $(CC)

# For musl Rust brings a libc of its own. musl-gcc would link it into programs that crash, and this machine's cc does not.
ifeq ($(filter $(shell uname -m)-%-musl,$(TARGET)),)
export CARGO_TARGET_$(TARGET_IN_CAPITALS)_LINKER ?= $(lastword $(filter-out -%,$(subst ',,$(CC))))
endif

RUST_LIBDIR = $(shell $(RUSTC) --print target-libdir --target '$(TARGET)' 2>/dev/null)
# It brings an unwinder too. That of a musl-gcc is made for glibc.
UNWINDER = $(wildcard $(RUST_LIBDIR)/self-contained/libunwind.a)

CHECK_RUST = $(if $(RUST_LIBDIR),,$(error $(RUSTC) knows no target $(TARGET); `rustc --print target-list` has the names)) \
	$(if $(wildcard $(RUST_LIBDIR)/libstd-*),,$(error Rust has no standard library for $(TARGET); run `rustup target add $(TARGET)`))
CHECK_CC = $(if $(shell set -- $(CC); command -v "$$1"),,\
	$(error there is no $(firstword $(CC)); install it, or name a C compiler for $(TARGET) as CC))
CHECK_TOOLCHAIN = $(CHECK_RUST) $(CHECK_CC)
endif
