#!/bin/sh
# usage, from the top of the checkout: install.sh BINARIES DIRECTORY PREFIX
# Puts into DIRECTORY an installation that is meant for PREFIX.
set -eu
binaries=$1 root=$2 prefix=$3 here=apps/packaging
umask 022

put() { # MODE DIRECTORY FILE...
	mode=$1 directory=$root/$2
	shift 2
	mkdir -p "$directory"
	install -m "$mode" "$@" "$directory"
}
put 755 bin "$binaries/tfs"
mkdir -p "$root/sbin"
for type in trustedfs fuse.trustedfs; do ln -sf ../bin/tfs "$root/sbin/mount.$type"; done
put 755 libexec/trustedfs "$binaries"/tfs-* l4linux-shim/vm-kernel.sh
put 644 libexec/trustedfs "$binaries/inventory.json"
put 644 share/doc/trustedfs LICENSE README.md "$binaries/extras/LICENSES-OF-LIBRARIES"
put 644 share/doc/trustedfs/docs docs/*.*
put 644 share/doc/trustedfs/docs/guides docs/guides/*
put 644 share/doc/trustedfs/docs/pictures docs/pictures/*
put 644 share/man/man1 "$binaries/extras/tfs.1"
put 644 share/systemd/user $here/systemd/*
install -D -m 644 $here/completions/tfs.bash "$root/share/bash-completion/completions/tfs"
install -D -m 644 $here/completions/tfs.zsh "$root/share/zsh/site-functions/_tfs"
install -D -m 644 $here/completions/tfs.fish "$root/share/fish/vendor_completions.d/tfs.fish"

mkdir -p "$root/share/apparmor/extra-profiles"
profile=$(cat apps/internal/command/doctor/trustedfs.apparmor)
printf '%s\n' "${profile%%@SUPERVISOR@*}$prefix/libexec/trustedfs/tfs-kernel${profile#*@SUPERVISOR@}" >"$root/share/apparmor/extra-profiles/trustedfs"
