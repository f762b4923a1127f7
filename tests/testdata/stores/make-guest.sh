#!/bin/sh
# Builds the guest that has SMB and NFS, in TrustedFS's cache: Debian's ordinary kernel, and a disk with both servers.
# Packages are only unpacked, so nothing is installed or started on the host. It needs apt, but not root.
set -eu
PATH=$PATH:/usr/sbin:/sbin

cache=${XDG_CACHE_HOME:-$HOME/.cache}/trustedfs
recipe=$(cksum <"$0")
[ "$(cat "$cache/file-servers/recipe" 2>/dev/null)" != "$recipe" ] || exit 0
kernel=$(apt-cache depends linux-image-amd64 | sed -n 's/^ *Depends: \(linux-image-[^ ]*\)$/\1/p' | head -n 1)
[ -n "$kernel" ] || { echo "apt does not know linux-image-amd64; run 'apt-get update'" >&2; exit 1; }

mkdir -p "$cache"
draft=$(mktemp -d "$cache/file-servers.XXXXXX")
trap 'rm -rf "$draft"' EXIT
cd "$draft"
mkdir -p debs/partial guest initrd/bin initrd/dev initrd/new root/dev root/proc root/sys root/run root/tmp root/work
for top in bin sbin lib lib64; do
	mkdir -p root/usr/$top
	ln -s usr/$top root/$top
done

# An empty list of installed packages has apt fetch all that these depend on.
: >status
set -- -qq -o APT::Sandbox::User="$(id -un)" -o Debug::NoLocking=1 -o Dir::Cache::pkgcache= -o Dir::Cache::srcpkgcache=
apt-get "$@" -o Dir::State::status="$draft/status" -o Dir::Cache::archives="$draft/debs" install --download-only --no-install-recommends \
	busybox-static coreutils dash diffutils findutils grep mount netbase sed util-linux cifs-utils nfs-kernel-server samba
(cd debs && apt-get "$@" download "$kernel")
for package in debs/*.deb; do
	dpkg-deb --fsys-tarfile "$package" | tar -x --keep-directory-symlink --no-same-owner -C root
done

version=$(ls root/lib/modules)
mv "root/boot/vmlinuz-$version" guest/vmlinuz
find "root/lib/modules/$version/kernel/drivers" -mindepth 1 -maxdepth 1 ! -name block ! -name virtio -exec rm -r {} +
rm -rf root/usr/share/doc root/usr/share/locale root/usr/share/man "root/lib/modules/$version/kernel/sound"
ln -sf ../bin/busybox root/usr/sbin/ip
ln -sf ../bin/busybox root/usr/sbin/modprobe # which needs no more than its own depmod writes
busybox=$draft/root/bin/busybox
"$busybox" depmod -b root "$version"

# The first stage only loads the disk's drivers. The test supplies the second disk, and /work/init on it.
cp "$busybox" initrd/bin/
mkdir -p "initrd/lib/modules/$version"
cp "root/lib/modules/$version/modules.dep" "initrd/lib/modules/$version/"
drivers="virtio_pci virtio_blk crc32c_generic ext4"
for driver in $drivers; do
	# shellcheck disable=SC2046 # a list of words
	(cd "root/lib/modules/$version" && cp --parents $(grep "/$driver\.ko[^ ]*:" modules.dep | tr -d :) "$draft/initrd/lib/modules/$version/")
done
cat >initrd/init <<END
#!/bin/busybox sh
set -e
busybox mount -t devtmpfs dev /dev
busybox modprobe -a $drivers
busybox mount -t ext4 /dev/vda /new
busybox mount -t ext4 /dev/vdb /new/work
busybox mount --move /dev /new/dev
exec busybox switch_root /new /bin/sh /work/init
END
chmod +x initrd/init
(cd initrd && find . | "$busybox" cpio -o -H newc -R 0:0 >../guest/initrd 2>/dev/null)
mke2fs -q -t ext4 -d root guest/root.img 1G >/dev/null

echo "$recipe" >guest/recipe
rm -rf "$cache/file-servers"
mv guest "$cache/file-servers"
