# Build from the top of the repository: docker build -f docker/Dockerfile -t disah .
FROM python:3.12-slim AS build
COPY . /source
RUN python -m venv /opt/disah \
    && /opt/disah/bin/pip install --no-cache-dir -c /source/requirements.lock '/source[all]'

FROM python:3.12-slim
COPY --from=build /opt/disah /opt/disah
RUN useradd --uid 10001 --no-create-home disah && install -d -o disah -m 700 /member
ENV PATH=/opt/disah/bin:$PATH DISAH_HOME=/member MPLCONFIGDIR=/tmp/matplotlib
USER 10001
VOLUME /member
ENTRYPOINT ["disah"]
CMD ["site", "run"]
