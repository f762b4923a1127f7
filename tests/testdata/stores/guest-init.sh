#!/bin/sh
# The first process of the guest that make-guest.sh builds. It serves /work/export on its own loopback with the
# protocol that the kernel's command line names, mounts that twice as two machines would, and runs the scenarios.
set -eu
export PATH=/work/bin:/usr/sbin:/usr/bin
trap 'stty sane; busybox poweroff -f' EXIT # stty waits until the console has shown everything

mount -t proc proc /proc
mount -t sysfs sys /sys
mount -t tmpfs run /run
mount -t tmpfs tmp /tmp
ip link set lo up
modprobe fuse
printf 'root:x:0:0::/root:/bin/sh\nnobody:x:65534:65534::/:/bin/false\n' >/etc/passwd
printf 'root:x:0:\nnogroup:x:65534:\n' >/etc/group
echo '127.0.0.1 localhost guest' >/etc/hosts
busybox hostname guest
mkdir -p /work/export /mnt/a /mnt/b

serve_smb() {
	mkdir -p /etc/samba /run/samba /var/lib/samba/private /var/log/samba
	cat >/etc/samba/smb.conf <<-END
		[global]
		interfaces = 127.0.0.1
		bind interfaces only = yes
		smb ports = 445
		load printers = no
		[export]
		path = /work/export
		read only = no
		[leasing]
		path = /work/export
		kernel oplocks = yes
	END
	printf 'test\ntest\n' | smbpasswd -s -a root
	smbd --daemon
	until grep -q ':01BD 00000000:0000 0A' /proc/net/tcp; do sleep 0.1; done
}

serve_nfs() {
	mkdir -p /var/lib/nfs/v4recovery /run/rpcbind /run/sendsigs.omit.d
	echo '_rpc:x:100:65534::/run/rpcbind:/bin/false' >>/etc/passwd
	touch /var/lib/nfs/etab /var/lib/nfs/rmtab
	echo '/work/export 127.0.0.1(rw,sync,no_root_squash,no_subtree_check,fsid=0)' >/etc/exports
	modprobe nfsd
	mount -t nfsd nfsd /proc/fs/nfsd
	rpcbind
	rpc.statd --no-notify
	exportfs -r
	rpc.mountd
	rpc.nfsd --host 127.0.0.1 --grace-time 10 4
}

# Without nosharesock and nosharecache, both mounts would have one cache and one set of locks.
# shellcheck disable=SC2154 # the kernel sets it
case $protocol in
smb)
	serve_smb
	mount_at() { mount -t cifs "//127.0.0.1/${2:-export}" "$1" -o user=root,password=test,nosharesock; }
	;;
nfs3)
	serve_nfs
	mount_at() { mount -t nfs 127.0.0.1:/work/export "$1" -o vers=3,nosharecache; }
	;;
nfs4)
	serve_nfs
	# With one minor version the server would see one client, whose own writes do not recall its delegations.
	mount_at() { mount -t nfs 127.0.0.1:/ "$1" -o "vers=4.$([ "$1" = /mnt/a ] && echo 2 || echo 1),nosharecache"; }
	;;
esac
mount_at /mnt/a
mount_at /mnt/b
grep ' /mnt/' /proc/mounts

scenario() {
	mkdir "/tmp/$1"
	began=$(date +%s)
	if (cd "/tmp/$1" && sh /work/scenario.sh "$@" >"/tmp/$1.log" 2>&1); then
		grep 'were acknowledged' "/tmp/$1.log" || true
		echo "PASSED $1 in $(($(date +%s) - began)) s"
	else
		cat "/tmp/$1.log"
		dmesg | tail -n 20
	fi
}

scenario one-writer /mnt/a /mnt/b
scenario two-machines /mnt/a /mnt/b
case $protocol in
smb)
	# Samba takes leases from the kernel only for oplocks, and a client that is offered SMB2 leases asks for no oplock.
	sed -i 's/^\[global\]/&\nsmb2 leases = no/' /etc/samba/smb.conf
	smbcontrol smbd reload-config
	mkdir /mnt/leasing
	mount_at /mnt/leasing leasing
	scenario leased /mnt/leasing /work/export LEASE
	;;
nfs4) scenario leased /mnt/a /work/export DELEG ;;
nfs3) scenario exported /tmp /tmp ;;
esac
