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
    && apt-get clean \
    && rm -rf /var/lib/apt/lists/* /usr/bin/*lto-dump* /usr/lib/python3*/config-*/libpython*.a \
    && python3 -m venv /opt/venv
ENV PATH=/opt/venv/bin:${PATH}

COPY . /opt/dolfinx_netms
ARG EXTRAS=standalone,plot,vtk
# With TRIM=no, OpenPNM keeps its Pardiso solver, and VTK all its modules.
ARG TRIM=yes
# One step, since a later one could hide files but not make the image smaller.
RUN sh /opt/dolfinx_netms/docker/install.sh "/opt/dolfinx_netms[${EXTRAS}]" \
    && if [ "${TRIM}" = yes ]; then python3 /opt/dolfinx_netms/docker/trim.py; fi
RUN sh /opt/dolfinx_netms/docker/compile_kernels.sh

# Compiled forms are cached under HOME, which must be writable under any `--user` too.
RUN useradd --uid 1000 --create-home netms \
    && install -d -m 1777 /home/netms /work
ENV HOME=/home/netms
USER 1000:1000
WORKDIR /work
# What is left after trimming must work, and for an ordinary user.
RUN HOME=/tmp/check timeout 300 mpiexec -n 2 python3 /opt/dolfinx_netms/docker/check.py 2 \
    && rm -rf /tmp/check
CMD ["dolfinx-netms", "demo"]
