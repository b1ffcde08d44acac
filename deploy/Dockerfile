# Build from the repository's root: docker build -f deploy/Dockerfile -t tokenward .
FROM rust:1.95-bookworm AS build
RUN apt-get update && apt-get install -y --no-install-recommends cmake
WORKDIR /source
COPY Cargo.toml Cargo.lock gateway.toml ./
COPY src src
RUN cargo build --profile dist --locked --bin tokenward

FROM debian:bookworm-slim
RUN apt-get update && apt-get install -y --no-install-recommends ca-certificates && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --no-create-home --shell /usr/sbin/nologin tokenward \
    && install -d -o tokenward -m 0700 /var/lib/tokenward && install -d /etc/tokenward
COPY --from=build /source/target/dist/tokenward /usr/local/bin/tokenward
USER 10001
# Mount gateway.toml here. Set server.data_dir = "/var/lib/tokenward" and mount a volume there.
WORKDIR /etc/tokenward
EXPOSE 8080 9464
ENTRYPOINT ["tokenward"]
CMD ["serve"]
