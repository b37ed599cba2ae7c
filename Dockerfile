FROM rust:1-bookworm AS build
WORKDIR /source
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry --mount=type=cache,target=/source/target \
    cargo build --locked --release --bin belfry && cp target/release/belfry /belfry

FROM debian:bookworm-slim
RUN apt-get update && apt-get install --yes --no-install-recommends ca-certificates curl \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --user-group --no-create-home belfry \
    && install --directory --owner belfry --group belfry --mode 0700 /data
COPY --from=build /belfry /usr/local/bin/belfry
USER 10001:10001
WORKDIR /data
ENV BELFRY_LISTEN=0.0.0.0:8470 BELFRY_DATA_DIR=/data
VOLUME /data
EXPOSE 8470
HEALTHCHECK CMD ["curl", "--fail", "--silent", "--noproxy", "*", "http://127.0.0.1:8470/readyz"]
ENTRYPOINT ["belfry"]
CMD ["serve"]
