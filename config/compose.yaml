# Six MinIO servers and a mount that the host sees at ./mnt/mendfs. In this folder:
#
#   echo "MINIO_PASSWORD=$(openssl rand -hex 16)" > .env
#   mkdir -p mnt/mendfs
#   docker compose run --rm mendfs init
#   docker compose up -d
#
# The servers share one host, so this shows mendfs at work and protects against nothing.
name: mendfs

x-minio: &minio
  # MinIO publishes no images any more. Silo is a maintained fork of its server.
  image: ${MINIO_IMAGE:-docker.io/pgsty/silo:RELEASE.2026-09-16T00-00-00Z}
  # On a single drive, a folder is a bucket. An image of MinIO itself has no `silo`.
  entrypoint: [sh, -c, "mkdir -p /data/mendfs && exec $$(command -v silo || echo minio) server /data"]
  environment:
    MINIO_ROOT_USER: mendfs
    MINIO_ROOT_PASSWORD: &password ${MINIO_PASSWORD:?put MINIO_PASSWORD in .env}
    MINIO_UPDATE: "off"
  healthcheck:
    test: [CMD, mc, ready, local]
    interval: 5s
  restart: unless-stopped

services:
  minio1: { <<: *minio, volumes: ["minio1:/data"] }
  minio2: { <<: *minio, volumes: ["minio2:/data"] }
  minio3: { <<: *minio, volumes: ["minio3:/data"] }
  minio4: { <<: *minio, volumes: ["minio4:/data"] }
  minio5: { <<: *minio, volumes: ["minio5:/data"] }
  minio6: { <<: *minio, volumes: ["minio6:/data"] }

  mendfs:
    build: ..
    # This also stops the mount before the servers, so that it can save.
    depends_on:
      minio1: &healthy { condition: service_healthy }
      minio2: *healthy
      minio3: *healthy
      minio4: *healthy
      minio5: *healthy
      minio6: *healthy
    environment:
      MENDFS_CONFIG: /etc/mendfs/minio.toml
      AWS_ACCESS_KEY_ID: mendfs
      AWS_SECRET_ACCESS_KEY: *password
    devices: [/dev/fuse]
    cap_add: [SYS_ADMIN]
    # Docker's default AppArmor profile forbids every mount.
    security_opt: ["apparmor=unconfined"]
    volumes:
      # The folder, not the file: `replace`, `add` and `remove` rename a new config into place.
      - .:/etc/mendfs
      - state:/var/lib/mendfs
      # The parent of the mount point, so that a stale mount cannot keep the container from starting.
      - ./mnt:/mnt:rshared
    ports: ["127.0.0.1:9640:9640"]
    stop_grace_period: 10m
    restart: unless-stopped

volumes: { minio1: {}, minio2: {}, minio3: {}, minio4: {}, minio5: {}, minio6: {}, state: {} }
