# Build it from the root of the repository:
#
#     docker build -f examples/deploy/Dockerfile -t swimlist .
#
# This file is untested: the project's checks cannot build images.

FROM rust:1-bookworm AS build
WORKDIR /src
COPY . .
RUN cargo build --locked --release --features cli,srv --bin swimlist

FROM debian:bookworm-slim
COPY --from=build /src/target/release/swimlist /usr/local/bin/swimlist
USER 65532:65532
EXPOSE 7946/tcp 7946/udp 7380/tcp
# Without a shell, so that the agent itself gets SIGTERM and SIGHUP.
ENTRYPOINT ["swimlist"]
CMD ["agent"]
