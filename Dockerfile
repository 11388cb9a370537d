ARG BASE=docker.io/library/python:3.11-slim-bookworm

# hadolint ignore=DL3006
FROM ${BASE} AS build

WORKDIR /src
COPY container/requirements.lock container/unneeded.txt container/
RUN python -m venv /opt/sucor \
    && /opt/sucor/bin/pip install --no-cache-dir --no-deps --requirement container/requirements.lock
COPY pyproject.toml README.md LICENSE ./
COPY sucor_nipype sucor_nipype
RUN /opt/sucor/bin/pip install --no-cache-dir --no-deps . \
    && /opt/sucor/bin/pip check \
    && /opt/sucor/bin/pip uninstall --yes --quiet --requirement container/unneeded.txt \
    && find /opt/sucor -depth -type d -name tests -exec rm -r {} +

# hadolint ignore=DL3006
FROM ${BASE}

ARG VERSION=unknown
ARG REVISION=unknown
LABEL org.opencontainers.image.title="sucor-nipype" \
      org.opencontainers.image.description="Susceptibility distortion correction of echo-planar MRI" \
      org.opencontainers.image.licenses="Apache-2.0" \
      org.opencontainers.image.version="$VERSION" \
      org.opencontainers.image.revision="$REVISION"

COPY --from=build /opt/sucor /opt/sucor
RUN useradd --uid 1000 --no-create-home sucor

# Apptainer runs as the host's user, on a read-only root, and may mount that user's own packages.
ENV PATH="/opt/sucor/bin:$PATH" \
    PYTHONNOUSERSITE=1 \
    PYTHONDONTWRITEBYTECODE=1 \
    LANG=C.UTF-8

USER 1000
WORKDIR /tmp
ENTRYPOINT ["/opt/sucor/bin/sucor"]
