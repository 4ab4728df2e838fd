# From the repository's root: docker build -f deploy/Dockerfile -t fleet-monitor .
FROM python:3.12-slim AS build
WORKDIR /src
COPY pyproject.toml README.md ./
COPY monitor monitor
RUN python -m venv /opt/monitor && /opt/monitor/bin/pip install --no-cache-dir '.[msk]'

FROM python:3.12-slim
COPY --from=build /opt/monitor /opt/monitor
# Numba compiles for the processor that it runs on, so its cache is filled at the first start and not here.
RUN install -d -o 10001 -g 10001 /var/cache/fleet-monitor
ENV PATH=/opt/monitor/bin:$PATH \
    NUMBA_CACHE_DIR=/var/cache/fleet-monitor \
    MONITOR_HTTP__HOST=0.0.0.0 \
    MONITOR_LOG__FORMAT=json
USER 10001:10001
EXPOSE 9350
ENTRYPOINT ["monitor"]
CMD ["run", "-c", "/etc/fleet-monitor/monitor.toml"]
