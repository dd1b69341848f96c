# docker build -f docker/Dockerfile -t eegmeg-fenicsx .
# docker run --rm --user "$(id -u):$(id -g)" -v "$PWD/results:/results" eegmeg-fenicsx
FROM --platform=linux/amd64 debian:13.1-slim

WORKDIR /opt/eegmeg-fenicsx
COPY Makefile pyproject.toml requirements.lock README.md LICENSE ./
COPY scripts scripts
COPY demos demos
COPY eegmeg_fenicsx eegmeg_fenicsx
# What the setup compiles goes where the image's users will look for it.
RUN bash scripts/system-packages.sh make && PIP_NO_CACHE_DIR=1 XDG_CACHE_HOME=/tmp/.cache NUMBA_CACHE_DIR=/tmp/.cache/numba make setup && mkdir -p /tmp/.cache && chmod -R a+rwX /tmp/.cache && apt-get clean && rm -rf /var/lib/apt/lists/*
RUN useradd --uid 1000 eegmeg && install -d -o eegmeg -g eegmeg /results

# Caches go under HOME, which any user must be able to write. A container has no usable RDMA devices.
ENV PATH=/opt/eegmeg-fenicsx/.venv/bin:$PATH HOME=/tmp UCX_TLS=self,sm,tcp
USER eegmeg
WORKDIR /results
VOLUME /results
CMD ["mpirun", "-n", "2", "python", "/opt/eegmeg-fenicsx/demos/realistic_head.py", "--output", "/results"]
