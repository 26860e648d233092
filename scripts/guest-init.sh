# shellcheck shell=sh disable=SC2154
# The first process of a guest, once guest.sh has loaded its drivers and set $kernel.
/busybox mkdir -p /bin /host /layer /new
/busybox --install -s /bin
mount -t 9p -o ro,trans=virtio,version=9p2000.L,cache=loose,msize=512000 host /host
mount -t tmpfs tmpfs /layer
mkdir /layer/upper /layer/work
mount -t overlay -o lowerdir=/host,upperdir=/layer/upper,workdir=/layer/work overlay /new
mount -t proc proc /new/proc
mount -t sysfs sysfs /new/sys
mount -t devtmpfs devtmpfs /new/dev
mount -t tmpfs -o mode=755 tmpfs /new/run
mkdir -p /new/lib/modules /new/dev/pts
mkdir -m 1777 /new/guest-tmp /new/dev/shm
mount -t tmpfs tmpfs /new/guest-tmp
mount -t devpts devpts /new/dev/pts
ln -s /proc/self/fd /new/dev/fd
ln -s fd/0 /new/dev/stdin
ln -s fd/1 /new/dev/stdout
ln -s fd/2 /new/dev/stderr
mount --bind "/host$kernel/lib/modules" /new/lib/modules
cp /command /busybox /new/run
stty -onlcr

# Older kernels leave loopback packets to ksoftirqd while that is awake. The tests expect them when the send returns.
for thread in /new/proc/[0-9]*; do
    if grep -qs '^ksoftirqd' "$thread/comm"; then chroot /new /usr/bin/chrt --fifo --pid 1 "${thread##*/}"; fi
done

# Not chroot, inside which the kernel refuses user namespaces. stty waits until all output has been sent.
# shellcheck disable=SC2016
exec switch_root /new /bin/sh -c '
    sh /run/command
    echo $? >/dev/ttyS1
    /run/busybox stty onlcr
    echo 0 >/proc/sys/kernel/printk
    /run/busybox reboot -f'
