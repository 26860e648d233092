# Put reorderd.json into the directory below.
apiVersion: 1
providers:
  - name: reorderd
    type: file
    options:
      path: /var/lib/grafana/dashboards/reorderd
