# Three agents, for pods with IPv4, IPv6 or both. Build the image from the Dockerfile beside this
# file, and make the secret first:
#
#     kubectl create secret generic swimlist \
#         --from-literal=key="$(swimlist keygen)" --from-literal=token="$(swimlist keygen)"
#
# After a change of the secret has reached the pods, reload each of them:
#
#     kubectl exec swimlist-0 -- sh -c 'kill -HUP 1'

apiVersion: v1
kind: Service
metadata:
  name: swimlist
spec:
  clusterIP: None
  # New pods must find each other before any of them is ready.
  publishNotReadyAddresses: true
  selector: {app: swimlist}
  ports:
    - {name: gossip-tcp, port: 7946, protocol: TCP}
    - {name: gossip-udp, port: 7946, protocol: UDP}
    - {name: http, port: 7380, protocol: TCP}
---
# The store lives in memory, so only one pod may be away at a time.
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: swimlist
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app: swimlist}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: swimlist
spec:
  serviceName: swimlist
  replicas: 3
  # They start together. An update still replaces one at a time, and waits until it is ready.
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app: swimlist}
  template:
    metadata:
      labels: {app: swimlist}
    spec:
      automountServiceAccountToken: false
      # The links of a service named swimlist would look like the agent's own variables.
      enableServiceLinks: false
      # Longer than twice `drain_timeout`.
      terminationGracePeriodSeconds: 30
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app: swimlist}
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        fsGroup: 65532
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: agent
          image: swimlist
          imagePullPolicy: IfNotPresent
          args:
            - agent
            - --name=$(POD_NAME)
            - --advertise=$(POD_IP)
            - --join=swimlist
            - --label=$(POD_NAMESPACE)
            - --http=[::]:7380
            - --key-file=/run/secrets/swimlist/key
            - --token-file=/run/secrets/swimlist/token
          env:
            - {name: POD_NAME, valueFrom: {fieldRef: {fieldPath: metadata.name}}}
            - {name: POD_NAMESPACE, valueFrom: {fieldRef: {fieldPath: metadata.namespace}}}
            - {name: POD_IP, valueFrom: {fieldRef: {fieldPath: status.podIP}}}
          ports:
            - {name: gossip-tcp, containerPort: 7946, protocol: TCP}
            - {name: gossip-udp, containerPort: 7946, protocol: UDP}
            - {name: http, containerPort: 7380, protocol: TCP}
          readinessProbe:
            httpGet: {path: /readyz, port: 7380}
            periodSeconds: 1
          livenessProbe:
            httpGet: {path: /healthz, port: 7380}
            timeoutSeconds: 5
            failureThreshold: 6
          resources:
            requests: {cpu: 50m, memory: 64Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: secrets, mountPath: /run/secrets/swimlist, readOnly: true}
      volumes:
        - name: secrets
          secret: {secretName: swimlist, defaultMode: 0440}
