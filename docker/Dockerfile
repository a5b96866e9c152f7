ARG BASE=debian:12-slim

FROM ${BASE} AS build
WORKDIR /source
COPY scripts/install-deps scripts/toolchain.sh scripts/
RUN scripts/install-deps build package
COPY . .
RUN cmake -S . -B build -G Ninja -DCMAKE_CXX_FLAGS_RELEASE="-O2 -DNDEBUG" \
 && cmake --build build --parallel "$(nproc)" \
 && cpack --config build/CPackConfig.cmake -B /package

FROM ${BASE}
COPY --from=build /package/*.deb /tmp/
RUN useradd --uid 10001 --user-group --shell /usr/sbin/nologin headfirst \
 && apt-get update -qq \
 && apt-get install -y -qq --no-install-recommends /tmp/*.deb \
 && rm -rf /tmp/*.deb /var/lib/apt/lists/* /var/cache/apt/archives/*.deb
USER 10001:10001
ENV HEADFIRST_DIR=/dev/shm/headfirst
HEALTHCHECK --interval=2s --timeout=5s --retries=5 CMD ["headfirst", "health"]
CMD ["headfirstd"]
