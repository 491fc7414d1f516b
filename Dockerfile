ARG BUILDER=docker.io/library/rust:1.95-bookworm
# "prebuilt" takes target/release/tocsin in place of compiling it. It must run on BUILDER's C library.
ARG BINARY=compiled

FROM ${BUILDER} AS compiled
# For the console's map. Any version of it will do.
# hadolint ignore=DL3008
RUN command -v npm || { apt-get update && apt-get install -y --no-install-recommends npm && rm -rf /var/lib/apt/lists/*; }
WORKDIR /src
COPY . .
RUN cargo build --release --locked && cp target/release/tocsin /tocsin

FROM ${BUILDER} AS prebuilt
COPY target/release/tocsin /tocsin

# The image is the binary, the libraries that it links, and the certificate authorities.
FROM ${BINARY} AS gathered
SHELL ["/bin/bash", "-o", "pipefail", "-c"]
RUN mkdir -p /image/usr/bin && strip -o /image/usr/bin/tocsin /tocsin \
    && ldd /tocsin | grep -o '/[^ ]*' | xargs cp --dereference --parents -t /image /etc/ssl/certs/ca-certificates.crt

FROM scratch
COPY --from=gathered /image /
ENV PATH=/usr/bin
USER 65532:65532
EXPOSE 8080 5060/udp 5060/tcp 5061/tcp
ENTRYPOINT ["/usr/bin/tocsin"]
