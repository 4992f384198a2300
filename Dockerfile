# docker build --target cpu -t jaxspread .      (or --target cuda)
FROM python:3.13.1-bookworm AS build-cpu
WORKDIR /source
COPY . .
RUN sh container/install.sh /opt/jaxspread notebooks

# JAX's CUDA libraries come as Python packages, so the host needs only its NVIDIA driver.
FROM build-cpu AS build-cuda
RUN sh container/install.sh /opt/jaxspread notebooks,cuda12,orbax

FROM python:3.13.1-slim-bookworm AS base
RUN useradd --create-home --uid 1000 physicist
COPY --chown=1000:1000 notebooks /home/physicist/notebooks
COPY container/start.sh /usr/local/bin/start.sh
ENV PATH=/opt/jaxspread/bin:$PATH
USER 1000
WORKDIR /home/physicist
EXPOSE 8888
ENTRYPOINT ["sh", "/usr/local/bin/start.sh"]
CMD ["--help"]

FROM base AS cuda
ENV NVIDIA_VISIBLE_DEVICES=all NVIDIA_DRIVER_CAPABILITIES=compute,utility
COPY --from=build-cuda /opt/jaxspread /opt/jaxspread

FROM base AS cpu
COPY --from=build-cpu /opt/jaxspread /opt/jaxspread
