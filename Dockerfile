# Any image with Python 3.11 or later, pip and useradd will do, such as a hospital's own.
ARG BASE=python:3.12-slim
FROM ${BASE}
USER 0

# Training needs EXTRAS=[torch], which makes the image far larger.
ARG EXTRAS=""
COPY . /source
RUN pip install --no-cache-dir "/source${EXTRAS}" && rm -rf /source
RUN useradd --uid 10001 fedcp && install -d -o 10001 -g 10001 /party

# A container may run as the owner of its folder, for whom the image has no account.
ENV HOME=/tmp USER=fedcp
USER 10001
WORKDIR /party
ENTRYPOINT ["fedcp"]
CMD ["--help"]
