ARG BASE=python:3.11-slim-bookworm

FROM ${BASE} AS build
# The kernels are compiled for a class of processor, not for the machine that builds, so that their cache holds
# wherever the image runs. --build-arg CPU=x86-64-v2 is for processors and virtual machines without AVX2, FMA or BMI2.
ARG CPU=""
WORKDIR /usr/src/assocd
COPY pyproject.toml constraints.txt README.md deploy/pin_processor.py ./
COPY app app
RUN python3 -m venv /opt/assocd \
    && /opt/assocd/bin/pip install --no-cache-dir --constraint constraints.txt . \
    && /opt/assocd/bin/pip uninstall --yes pip setuptools \
    && /opt/assocd/bin/python pin_processor.py "${CPU}" \
    && /opt/assocd/bin/python -m assocd.warmup
COPY deploy/healthcheck.py /opt/assocd/
RUN chmod -R a+rX /opt/assocd

FROM ${BASE}
COPY --from=build /opt/assocd /opt/assocd
# The kernels use no BLAS threads, which would otherwise be started for each of the host's cores.
ENV PATH=/opt/assocd/bin:${PATH} ASSOCD_HOST=0.0.0.0 OPENBLAS_NUM_THREADS=1
USER 10001:10001
EXPOSE 8000
HEALTHCHECK --interval=10s --timeout=15s --start-period=60s --retries=3 \
    CMD ["python", "-I", "/opt/assocd/healthcheck.py"]
ENTRYPOINT ["assocd"]
CMD ["serve"]
