apiVersion: kubernetes.dask.org/v1
kind: DaskCluster
metadata:
  name: daskhet
spec:
  scheduler:
    spec:
      automountServiceAccountToken: false
      securityContext: &pod-security
        runAsNonRoot: true
        runAsUser: 1000
        fsGroup: 1000
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: scheduler
          image: daskhet
          command: [dask, scheduler, --host, 0.0.0.0, --port, "8786", --dashboard-address, "0.0.0.0:8787"]
          ports:
            - {name: tcp-comm, containerPort: 8786, protocol: TCP}
            - {name: http-dashboard, containerPort: 8787, protocol: TCP}
          readinessProbe:
            httpGet: {port: http-dashboard, path: /health}
            timeoutSeconds: 5
          resources:
            requests: {cpu: 500m, memory: 2Gi}
            limits: {memory: 2Gi}
          securityContext: &container-security
            allowPrivilegeEscalation: false
            capabilities:
              drop: [ALL]
    service:
      # Anyone who reaches the scheduler can run code on it: never NodePort or LoadBalancer.
      type: ClusterIP
      selector:
        dask.org/cluster-name: daskhet
        dask.org/component: scheduler
      # The operator finds the ports by these names.
      ports:
        - {name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP}
        - {name: http-dashboard, port: 8787, targetPort: http-dashboard, protocol: TCP}
  worker:
    replicas: 2
    spec:
      automountServiceAccountToken: false
      securityContext: *pod-security
      containers:
        - name: worker
          image: daskhet
          # The operator sets DASK_SCHEDULER_ADDRESS and DASK_WORKER_NAME, and retires workers by that name.
          command: [dask, worker, $(DASK_SCHEDULER_ADDRESS), --name, $(DASK_WORKER_NAME)]
          args: [--nthreads, "2", --memory-limit, 4GiB, --no-dashboard, --dashboard-address, "127.0.0.1:0"]
          resources:
            requests: {cpu: "2", memory: 4Gi}
            # Keep --memory-limit equal: by default Dask takes only its threads' share of the node's cores.
            limits: {memory: 4Gi}
          securityContext: *container-security
          volumeMounts:
            - {name: data, mountPath: /data}
      volumes:
        - name: data
          persistentVolumeClaim:
            claimName: daskhet-data
