# make install [PREFIX=/usr/local] [DESTDIR=DIR] [LIBDIR=DIR] [TARGET=TRIPLE [RUNNER=EMULATOR]]

PREFIX ?= /usr/local
# A relative or `~` prefix is no use in shmq.pc.
PREFIX_PATH = $(shell p='$(PREFIX)'; case "$$p" in ('~'/*) p="$$HOME$${p#?}";; esac; realpath -ms -- "$${p:-/}")
BINDIR ?= $(PREFIX_PATH)/bin
LIBDIR ?= $(PREFIX_PATH)/lib
INCLUDEDIR ?= $(PREFIX_PATH)/include
DATADIR ?= $(PREFIX_PATH)/share
MANDIR ?= $(DATADIR)/man

# An ELF file's fifth byte is 1 for 32 bits, and 2 for 64.
POINTER_SIZE = $(shell od -An -j4 -N1 -tu1 $(RELEASE)/libshmq.so | tr -d ' ' | tr 12 48)

# $(call fill_in,FILE,FOLDER) installs shmq-ffi/link/FILE.in.
fill_in = sed -e 's|@PREFIX@|$(PREFIX_PATH)|; s|@LIBDIR@|$(LIBDIR)|; s|@INCLUDEDIR@|$(INCLUDEDIR)|' \
	-e 's|@VERSION@|$(SHMQ_VERSION)|; s|@SONAME@|$(SONAME)|; s|@POINTER_SIZE@|$(POINTER_SIZE)|' \
	-e "s|@INCLUDEDIR_FROM_LIBDIR@|$$(realpath -ms --relative-to='$(LIBDIR)' '$(INCLUDEDIR)')|" \
	$(if $(filter %.pc,$1),-e '/^[a-z]*=/s| |\\ |g') shmq-ffi/link/$1.in | install -Dm644 /dev/stdin '$(DESTDIR)$2/$1'

.PHONY: install install-libraries install-programs
install: install-libraries install-programs

install-libraries: $(LIBRARIES)
	install -Dm644 -t '$(DESTDIR)$(INCLUDEDIR)' include/shmq.h include/shmq.hpp
	install -Dm644 -t '$(DESTDIR)$(INCLUDEDIR)/shmq' include/shmq/*.hpp
	install -Dm644 -t '$(DESTDIR)$(LIBDIR)' $(RELEASE)/libshmq.a $(RELEASE)/libshmq-syslog.so
	install -m644 $(RELEASE)/libshmq.so '$(DESTDIR)$(LIBDIR)/libshmq.so.$(SHMQ_VERSION)'
	ln -sf libshmq.so.$(SHMQ_VERSION) '$(DESTDIR)$(LIBDIR)/$(SONAME)'
	ln -sf $(SONAME) '$(DESTDIR)$(LIBDIR)/libshmq.so'
	@$(call fill_in,shmq.pc,$(LIBDIR)/pkgconfig)
	@$(call fill_in,shmq-config.cmake,$(LIBDIR)/cmake/shmq)
	@$(call fill_in,shmq-config-version.cmake,$(LIBDIR)/cmake/shmq)
	install -Dm644 -t '$(DESTDIR)$(MANDIR)/man3' shmq-ffi/man/*.3
	install -Dm644 -t '$(DESTDIR)$(MANDIR)/man7' shmq-ffi/man/*.7
	@# Each function in a page's NAME section gets a link to the page.
	@cd shmq-ffi/man && for page in *.3; do \
		for name in $$(sed -n '/^\.SH NAME/,/\\-/p' $$page | grep -io 'shmq[p]*_[a-z_]*'); do \
			[ $$name.3 = $$page ] || ln -sf $$page '$(DESTDIR)$(MANDIR)'/man3/$$name.3 || exit; \
		done; \
	done

# The programs write their own man pages and completions.
install-programs: $(RELEASE)/shmqd
	@$(RUNNER) $(RELEASE)/shmq --version >/dev/null 2>&1 || { echo '$(RELEASE)/shmq cannot run here to write its man pages;' \
		'name an emulator as RUNNER, or make install-libraries' >&2; exit 1; }
	install -Dm755 -t '$(DESTDIR)$(BINDIR)' $(RELEASE)/shmq $(RELEASE)/shmqd
	install -Dm644 -t '$(DESTDIR)$(DATADIR)/shmq' deploy/prometheus/shmq.rules.yml
	@set -e; pages=$$(mktemp -d); trap 'rm -rf "$$pages"' EXIT; \
	$(RUNNER) $(RELEASE)/shmq generate "$$pages"; \
	mkdir "$$pages/man/man8"; \
	$(RUNNER) $(RELEASE)/shmqd --generate man >"$$pages/man/man8/shmqd.8"; \
	$(RUNNER) $(RELEASE)/shmqd --generate bash >"$$pages/bash-completion/completions/shmqd"; \
	$(RUNNER) $(RELEASE)/shmqd --generate zsh >"$$pages/zsh/site-functions/_shmqd"; \
	$(RUNNER) $(RELEASE)/shmqd --generate fish >"$$pages/fish/vendor_completions.d/shmqd.fish"; \
	for file in $$(find "$$pages" -type f -printf '%P\n'); do \
		case $$file in (man/*) to='$(MANDIR)'/$${file#man/};; (*) to='$(DATADIR)'/$$file;; esac; \
		install -Dm644 "$$pages/$$file" '$(DESTDIR)'"$$to"; \
	done
