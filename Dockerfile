ARG BUILDER=docker.io/library/rust:1.95-bookworm

FROM ${BUILDER} AS build
# "prebuilt" takes target/release/tocsin in place of compiling it. It must run on BUILDER's C library.
ARG BINARY=compiled
SHELL ["/bin/bash", "-o", "pipefail", "-c"]
WORKDIR /src
COPY . .
RUN if [ "$BINARY" = compiled ]; then cargo build --release --locked; fi
# The image is the binary, the libraries that it links, and the certificate authorities.
RUN mkdir -p /image/usr/bin && strip -o /image/usr/bin/tocsin target/release/tocsin \
    && ldd /image/usr/bin/tocsin | grep -o '/[^ ]*' \
    | xargs cp --dereference --parents -t /image /etc/ssl/certs/ca-certificates.crt

FROM scratch
COPY --from=build /image /
ENV PATH=/usr/bin
USER 65532:65532
EXPOSE 8080 5060/udp 5060/tcp 5061/tcp
ENTRYPOINT ["/usr/bin/tocsin"]
