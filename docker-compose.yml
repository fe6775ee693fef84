# A trial federation: a server and the five demo sites, each with its own volume.
#
#   docker compose up                             calibrate
#   docker compose --profile monitor up monitor   after that: watch the next year
#   docker compose --profile survey up survey     compare the local calibrators
#   docker compose --profile train up train       train a model, and calibrate it
#
# Every run is charged to the same ledgers, which last as long as the volumes.
# For your own sites, fedcp init FILE --compose writes a file like this one.

x-image: &image
  build: .
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-party: &party
  <<: *image
  depends_on:
    init: &done {condition: service_completed_successfully}

x-site: &site
  <<: *party
  command: [site, site.toml, --job, calibrate]

x-monitor-site: &monitor-site
  <<: *party
  profiles: [monitor]
  command: [site, site.toml, --job, monitor, --server, "monitor:9092"]

x-survey-site: &survey-site
  <<: *party
  profiles: [survey]
  command: [site, site.toml, --job, survey, --server, "survey:9092"]

x-train-site: &train-site
  <<: *party
  profiles: [train]
  build: {context: ., args: {EXTRAS: "[torch]"}}
  command: [site, site.toml, --job, train, --server, "train:9092"]

services:
  # A new volume belongs to root. This hands each to the image's user, and can do nothing else.
  own:
    <<: *image
    network_mode: none
    user: "0"
    cap_add: [CHOWN]
    entrypoint: [sh, -c, "chown 10001:10001 /federation/server /federation/sites/*"]
    volumes: &every-volume
      - "server:/federation/server"
      - "control:/federation/sites/Control"
      - "long-term:/federation/sites/Long-term Krat Exclosure"
      - "rodent:/federation/sites/Rodent Exclosure"
      - "short-term:/federation/sites/Short-term Krat Exclosure"
      - "spectab:/federation/sites/Spectab exclosure"

  # Writes the keys, configs and rows on the first start. No party sees another's volume.
  init:
    <<: *image
    network_mode: none
    depends_on:
      own: *done
    command: >-
      init --keep --out /federation --job calibrate,monitor,survey,train --epsilon 3 --budget 20
      --address server:9092 --host monitor,survey,train --listen 0.0.0.0:9092
    volumes: *every-volume

  server:
    <<: *party
    command: [server, server.toml]
    volumes: ["server:/party"]
  control: {<<: *site, volumes: ["control:/party"]}
  long-term: {<<: *site, volumes: ["long-term:/party"]}
  rodent: {<<: *site, volumes: ["rodent:/party"]}
  short-term: {<<: *site, volumes: ["short-term:/party"]}
  spectab: {<<: *site, volumes: ["spectab:/party"]}

  monitor:
    <<: *image
    profiles: [monitor]
    command: [server, server.toml, --job, monitor, --out, monitor-results]
    volumes: ["server:/party"]
    depends_on:
      init: *done
      monitor-control: &started {condition: service_started}
      monitor-long-term: *started
      monitor-rodent: *started
      monitor-short-term: *started
      monitor-spectab: *started
  monitor-control: {<<: *monitor-site, volumes: ["control:/party"]}
  monitor-long-term: {<<: *monitor-site, volumes: ["long-term:/party"]}
  monitor-rodent: {<<: *monitor-site, volumes: ["rodent:/party"]}
  monitor-short-term: {<<: *monitor-site, volumes: ["short-term:/party"]}
  monitor-spectab: {<<: *monitor-site, volumes: ["spectab:/party"]}

  survey:
    <<: *image
    profiles: [survey]
    command: [server, server.toml, --job, survey, --out, survey-results]
    volumes: ["server:/party"]
    depends_on:
      init: *done
      survey-control: *started
      survey-long-term: *started
      survey-rodent: *started
      survey-short-term: *started
      survey-spectab: *started
  survey-control: {<<: *survey-site, volumes: ["control:/party"]}
  survey-long-term: {<<: *survey-site, volumes: ["long-term:/party"]}
  survey-rodent: {<<: *survey-site, volumes: ["rodent:/party"]}
  survey-short-term: {<<: *survey-site, volumes: ["short-term:/party"]}
  survey-spectab: {<<: *survey-site, volumes: ["spectab:/party"]}

  train:
    <<: *image
    profiles: [train]
    command: [server, server.toml, --job, train, --out, train-results]
    volumes: ["server:/party"]
    depends_on:
      init: *done
      train-control: *started
      train-long-term: *started
      train-rodent: *started
      train-short-term: *started
      train-spectab: *started
  train-control: {<<: *train-site, volumes: ["control:/party"]}
  train-long-term: {<<: *train-site, volumes: ["long-term:/party"]}
  train-rodent: {<<: *train-site, volumes: ["rodent:/party"]}
  train-short-term: {<<: *train-site, volumes: ["short-term:/party"]}
  train-spectab: {<<: *train-site, volumes: ["spectab:/party"]}

volumes:
  server:
  control:
  long-term:
  rodent:
  short-term:
  spectab:
