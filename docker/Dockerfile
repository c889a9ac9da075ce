# dolfinx-tfpe on Debian 13's own DOLFINx 0.9, PETSc and Open MPI. Build it from the repository's root.
FROM docker.io/library/debian:trixie-slim AS stack

RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install --yes --no-install-recommends \
        python3-dolfinx-real python3-dolfinx openmpi-bin gcc libc6-dev python3-dev python3-venv \
        python3-click python3-h5py python3-matplotlib python3-pydantic python3-rich \
        python3-meshio python3-netcdf4 python3-scipy python3-threadpoolctl \
    && rm -rf /var/lib/apt/lists/* \
    && python3 -m venv --system-site-packages /opt/venv \
    && useradd --create-home --uid 1000 tfpe \
    && mkdir --mode 1777 /cache /work

# Under --user there is no home folder, so the caches live where every user can write.
ENV PATH=/opt/venv/bin:$PATH \
    XDG_CACHE_HOME=/cache \
    MPLCONFIGDIR=/cache/matplotlib \
    OMPI_MCA_btl=self,sm \
    OMPI_MCA_plm_rsh_agent=false \
    PRTE_MCA_plm_ssh_agent=false

FROM stack AS installed
COPY pyproject.toml README.md LICENSE /src/
COPY dolfinx_tfpe /src/dolfinx_tfpe
# Behind a proxy that has its own certificate, build with --secret id=ca,src=BUNDLE.crt.
RUN --mount=type=secret,id=ca \
    if [ -s /run/secrets/ca ]; then export PIP_CERT=/run/secrets/ca; fi \
    && pip install --no-cache-dir /src \
    && rm -rf /src /cache/*

FROM installed AS test
RUN --mount=type=secret,id=ca \
    if [ -s /run/secrets/ca ]; then export PIP_CERT=/run/secrets/ca; fi \
    && pip install --no-cache-dir "dolfinx-tfpe[test]" \
    && rm -rf /cache/*
COPY --chown=tfpe pyproject.toml environment.yml README.md LICENSE CITATION.cff /home/tfpe/
COPY --chown=tfpe benchmarks /home/tfpe/benchmarks
COPY --chown=tfpe demos /home/tfpe/demos
COPY --chown=tfpe docs /home/tfpe/docs
COPY --chown=tfpe tests /home/tfpe/tests
USER tfpe
WORKDIR /home/tfpe
CMD ["pytest", "-n", "auto"]

FROM installed
USER tfpe
WORKDIR /work
CMD ["tfpe", "--help"]
