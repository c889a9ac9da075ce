# From the repository's root:
#   docker compose -f docker/compose.yaml run --rm --user "$(id -u):$(id -g)" tfpe tfpe demo application
services:
  tfpe:
    image: dolfinx-tfpe
    build:
      context: ..
      dockerfile: docker/Dockerfile
    # Ranks talk through shared memory, of which a container gets only 64 MB by default.
    shm_size: 1gb
    volumes:
      - ..:/work
