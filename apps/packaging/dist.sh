#!/bin/sh
# usage, from the top of the checkout: dist.sh BINARIES ARCHITECTURE DIRECTORY
# Packs a tarball and a Debian package, whose bytes depend on the source and the version of Go alone.
set -eu
binaries=$1 architecture=$2 out=$3 here=apps/packaging
umask 022
command -v dpkg-deb >/dev/null || { echo "the Debian package needs dpkg-deb, from the package dpkg" >&2; exit 1; }

# The manual's first line has the release's date and version.
IFS='"' read -r _ date _ title _ <"$binaries/extras/tfs.1"
version=${title#* }
export LC_ALL=C SOURCE_DATE_EPOCH="${SOURCE_DATE_EPOCH:-$(date -u -d "$date" +%s)}"
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
mkdir -p "$out"

name=trustedfs-$version-linux-$architecture
sh $here/install.sh "$binaries" "$scratch/$name" /usr/local
tar -C "$scratch" --format=gnu --sort=name --owner=0 --group=0 --numeric-owner --mtime="@$SOURCE_DATE_EPOCH" \
	--use-compress-program='gzip -n' -cf "$out/$name.tar.gz" "$name" &
tarring=$!

root=$scratch/debian package=trustedfs_${version}_$architecture.deb
sh $here/install.sh "$binaries" "$root/usr" /usr
(
	cd "$root/usr"
	mkdir lib
	mv share/systemd lib/
	mv share/zsh/site-functions share/zsh/vendor-completions
	cat share/doc/trustedfs/LICENSE share/doc/trustedfs/LICENSES-OF-LIBRARIES >share/doc/trustedfs/copyright
	gzip -9n share/man/man1/tfs.1
)
install -D -m 755 -t "$root/DEBIAN" $here/debian/postinst $here/debian/prerm
kibibytes=$(($(find "$root/usr" -type f -exec cat {} + | wc -c) / 1024))
sed "s/@VERSION@/$version/; s/@ARCH@/$architecture/; s/@SIZE@/$kibibytes/" $here/debian/control >"$root/DEBIAN/control"
(cd "$root" && find usr -type f | sort | xargs md5sum >DEBIAN/md5sums)
find "$root" -exec touch -h -d "@$SOURCE_DATE_EPOCH" {} +
dpkg-deb --root-owner-group -Zgzip -z6 --build "$root" "$out/$package" >/dev/null

wait $tarring
cd "$out"
sha256sum "$name.tar.gz" "$package"
