# dolfinx_netms with the standalone DOLFINx wheel, for x86-64. From the root of a clone:
#
#     docker build -f docker/Dockerfile -t dolfinx-netms .

# Any base with apt whose python3 is 3.12 or 3.13. Debian 12 has 3.11.
ARG BASE=debian:13-slim
FROM ${BASE}

# UFL forms are compiled when a script runs, so the compiler and the headers stay.
# Debian removes superseded versions from its archive, so pins would break the build.
# hadolint ignore=DL3008
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install --yes --no-install-recommends \
        ca-certificates gcc libc6-dev python3-dev python3-venv \
    && rm -rf /var/lib/apt/lists/* \
    && python3 -m venv /opt/venv
ENV PATH=/opt/venv/bin:${PATH}

COPY . /opt/dolfinx_netms
ARG EXTRAS=standalone,plot
RUN sh /opt/dolfinx_netms/docker/install.sh "/opt/dolfinx_netms[${EXTRAS}]"

# Compiled forms are cached under HOME, which must be writable under any `--user` too.
RUN useradd --uid 1000 --create-home netms \
    && install -d -m 1777 /home/netms /work
ENV HOME=/home/netms
USER 1000:1000
WORKDIR /work
CMD ["dolfinx-netms", "demo"]
