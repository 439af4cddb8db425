# From the repository's root: docker build -f examples/docker/Dockerfile -t wixgate .
FROM rust:1.95-bookworm AS build
RUN rustup component add llvm-tools
WORKDIR /src
COPY . .
RUN packaging/build

FROM debian:bookworm-slim
COPY --from=build /src/target/dist/*.deb /tmp/wixgate.deb
# The user's id is fixed, so that a volume stays readable by later images.
RUN useradd --system --uid 10001 --user-group wixgate \
    && install -d -m 0755 /etc/wixgate \
    && install -d -o wixgate -m 0700 /var/lib/wixgate \
    && apt-get update \
    && apt-get install -y --no-install-recommends /tmp/wixgate.deb \
    && rm -rf /var/lib/apt/lists/* /tmp/wixgate.deb \
    && cp --link /usr/bin/wixgate /usr/local/bin/
USER wixgate
WORKDIR /etc/wixgate
VOLUME /var/lib/wixgate
EXPOSE 8080
ENTRYPOINT ["wixgate"]
CMD ["run"]
