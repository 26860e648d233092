# The git checkout on the control machine, and the revision of it to install.
reorderd_checkout: "{{ role_path }}/../../../.."
reorderd_revision: HEAD

# Becomes /etc/reorderd/reorderd.yaml. For a central Prometheus, add `listen` with a management address.
reorderd_config:
  apply: false
