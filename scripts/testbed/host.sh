#!/bin/sh
# Turns fresh namespaces into a test host, and becomes its sshd.
#
# Usage: host.sh LAB-DIRECTORY NAME
set -eu
lab=$1 name=$2

echo "$name" >/proc/sys/kernel/hostname
for file in passwd group hosts resolv.conf; do
    mount --bind "$lab/etc/$file" "/etc/$file"
done
mount --bind "$lab/$name" /home
mount -t tmpfs -o mode=755 tmpfs /run
mount -t tmpfs tmpfs /tmp
mkdir /run/sshd /run/bin
# Logins find these tools and no others, which keeps scripts/deploy honest about its needs.
for tool in cat chmod cksum cp id ln mkdir mv nohup rm rmdir sh sleep tail uname; do
    ln -s "$(command -v "$tool")" "/run/bin/$tool"
done
exec /usr/sbin/sshd -D -e -f "$lab/etc/sshd_config"
