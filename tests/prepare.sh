#!/bin/sh
# Installs the system packages that the tests need, or says which tests will be skipped.
set -eu

packages=
groups=
need() { # GROUP PACKAGES COMMAND...
	group=$1 wanted=$2
	shift 2
	"$@" >/dev/null 2>&1 || { packages="$packages $wanted" groups="$groups  $group
"; }
}
static_c() { echo 'int main(void) { return 0; }' | gcc -x c - -static -o /dev/null; }

need "static C programs, and the race detector" "gcc libc6-dev" static_c
need "the order of system calls" strace command -v strace
need "mounts by an ordinary user" fuse3 command -v fusermount3
need "drawing the capability graph" graphviz command -v dot
need "volumes on a TPM" swtpm command -v swtpm
need "checking quotes with another tool" tpm2-tools command -v tpm2_checkquote
need "keys from ssh-keygen" openssh-client command -v ssh-keygen
need "the Linux VM" "qemu-system-x86" command -v qemu-system-x86_64
need "the Linux VM's disk" e2fsprogs env PATH="$PATH:/usr/sbin:/sbin" sh -c 'command -v mke2fs'
need "S3 on a real gateway" "ceph-mon ceph-osd radosgw ceph-common" sh -c 'command -v radosgw && command -v ceph-mon && command -v ceph-osd && command -v ceph'
need "a store on a file server" "sshfs openssh-sftp-server" sh -c 'command -v sshfs && test -x /usr/lib/openssh/sftp-server'
need "a store in rclone's mount" rclone command -v rclone
need "a store on exFAT" "exfat-fuse exfatprogs" env PATH="$PATH:/usr/sbin:/sbin" sh -c 'command -v mount.exfat-fuse && command -v mkfs.exfat'
for program in gocryptfs securefs; do
	need "benchmarks beside $program" $program command -v $program
done
for program in unison syncthing; do
	need "two machines through $program" $program command -v $program
done
need "unmodified programs as apps" "python3 nano procps" test -x /usr/bin/python3 -a -x /usr/bin/nano -a -x /usr/bin/ps
for program in git rsync fio sqlite3; do
	need "$program in a mount" $program command -v $program
done

if [ -n "$packages" ]; then
	if [ "$(id -u)" = 0 ] && command -v apt-get >/dev/null; then
		apt-get update -qq
		# shellcheck disable=SC2086 # a list of words
		DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends $packages
	else
		printf 'These groups of tests will be skipped:\n%sTo run them: sudo apt-get install%s\n' "$groups" "$packages"
		[ "${CI:-}" != true ] || exit 1
	fi
fi

scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
if [ "$(id -u)" = 0 ] && command -v apt-get >/dev/null && XDG_STATE_HOME=$scratch bin/tfs doctor --tpm none | grep -q 'make vm-kernel'; then
	sh l4linux-shim/vm-kernel.sh || { apt-get update -qq && sh l4linux-shim/vm-kernel.sh; }
fi
if [ -n "${TFS_TEST_THOROUGH:-}" ] && command -v apt-get >/dev/null; then
	guest=tests/testdata/stores/make-guest.sh
	sh $guest || { [ "$(id -u)" = 0 ] && apt-get update -qq && sh $guest; } || echo "The tests on Samba and NFS will be skipped, or fail with CI=true."
fi
if XDG_STATE_HOME=$scratch bin/tfs doctor --tpm none | grep -A9 -E '^(MISSING|lacking)'; then
	echo "The tests that need what this host lacks will be skipped, or fail with CI=true."
fi
