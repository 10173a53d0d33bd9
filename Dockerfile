FROM rust:1.95-bookworm AS build
WORKDIR /src
COPY . .
RUN cargo build --release --locked && mkdir /cache

FROM debian:bookworm-slim
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /src/target/release/larder /usr/local/bin/
COPY --from=build --chown=65532:65532 /cache /var/cache/larder
USER 65532:65532
ENV LARDER_LISTEN=0.0.0.0:8080 LARDER_ADMIN_LISTEN=0.0.0.0:8081
EXPOSE 8080 8081
ENTRYPOINT ["larder"]
