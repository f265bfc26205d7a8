# The client. It runs in the cluster because it must see /data too. A second attempt resumes.
apiVersion: batch/v1
kind: Job
metadata:
  name: obikmer-build
spec:
  backoffLimit: 3
  template:
    spec:
      restartPolicy: Never
      securityContext:
        fsGroup: 1000
      containers:
        - name: client
          image: obikmer-dask
          args:
            - obikmer-dask
            - build
            - /data/genomes
            - -o
            - /data/genomes.obk
            - --scheduler
            - tcp://obikmer-scheduler:8786
          resources:
            requests: {cpu: "1", memory: 2Gi}
          volumeMounts:
            - {name: data, mountPath: /data}
      volumes:
        - name: data
          persistentVolumeClaim: {claimName: obikmer-data}
