# Build from the root of the project: docker build -f docker/Dockerfile -t wems-dolfinx .
FROM debian:13-slim

COPY --from=mambaorg/micromamba:2 /bin/micromamba /usr/local/bin/micromamba
COPY docker/packages.txt /tmp/packages.txt
# Debian's release fixes these versions, and drops old ones from its archive.
# hadolint ignore=DL3008
RUN apt-get update \
    && xargs --arg-file=/tmp/packages.txt apt-get install --yes --no-install-recommends ca-certificates \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --create-home --uid 1000 wems \
    && install --directory --owner wems /home/wems/wems_dolfinx

USER 1000
WORKDIR /home/wems/wems_dolfinx
COPY --chown=wems . .
ENV PIP_NO_CACHE_DIR=1
# This installs environment.yml.
RUN ./run true && micromamba clean --all --force-pkgs-dirs --yes

ENTRYPOINT ["./run"]
CMD ["python", "demos/example1_cellular.py"]
