# Inputs, scratch files and collections. Every pod that computes mounts this at /data.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: obikmer-data
spec:
  accessModes: [ReadWriteMany]
  # storageClassName: a class that offers ReadWriteMany, if the default one does not
  resources:
    requests:
      storage: 500Gi
