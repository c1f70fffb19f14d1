# Alerts on shmqd's /metrics, or on what `shmq metrics` prints. docs/operations.md has the remedies.
# After a change, run `promtool test rules shmq.rules.test.yml`.
groups:
  - name: shmq-loss
    rules:
      - alert: ShmqRecordsDropped
        expr: increase(shmq_dropped_records_total[5m]) > 0
        labels: {severity: critical}
        annotations:
          summary: Queue {{ $labels.queue }} is dropping records.
          description: Producers found it full. `shmq stat` says whose records are lost, and `shmq check` why.

      - alert: ShmqSinkLosingRecords
        expr: increase(shmq_sink_missed_records_total[5m]) > 0 or increase(shmq_sink_rejected_records_total[5m]) > 0
        labels: {severity: critical}
        annotations:
          summary: Sink {{ $labels.sink }} of queue {{ $labels.queue }} is losing records.
          description: It has missed them, or its collector has rejected them. shmqd's own log has the cause.

      - alert: ShmqRecordsDamaged
        expr: increase(shmq_damaged_records_total[5m]) > 0
        labels: {severity: critical}
        annotations:
          summary: Queue {{ $labels.queue }} has damaged records.
          description: Something has overwritten a part of its file. Run `shmq check`.

  - name: shmq-outage
    rules:
      # A dead shmqd serves no metric that could say so. Whatever its job is called, a target is ours if it had shmq_up.
      - alert: ShmqTargetDown
        expr: up == 0 and on (job, instance) last_over_time(shmq_up[1d])
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The metrics of shmq at {{ $labels.instance }} cannot be scraped.
          description: If shmqd is down, records wait in its queues until those are full.

      - alert: ShmqQueueUnreadable
        expr: shmq_up == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Queue {{ $labels.queue }} cannot be read.
          description: Something has overwritten its file, or its mode has changed. Run `shmq check`.

      - alert: ShmqNoConsumer
        expr: shmq_consumer_up == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Queue {{ $labels.queue }} has no consumer.
          description: shmqd is down, or does not know this queue.

      - alert: ShmqSinkFailing
        expr: shmq_consumer_errors > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A sink of queue {{ $labels.queue }} is failing.
          description: Its records wait. `shmq stat` shows the sink and its last error.

  - name: shmq-backlog
    rules:
      - alert: ShmqQueueStuck
        expr: shmq_oldest_record_age_seconds > 60
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: A record has waited in queue {{ $labels.queue }} for {{ $value | humanizeDuration }}.
          description: The consumer is stopped, or a sink holds it up. Run `shmq check`.

      - alert: ShmqQueueFilling
        expr: shmq_used_bytes / shmq_capacity_bytes > 0.5
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: Queue {{ $labels.queue }} is {{ $value | humanizePercentage }} full.
          description: A producer that fills it alone is refused at about 85%.

      - alert: ShmqSpoolStuck
        expr: shmq_sink_buffer_oldest_record_age_seconds > 300
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: A record of queue {{ $labels.queue }} has waited for sink {{ $labels.sink }} for {{ $value | humanizeDuration }}.
          description: It is in the sink's spool or relay. The sink is failing, or slower than the producers.

      - alert: ShmqSpoolFilling
        expr: shmq_sink_buffer_used_bytes / shmq_sink_buffer_capacity_bytes > 0.5
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: The spool or relay of sink {{ $labels.sink }} of queue {{ $labels.queue }} is {{ $value | humanizePercentage }} full.
          description: Once it is full the queue waits, or with best_effort the sink misses records.

  # These two are about the programs that log. Suit their thresholds to yours.
  - name: shmq-producers
    rules:
      - alert: ShmqTagFlooding
        expr: shmq_tag_recent_records > 100000
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Tag {{ $labels.tag }} floods queue {{ $labels.queue }}.
          description: "`shmq top` shows its lines, and `shmq level` can quieten it."

      - alert: ShmqErrorsLogged
        expr: increase(shmq_level_delivered_records_total{level=~"error|critical|alert|emergency"}[5m]) > 0
        labels: {severity: info}
        annotations:
          summary: Programs log records of level {{ $labels.level }} to queue {{ $labels.queue }}.
          description: "`shmq logs --level error` shows them, if the queue has a history."
