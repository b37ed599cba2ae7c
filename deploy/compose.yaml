# One node on SQLite. Settings go in belfry.env beside this file, as BELFRY_* variables.
name: belfry

services:
  belfry:
    build: ..
    restart: unless-stopped
    # For a reverse proxy on this host, which adds TLS.
    ports: ["127.0.0.1:8470:8470"]
    env_file:
      - path: belfry.env
        required: false
    volumes: ["data:/data"]
    # Longer than `drain_timeout`.
    stop_grace_period: 45s
    ulimits:
      nofile: 131072
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]

volumes:
  data:
