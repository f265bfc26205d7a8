# A scheduler and four workers. The operator names the service obikmer-scheduler, and gives each
# worker its name and the scheduler's address in the environment.
apiVersion: kubernetes.dask.org/v1
kind: DaskCluster
metadata:
  name: obikmer
spec:
  scheduler:
    spec:
      containers:
        - name: scheduler
          image: obikmer-dask
          args: [dask, scheduler]
          ports:
            - {name: tcp-comm, containerPort: 8786, protocol: TCP}
            - {name: http-dashboard, containerPort: 8787, protocol: TCP}
          readinessProbe:
            httpGet: {port: http-dashboard, path: /health}
          resources:
            requests: {cpu: "1", memory: 2Gi}
    service:
      type: ClusterIP  # whoever reaches a scheduler can run code on its workers
      selector:
        dask.org/cluster-name: obikmer
        dask.org/component: scheduler
      ports:
        - {name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP}
        - {name: http-dashboard, port: 8787, targetPort: http-dashboard, protocol: TCP}
  worker:
    replicas: 4
    spec:
      securityContext:
        fsGroup: 1000
      containers:
        - name: worker
          image: obikmer-dask
          args: [dask, worker, --name, $(DASK_WORKER_NAME), --nthreads, "4", --memory-limit, 8GiB]
          env:
            - {name: NUMBA_CACHE_DIR, value: /data/.kernels}  # new pods need not compile again
          resources:
            requests: {cpu: "4", memory: 8Gi}
            limits: {memory: 8Gi}
          volumeMounts:
            - {name: data, mountPath: /data}
      volumes:
        - name: data
          persistentVolumeClaim: {claimName: obikmer-data}
