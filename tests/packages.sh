#!/bin/sh
# usage, after 'make dist': packages.sh ARCHITECTURE
# Checks that the packages come out the same again, and that each works where no checkout and no Go is.
set -eu
version=$(bin/tfs --version | cut -d ' ' -f 2)
tarball=trustedfs-$version-linux-$1.tar.gz package=trustedfs_${version}_$1.deb
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

(umask 077 && TZ=Asia/Tokyo sh apps/packaging/dist.sh bin "$1" "$scratch/again" >/dev/null)
cmp "dist/$tarball" "$scratch/again/$tarball"
cmp "dist/$package" "$scratch/again/$package"
if grep -lF "$PWD" bin/tfs* bin/inventory.json bin/extras/*; then
	echo "these depend on where the checkout is" >&2
	exit 1
fi

tar -xzf "dist/$tarball" -C "$scratch"
dpkg-deb --extract "dist/$package" "$scratch"
cd "$scratch"
for root in "$scratch/${tarball%.tar.gz}" "$scratch/usr"; do
	env -i PATH="$root/bin" TMPDIR="$scratch" tfs demo >demo.log || { cat demo.log; exit 1; }
	echo "${root##*/}: $(tail -n 1 demo.log)"
	"$root/sbin/mount.trustedfs" vault point -f -o ro
	for typed in "share gra:grant" "put --integ:--integrity" "--placement = fu:fused" "put vault no:"; do
		# shellcheck disable=SC2016 # for the inner shell
		offered=$(PATH="$root/bin:$PATH" bash -c '. "$1"; COMP_WORDS=(tfs $2); COMP_CWORD=$((${#COMP_WORDS[@]} - 1)); _tfs tfs; echo "${COMPREPLY[*]}"' \
			bash "$root/share/bash-completion/completions/tfs" "${typed%:*}")
		[ "$offered" = "${typed#*:}" ] || { echo "bash completes '${typed%:*}' with '$offered'" >&2; exit 1; }
	done
done
grep -qF '"/usr/libexec/trustedfs/tfs-kernel"' usr/share/apparmor/extra-profiles/trustedfs
zgrep -qF 'tfs share grant' usr/share/man/man1/tfs.1.gz
test -f usr/lib/systemd/user/trustedfs@.service
