# Any Debian or Ubuntu image whose python3 is 3.11 or later. CUDA comes with the torch wheel.
ARG BASE_IMAGE=debian:12.11-slim
FROM ${BASE_IMAGE}

# Debian drops superseded package versions, so a pin here would soon stop the build.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates python3-venv \
    && rm -rf /var/lib/apt/lists/* \
    && python3 -m venv /opt/venv
ENV PATH=/opt/venv/bin:$PATH

# Empty for the CUDA 13 build, which also runs without a GPU. Any other of PyTorch's builds names
# its own CUDA libraries, so the pins of those are dropped for it.
ARG TORCH_INDEX_URL=""
COPY docker/constraints.txt /opt/qtc/constraints.txt
RUN if [ -n "$TORCH_INDEX_URL" ]; then \
        sed --in-place --regexp-extended '/^(cuda-|nvidia-|triton=)/d' /opt/qtc/constraints.txt; \
    fi \
    && pip install --no-cache-dir --constraint /opt/qtc/constraints.txt --no-deps \
    ${TORCH_INDEX_URL:+--index-url "$TORCH_INDEX_URL"} torch==2.14.1 torchvision==0.29.1

COPY LICENSE README.md pyproject.toml /opt/qtc/
COPY qtc_torch /opt/qtc/qtc_torch
COPY experiments /opt/qtc/experiments
RUN pip install --no-cache-dir --constraint /opt/qtc/constraints.txt "/opt/qtc[experiments,ui]" \
    && rm -rf /opt/qtc/build /opt/qtc/qtc_torch /opt/qtc/qtc_torch.egg-info \
    && useradd --non-unique --uid 1000 --home-dir /tmp qtc \
    && install --directory --owner qtc /data

# These let the image run under any --user, which then needs no home or entry in /etc/passwd.
ENV HOME=/tmp USER=qtc
USER 1000
WORKDIR /data
CMD ["qtc", "--help"]
