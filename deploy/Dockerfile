# From the repository's root: docker build -f deploy/Dockerfile -t csm-stream:0.1.0 .
FROM python:3.11.14-slim-bookworm

COPY pyproject.toml README.md LICENSE /src/
COPY csm_stream /src/csm_stream
RUN pip install --no-cache-dir "/src[mqtt,msk,schemas]" \
    && useradd --uid 10001 --no-create-home csm \
    && install -d -o csm /var/cache/csm-stream

# Kernels for the generic processor load on any machine of the image's architecture, whichever one built it.
ENV NUMBA_CACHE_DIR=/var/cache/csm-stream \
    NUMBA_CPU_NAME=generic \
    CSM_LISTEN=0.0.0.0:9464
USER 10001

# Scoring some rows compiles the kernels, so that no container has to.
RUN csm-stream simulate -o /tmp/plant.csv \
    && csm-stream score /tmp/plant.csv -o /dev/null \
    && rm /tmp/plant.csv

EXPOSE 9464
HEALTHCHECK --interval=15s --timeout=5s --start-period=30s \
    CMD ["python", "-c", "import http.client as h; c = h.HTTPConnection('127.0.0.1:9464', timeout=4); c.request('GET', '/healthz'); exit(c.getresponse().status != 200)"]
ENTRYPOINT ["csm-stream"]
CMD ["run"]
