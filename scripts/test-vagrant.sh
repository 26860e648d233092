#!/bin/sh
# Runs the real `vagrant up` on a box that is built here, checks the VM and destroys it. Needs root.
# Vagrant and libvirt come from a Debian 12 tree, and run in namespaces of their own with no route out.
set -eu
cd "$(dirname "$0")/.."
# shellcheck source=scripts/inside-tree.sh
. scripts/inside-tree.sh

prepare() {
    [ "$(id -u)" = 0 ] || { echo "This needs root: sudo make test-vagrant" >&2; exit 1; }
    # shellcheck source=scripts/packages.sh
    . scripts/packages.sh
    need_packages mmdebstrap debian-archive-keyring apt-utils git e2fsprogs qemu-utils
    tools=$(scripts/tree.sh vagrant bookworm)
    box=$(scripts/tree.sh box bookworm)
    kernel=$(scripts/kernel.sh 6.1)
    accelerator=$(scripts/accelerator.sh "$kernel")
    scratch=$(mktemp -d)
    trap 'rmdir "$scratch"' EXIT
    unshare --mount --net --pid --uts --ipc --fork --kill-child \
        scripts/test-vagrant.sh --enter "$tools" "$scratch" "$box" "$accelerator"
}

start_libvirt() {
    ip link set lo up
    printf '127.0.0.1 localhost %s\n' "$(uname -n)" >/etc/hosts
    : >/etc/resolv.conf
    # There is no systemd here to make control groups, and the namespaces confine qemu already.
    printf '%s\n' 'user = "root"' 'group = "root"' 'security_driver = "none"' 'dynamic_ownership = 0' \
        'cgroup_controllers = []' 'namespaces = []' 'stdio_handler = "file"' >/etc/libvirt/qemu.conf
    libvirtd --daemon
}

# Under the name that the Vagrantfile asks for. What only this box needs goes into the box's own Vagrantfile.
add_box() {
    box=$HOME/.vagrant.d/boxes/debian-VAGRANTSLASH-bookworm64/0/libvirt
    mkdir -p "$box"
    ln -s /box/box.img /box/metadata.json "$box"
    emulation=
    [ "$1" = kvm ] || emulation='machine.driver = "qemu"; machine.cpu_mode = "custom"; machine.cpu_model = "Nehalem"'
    cat >"$box/Vagrantfile" <<END
Vagrant.configure("2") do |config|
  config.vm.boot_timeout = 1800
  config.vm.provider "libvirt" do |machine|
    machine.kernel = "/box/vmlinuz"
    machine.initrd = "/box/initrd"
    machine.cmd_line = "root=/dev/vda rw mitigations=off norandmaps systemd.default_timeout_start_sec=1800"
    machine.graphics_type = "none"
    $emulation
  end
end
END
}

run() {
    start_libvirt
    add_box "$1"
    export VAGRANT_CHECKPOINT_DISABLE=1 WITH_GRAFANA=no
    cd vagrant
    trap 'vagrant destroy --force' EXIT
    echo "== $(vagrant --version), libvirt $(virsh --version), with $1"
    if ! { vagrant up --no-tty --no-destroy-on-error && python3 ../scripts/check_vm.py; }; then
        vagrant ssh --no-tty -c "sudo journalctl --no-pager -n 100 -u reorderd -u 'sample-*' -u prometheus" || true
        exit 1
    fi
    # shellcheck disable=SC2016
    vagrant ssh --no-tty -c 'echo "uname -r: $(uname -r)" && sudo reorderd status'
    trap - EXIT
    vagrant destroy --force
    [ -z "$(virsh --connect qemu:///system list --all --name)" ] || { echo "The VM is still there." >&2; exit 1; }
    echo "The VM came up, showed a saving and an index, and is destroyed."
}

case ${1:-} in
    --enter)
        lay_out "$2" "$3"
        mkdir "$root/box"
        mount --bind -o ro "$4" "$root/box"
        # The shell stays the first process, since libvirt waits until qemu has been reaped.
        enter sh -c 'scripts/test-vagrant.sh --run "$1"; exit' sh "$5"
        ;;
    --run) run "$2" ;;
    *) prepare ;;
esac
