# From the repository's root: docker build -f examples/docker/Dockerfile -t wixgate .
FROM rust:1.95-bookworm AS build
WORKDIR /src
COPY . .
RUN cargo build --release --locked --no-default-features

FROM debian:bookworm-slim
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --system --uid 10001 wixgate \
    && install -d -o wixgate -m 0700 /var/lib/wixgate
COPY --from=build /src/target/release/wixgate /usr/local/bin/
USER wixgate
WORKDIR /etc/wixgate
VOLUME /var/lib/wixgate
EXPOSE 8080
ENTRYPOINT ["wixgate"]
CMD ["run"]
