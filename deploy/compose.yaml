# Anyone who reaches a Dask scheduler or worker can run code on it, so their ports are not published.
# The dashboard has no login, and is published on loopback alone.
name: daskhet

x-daskhet: &daskhet
  build:
    context: ..
    dockerfile: deploy/Dockerfile
  init: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

services:
  scheduler:
    <<: *daskhet
    command: [dask, scheduler, --host, 0.0.0.0, --port, "8786", --dashboard-address, "0.0.0.0:8787"]
    ports: ["127.0.0.1:8787:8787"]

  worker:
    <<: *daskhet
    command: [dask, worker, "tcp://scheduler:8786", --nthreads, "2", --memory-limit, 4GiB,
              --no-dashboard, --dashboard-address, "127.0.0.1:0"]
    depends_on: [scheduler]
    volumes: ["data:/data"]
    mem_limit: 4g # keep --memory-limit equal: by default Dask takes only its threads' share of the host's cores
    restart: on-failure
    deploy:
      replicas: 2

  job:
    <<: *daskhet
    command: [python, examples/on_a_cluster.py, "tcp://scheduler:8786", /data]
    depends_on: [scheduler]
    volumes: ["data:/data"]
    profiles: [job] # started by `run`, not by `up`

volumes:
  data:
