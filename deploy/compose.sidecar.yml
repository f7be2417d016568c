# assocd beside its tracker, on a Unix socket in a volume that they share. It has no network at all.
#     TRACKER_IMAGE=your-tracker docker compose -f deploy/compose.sidecar.yml up
services:
  assocd:
    build: ..
    image: assocd
    pull_policy: never
    network_mode: none
    environment:
      ASSOCD_UNIX_SOCKET: /run/assocd/assocd.sock
    volumes: ["socket:/run/assocd"]
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    stop_grace_period: 130s
    restart: unless-stopped

  tracker: # calls Client("unix:///run/assocd/assocd.sock")
    image: ${TRACKER_IMAGE:?name the image of your tracker}
    volumes: ["socket:/run/assocd"]
    depends_on:
      assocd:
        condition: service_healthy

volumes:
  socket:
    driver_opts: # in memory, and owned by the image's user
      type: tmpfs
      device: tmpfs
      o: uid=10001,gid=10001,mode=0755,size=1m
