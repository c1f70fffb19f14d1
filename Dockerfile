# The static shmq and shmqd, and nothing else but CA certificates. docs/containers.md has the uses.
#
#   docker build --tag shmq .

# `--build-context toolchain=...` replaces this stage by any image with what it installs.
FROM rust:1.95-bookworm AS toolchain
RUN apt-get update \
    && apt-get install --yes --no-install-recommends musl-tools \
    && rustup target add "$(uname -m)-unknown-linux-musl"

FROM toolchain AS build
# "dev" builds faster and runs slower.
ARG PROFILE=release
WORKDIR /source
COPY . .
RUN target="$(uname -m)-unknown-linux-musl" \
    && TARGET_CC=musl-gcc cargo build --locked --profile "$PROFILE" --target "$target" -p shmq-cli -p shmq-daemon \
    && packaging/build-image-root "target/$target/$(echo "$PROFILE" | sed 's/^dev$/debug/')" /image

FROM scratch
COPY --from=build /image/ /
# By number, so that Kubernetes can tell that it is not root.
USER 65532:65532
ENV PATH=/usr/bin SHMQ_DIR=/run/shmq STATE_DIRECTORY=/var/lib/shmq
VOLUME ["/run/shmq", "/var/lib/shmq"]
EXPOSE 9464
ENTRYPOINT ["shmqd"]
CMD ["--queue", "default", "--format", "json", "--history", "16MiB", "--metrics", "0.0.0.0:9464"]
