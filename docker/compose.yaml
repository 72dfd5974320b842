x-common: &common
  # Your own ids, so that files written to the mounted folder are yours.
  user: "${QTC_USER:-1000:1000}"
  volumes:
    - "${QTC_DATA:-..}:/data"
  init: true

services:
  gpu:
    <<: *common
    image: qtc-torch
    build:
      context: ..
      dockerfile: docker/Dockerfile
    deploy:
      resources:
        reservations:
          devices:
            - driver: nvidia
              count: all
              capabilities: [gpu]

  cpu:
    <<: *common
    image: qtc-torch:cpu
    build:
      context: ..
      dockerfile: docker/Dockerfile
      args:
        TORCH_INDEX_URL: https://download.pytorch.org/whl/cpu
