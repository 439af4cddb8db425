# Build a release (docs/deployment.md), put the four variables in .env beside this file, then: docker compose up
services:
  gateway:
    build: { context: ../.., dockerfile: examples/docker/Dockerfile }
    environment:
      WIX_APP_ID: ${WIX_APP_ID:?}
      WIX_APP_SECRET: ${WIX_APP_SECRET:?}
      PUBLIC_URL: ${PUBLIC_URL:?}
      WIXGATE_STORE_KEY: ${WIXGATE_STORE_KEY:?make one with openssl rand -base64 32}
    volumes:
      - ./config.toml:/etc/wixgate/config.toml:ro
      - store:/var/lib/wixgate
    ports: ["8080:8080"]
    # Above limits.drain_timeout.
    stop_grace_period: 45s
    restart: unless-stopped

  # It publishes no port: only the gateway may reach it.
  app:
    image: node:22-slim
    working_dir: /app
    volumes: ["../express:/app"]
    environment: { BIND: 0.0.0.0 }
    command: sh -c "npm install && exec node server.js"
    restart: unless-stopped

volumes:
  store:
