# Two replicas behind nginx, on http://127.0.0.1:8000. deploy/README.md explains the figures.
services:
  assocd:
    build: .
    image: assocd
    pull_policy: never # it is built here, or loaded; an image of that name in a registry is someone else's
    environment:
      ASSOCD_API_KEYS: ${ASSOCD_API_KEYS:-}
      ASSOCD_CORS_ORIGINS: ${ASSOCD_CORS_ORIGINS:-}
    deploy:
      replicas: 2
      resources:
        limits:
          memory: 10g
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    stop_grace_period: 130s
    restart: unless-stopped
    logging: &logging
      driver: local # this driver rotates its logs

  nginx:
    image: nginx:1.28-alpine
    entrypoint: [nginx, -p, /tmp, -e, stderr, -c, /etc/nginx/nginx.conf]
    user: "101:101"
    ports: ["127.0.0.1:8000:8080"]
    volumes: ["./deploy/nginx.conf:/etc/nginx/nginx.conf:ro"]
    depends_on:
      assocd:
        condition: service_healthy
    read_only: true
    # Holds large bodies and answers on their way, so that a slow client does not tie up a replica.
    tmpfs: ["/tmp:size=2g,mode=1777"]
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    stop_grace_period: 130s
    restart: unless-stopped
    logging: *logging
