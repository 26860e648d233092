#!/bin/sh
# Sets up the VM. It replaces the filter table, so never run it on a machine whose firewall matters.
# WITH_GRAFANA=no leaves out the one package that is not Debian's.
set -eu
checkout=$(cd "$(dirname "$0")/.." && pwd)
# shellcheck source=scripts/packages.sh
. "$checkout/scripts/packages.sh"

package=$("$checkout/scripts/build-deb.sh" /var/cache/reorderd-build)
DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --reinstall --allow-downgrades --no-install-recommends \
    -o Dpkg::Options::=--force-confold "$package"
printf 'apply: true\ninterval: 5\ntop_rules: 10\nindex: [BLOCKLIST]\n' >/etc/reorderd/reorderd.yaml
systemctl restart reorderd

install -D -m 644 "$checkout/vagrant/sample.py" /usr/local/lib/reorderd-sample.py
install -m 644 "$checkout"/vagrant/sample-*.service /etc/systemd/system
systemctl daemon-reload
systemctl enable --quiet sample-rules sample-traffic
systemctl restart sample-rules sample-traffic

need_packages prometheus
install -m 644 /usr/share/reorderd/prometheus/*.yml /etc/prometheus
systemctl restart prometheus

install -D -m 644 -t /var/lib/grafana/dashboards/reorderd /usr/share/reorderd/grafana/reorderd.json
mkdir -p /etc/grafana
cp -R /usr/share/reorderd/grafana/provisioning /etc/grafana
if [ "${WITH_GRAFANA:-yes}" = yes ]; then
    need_packages ca-certificates curl
    curl -fsS --create-dirs -o /etc/apt/keyrings/grafana.asc https://apt.grafana.com/gpg.key
    chmod 755 /etc/apt/keyrings
    echo "deb [signed-by=/etc/apt/keyrings/grafana.asc] https://apt.grafana.com stable main" \
        >/etc/apt/sources.list.d/grafana.list
    need_packages grafana
    chown -R grafana:grafana /var/lib/grafana
    systemctl enable --quiet grafana-server
    systemctl restart grafana-server
    echo "Grafana: http://127.0.0.1:3000/d/reorderd (admin, admin)"
fi
echo "Prometheus: http://127.0.0.1:9090"
