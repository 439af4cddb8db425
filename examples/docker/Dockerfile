# With a Linux release's tarball in target/dist/, from the repository's root:
#   docker build -f examples/docker/Dockerfile -t wixgate .
FROM debian:bookworm-slim
# The user's id is fixed, so that a volume stays readable by later images.
RUN --mount=source=target/dist,target=/dist \
    useradd --system --uid 10001 --user-group wixgate \
    && install -d -m 0755 /etc/wixgate /opt/wixgate \
    && install -d -o wixgate -m 0700 /var/lib/wixgate \
    && tar -xzf /dist/wixgate-*-"$(uname -m)"-unknown-linux-gnu.tar.gz -C /opt/wixgate --strip-components=1 \
    && ln /opt/wixgate/wixgate /usr/bin/ \
    && ln /opt/wixgate/wixgate /usr/local/bin/
USER wixgate
WORKDIR /etc/wixgate
VOLUME /var/lib/wixgate
EXPOSE 8080
ENTRYPOINT ["wixgate"]
CMD ["run"]
