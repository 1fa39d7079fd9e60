#!/bin/sh
# Turns fresh namespaces into a test host that boots systemd, with only a journal and an sshd.
# Of the machine's files it sees /usr, and that and the kernel's settings are read-only.
#
# Usage: systemd-host.sh LAB-DIRECTORY NAME
set -eu
lab=$1 name=$2

mount --bind "$lab/$name" "$lab/$name"
cd "$lab/$name"
mkdir -p dev etc/systemd/system etc/units old opt proc run sys tmp usr var/tmp
for link in bin lib lib64 sbin; do ln -s "usr/$link" "$link"; done
cp -p "$lab"/etc/* etc/
echo "$name" >etc/hostname
echo ID=lab >etc/os-release
: >etc/machine-id
sed -i -e '/^SetEnv/d' -e 's|^HostKey .*|HostKey /etc/host_key|' etc/sshd_config
cp -R lab/.ssh .ssh
sed -i 's|^root:.*|root:*:0:0::/:/bin/sh|' etc/passwd

cp /usr/lib/systemd/system/systemd-journald.service /usr/lib/systemd/system/systemd-journald*.socket etc/units/
rm -f etc/units/*@* etc/units/*audit*
for target in sysinit basic; do echo '[Unit]' >"etc/units/$target.target"; done
printf '[Unit]\nWants=systemd-journald.service sshd.service\n' >etc/units/multi-user.target
printf '[Service]\nRuntimeDirectory=sshd\nExecStart=/usr/sbin/sshd -D -e -f /etc/sshd_config\n' >etc/units/sshd.service

mount --bind -o ro /usr usr
mount -t proc proc proc
mount --bind -o ro proc/sys proc/sys
mount -t sysfs -o ro sysfs sys
mount -t cgroup2 cgroup2 sys/fs/cgroup
mount -t tmpfs -o mode=755 tmpfs dev
for device in null zero full random urandom tty; do
    : >"dev/$device"
    mount --bind "/dev/$device" "dev/$device"
done
mkdir dev/pts dev/shm
mount -t devpts -o newinstance,ptmxmode=666 devpts dev/pts
ln -s pts/ptmx dev/ptmx
pivot_root . old
umount --lazy /old
mount --make-rshared /

exec setpriv --bounding-set -sys_module,-sys_time,-sys_boot,-mknod,-syslog,-audit_control,-audit_read \
    env -i container=lab SYSTEMD_UNIT_PATH=/etc/systemd/system:/etc/units \
    /usr/lib/systemd/systemd --unit=multi-user.target
