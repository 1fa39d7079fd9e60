# docker build -t rumord .
ARG RUST_IMAGE=rust:1-slim
FROM $RUST_IMAGE AS build
WORKDIR /source
COPY . .
RUN scripts/build-static

FROM scratch
COPY --from=build /source/target/static/rumord /rumord
USER 65532:65532
# Gossip and HTTP face the container's network; the node insists on a key for that. The client
# port stays on loopback until RUMORD_CLIENT and RUMORD_TOKEN_FILE open it.
ENV RUMORD_BIND=0.0.0.0:7946 RUMORD_HTTP=0.0.0.0:8222
EXPOSE 7946/udp 4222 8222
# The check asks through a socket of this name, so it needs no port and no login.
ENV RUMORD_HEALTH_SOCKET=rumord-health
HEALTHCHECK --interval=10s --timeout=5s CMD ["/rumord", "health"]
ENTRYPOINT ["/rumord"]
CMD ["node"]
