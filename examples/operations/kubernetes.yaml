# One rumord node on each Kubernetes node. docs/deploying.md has the commands, and makes the secret.
apiVersion: v1
kind: Service
metadata:
  name: rumord-seeds
spec:
  clusterIP: None
  # A pod is not ready until it has found a seed, so seeds must be listed before they are ready.
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: rumord
  ports:
    - { name: gossip, port: 7946, protocol: UDP }
---
# Applications connect to nats://rumord:4222, and get the node on their own machine.
apiVersion: v1
kind: Service
metadata:
  name: rumord
spec:
  internalTrafficPolicy: Local
  ipFamilyPolicy: PreferDualStack
  selector:
    app.kubernetes.io/name: rumord
  ports:
    - { name: client, port: 4222 }
---
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: rumord
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: rumord
  minReadySeconds: 5
  updateStrategy:
    rollingUpdate:
      maxUnavailable: 1
  template:
    metadata:
      labels:
        app.kubernetes.io/name: rumord
    spec:
      automountServiceAccountToken: false
      # Kubernetes would describe the services above in RUMORD_* variables, which are settings.
      enableServiceLinks: false
      # Applications on a tainted machine, such as one with a GPU, would otherwise have no node to talk to.
      tolerations:
        - operator: Exists
      nodeSelector:
        kubernetes.io/os: linux
      terminationGracePeriodSeconds: 15
      securityContext:
        runAsNonRoot: true
        fsGroup: 65532
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: rumord
          image: rumord:0.2.0
          env:
            - name: RUMORD_NAME
              valueFrom:
                fieldRef:
                  fieldPath: spec.nodeName
            - { name: RUMORD_JOIN, value: rumord-seeds }
            # [::] takes both IPv4 and IPv6. On a kernel that has no IPv6 at all, write 0.0.0.0.
            - { name: RUMORD_BIND, value: "[::]:7946" }
            - { name: RUMORD_CLIENT, value: "[::]:4222" }
            - { name: RUMORD_HTTP, value: "[::]:8222" }
            - { name: RUMORD_KEY_FILE, value: /etc/rumord/key }
            - { name: RUMORD_TOKEN_FILE, value: /etc/rumord/token }
          ports:
            - { name: gossip, containerPort: 7946, protocol: UDP }
            - { name: client, containerPort: 4222 }
            - { name: http, containerPort: 8222 }
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            timeoutSeconds: 5
          readinessProbe:
            httpGet: { path: /readyz, port: http }
            periodSeconds: 2
          resources:
            requests: { cpu: 50m, memory: 128Mi }
            limits: { memory: 512Mi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - { name: secrets, mountPath: /etc/rumord, readOnly: true }
      volumes:
        - name: secrets
          secret:
            secretName: rumord
            defaultMode: 0440
