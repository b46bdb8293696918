# Prometheus rules for the agent's /metrics. They take each job to be one cluster.

groups:
  - name: swimlist
    rules:
      - alert: SwimlistPartitioned
        expr: max by (job) (swimlist_members) != min by (job) (swimlist_members)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "The agents of {{ $labels.job }} disagree on the members, so the cluster is split."
      - alert: SwimlistKeptOut
        expr: swimlist_unreachable + swimlist_name_taken + swimlist_unlisted > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.node }} is kept out of its cluster. Run `swimlist doctor` there."
      - alert: SwimlistCertificateEnds
        expr: swimlist_certificate_seconds_left < 3 * 86400 and delta(swimlist_certificate_seconds_left[1d]) < -80000
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "A certificate in the chain of {{ $labels.node }} ends within three days, and is not being renewed."
      - alert: SwimlistUnhealthy
        expr: swimlist_health_score > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.node }} is short of CPU or loses packets."
      - alert: SwimlistOftenSuspected
        expr: increase(swimlist_refutations_total[10m]) > 3
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Others keep suspecting {{ $labels.node }}."
      - alert: SwimlistUdpBlocked
        expr: increase(swimlist_tcp_only_probes_total[10m]) > 10
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "UDP between {{ $labels.node }} and a member is blocked or lossy."
      - alert: SwimlistForeignTraffic
        expr: increase(swimlist_wrong_key_total[10m]) + increase(swimlist_wrong_label_total[10m]) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.node }} gets traffic from a node with another key or label."
      - alert: SwimlistStoreRefusesEntries
        expr: increase(swimlist_store_refused_infos_total[10m]) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "The store of {{ $labels.node }} is full, or has lower limits than its peers."
