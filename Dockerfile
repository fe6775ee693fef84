FROM python:3.12-slim

# Training needs EXTRAS=[torch], which makes the image far larger.
ARG EXTRAS=""
COPY . /source
RUN pip install --no-cache-dir "/source${EXTRAS}" && rm -rf /source

# A new volume takes its owner from the folder that it covers, so each one is made here.
RUN useradd --create-home --uid 10001 fedcp \
    && install -d -o fedcp -g fedcp \
        /party \
        /federation \
        /federation/server \
        /federation/sites \
        "/federation/sites/Control" \
        "/federation/sites/Long-term Krat Exclosure" \
        "/federation/sites/Rodent Exclosure" \
        "/federation/sites/Short-term Krat Exclosure" \
        "/federation/sites/Spectab exclosure"

USER 10001
WORKDIR /party
ENTRYPOINT ["fedcp"]
CMD ["--help"]
