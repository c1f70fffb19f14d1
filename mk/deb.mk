# `make deb` builds target/deb/shmq_VERSION_ARCHITECTURE.deb. It needs dpkg-dev, and not root.

DEB_FOLDER := $(TARGET_DIR)/deb
DEB_ROOT := $(DEB_FOLDER)/root
DEB_LIBDIR = /usr/lib/$(shell dpkg-architecture -qDEB_HOST_MULTIARCH)
DEB = $(DEB_FOLDER)/shmq_$(SHMQ_VERSION)_$(shell dpkg --print-architecture).deb

.PHONY: deb
deb:
	@command -v dpkg-shlibdeps >/dev/null || { echo 'make deb needs the package dpkg-dev' >&2; exit 1; }
	$(MAKE) build
	rm -rf '$(DEB_ROOT)'
	$(MAKE) install PREFIX=/usr LIBDIR=$(DEB_LIBDIR) DESTDIR='$(DEB_ROOT)'
	packaging/build-deb '$(DEB_ROOT)' $(SHMQ_VERSION) '$(DEB)'
