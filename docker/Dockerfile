# Build from the root of the project: docker build -f docker/Dockerfile -t wems-dolfinx .
FROM debian:13-slim

COPY docker/packages.txt /tmp/packages.txt
# Debian's release fixes these versions, and drops old ones from its archive.
# hadolint ignore=DL3008
RUN apt-get update \
    && xargs --arg-file=/tmp/packages.txt apt-get install --yes --no-install-recommends ca-certificates python3-dev python3-venv \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --create-home --uid 1000 wems \
    && install --directory --owner wems /home/wems/wems_dolfinx

USER 1000
WORKDIR /home/wems/wems_dolfinx
COPY --chown=wems . .
ENV PIP_NO_CACHE_DIR=1
RUN ./run true

ENTRYPOINT ["./run"]
CMD ["python", "demos/example1_cellular.py"]
