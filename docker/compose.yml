# The daemon, and as many load clients as `--scale load=N` says. docker/build makes the image.
x-common: &common
  image: headfirst:latest
  read_only: true
  cap_drop: [ALL]
  volumes: ["region:/run/headfirst"]

services:
  daemon:
    <<: *common
    # The ports are open to the project's network, and to the host on loopback alone.
    command: headfirstd --listen 0.0.0.0:50051 --http 0.0.0.0:8080 --no-auth
    environment:
      HEADFIRST_DIR: /run/headfirst
      # A scraper in the project calls the page by the service's name. Other names are refused.
      HEADFIRST_ALLOWED_HOSTS: ${ALLOWED_HOSTS:-daemon}
    ports:
      - "127.0.0.1:${GRPC_PORT-50051}:50051"
      - "127.0.0.1:${HTTP_PORT-8080}:8080"

  load:
    <<: *common
    command: headfirst load --json --wait 60 ${LOAD_FLAGS:---seconds 60 --live 500}
    environment:
      HEADFIRST_DIR: /run/headfirst
    depends_on: [daemon]
    network_mode: none
    healthcheck:
      disable: true

volumes:
  region:
    driver_opts:
      type: tmpfs
      device: tmpfs
      o: size=96m,uid=10001,gid=10001,mode=0700
