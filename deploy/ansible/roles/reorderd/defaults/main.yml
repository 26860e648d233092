# A .deb on the control machine, under the name that `make deb` gave it.
# If this is empty, the role builds one there, which needs Debian.
reorderd_package: ""

# The git checkout on the control machine, and the revision of it to build.
reorderd_checkout: "{{ role_path }}/../../../.."
reorderd_revision: HEAD

# With true, the drop-ins become the system's iptables and ip6tables, on the back end that each uses now.
# With false, the role leaves the alternatives as they are.
reorderd_switch: false

# Becomes /etc/reorderd/reorderd.yaml. For a central Prometheus, add `listen` with a management address.
reorderd_config:
  apply: false
