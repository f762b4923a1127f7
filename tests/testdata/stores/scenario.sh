#!/bin/sh
# What a user does with a store, on any storage. It works in the current directory, which must be empty and local.
#
#   scenario.sh one-writer MOUNT MOUNT      two mounts of the same storage, or else the same one twice
#   scenario.sh two-machines MOUNT MOUNT
#   scenario.sh leased MOUNT EXPORT KIND    on a file server, whose client is given what /proc/locks calls KIND
#   scenario.sh exported DIR DIR            on an NFS server, which exports a mount of a store in DIR
#
# MIB is the size of the large file. ROUNDS says how often things are repeated, and 1 leaves out the costliest.
# LATE=yes says that one mount shows the other's files only after a while.
set -eu
scenario=$1 store_a=$2/$1 store_b=$3/$1
export TFS_PASSFILE="$PWD/passphrase" TFS_TPM=none LC_ALL=C

fail() {
	echo "FAILED: $*" >&2
	exit 1
}

# await COMMAND...: for something that must happen. The limit only ends a test that has failed.
await() {
	deadline=$(($(date +%s) + 120))
	until "$@"; do
		[ "$(date +%s)" -lt $deadline ] || fail "still waiting for $*"
		sleep 0.05
	done
}

# become MACHINE ARGUMENTS... replaces the shell, so that $! is the command itself.
become() {
	machine=$1
	shift
	echo "$machine: tfs $*" >&3
	XDG_STATE_HOME=$PWD/state-$machine exec tfs --recovery-file=key "$@" 3>&- 4>&- 5>&-
}
exec 3>&2
on() { (become "$@"); }

random() { head -c "$1" /dev/urandom; }

create() {
	echo 'a test passphrase' >passphrase
	XDG_STATE_HOME=$PWD/state-a tfs init "$store_a" --recovery-out=key
}

is_mounted() { grep -qF " $PWD/$1 " /proc/self/mounts; }
is_up() {
	kill -0 "$2" || fail "the mount of $1 has ended"
	is_mounted "point-$1"
}

# mount_on MACHINE STORE leaves the process in $!.
mount_on() {
	mkdir -p "point-$1"
	become "$1" mount "$2" "point-$1" --foreground &
	await is_up "$1" $!
}

unmount_on() { XDG_STATE_HOME=$PWD/state-$1 tfs unmount "point-$1"; }

listing() { find "$1" -type f -printf '%f %s\n' 2>/dev/null | sort; }
mounts_agree() { [ "$(listing "$store_a")" = "$(listing "$store_b")" ]; }
deliver() { [ "$LATE" != yes ] || await mounts_agree; }

want_tree() { # MACHINE STORE
	rm -rf got
	on "$1" get "$2" / got
	diff -r --no-dereference want got || fail "machine $1 has other files than were written"
}

one_writer() {
	create
	mkdir -p want/tree/deep/er want/tree/empty
	for size in 0 1 4095 4096 4097 70000; do
		random $size >want/tree/$size
		random $size >want/tree/deep/er/$size
	done
	ln -s deep/er want/tree/link
	random $((MIB << 20)) >want/large
	on a put "$store_a" want /

	random $((MIB << 19)) >want/large
	on a put "$store_a" want/large large
	rm -r want/tree/deep
	on a rm -r "$store_a" tree/deep
	echo 'another passphrase' >another
	[ "$ROUNDS" = 1 ] || on a key add "$store_a" --new-passfile=another

	# The cache is smaller than what the writer has taken when it is killed.
	mkfifo input
	become a put "$store_a" - large --cache=1MiB <input &
	exec 4>input
	random $(((MIB << 19) + (2 << 20))) >&4
	kill -KILL $!
	wait $! && fail "the writer was not killed"
	exec 4>&-
	on a check "$store_a"

	mount_on a "$store_a"
	for round in $(seq 0 "$ROUNDS"); do
		random 30000 >piece
		for top in want point-a; do
			dd if=piece of=$top/synced bs=30000 seek="$round" conv=notrunc,fsync status=none
		done
	done
	cmp want/large point-a/large
	unmount_on a
	wait $!

	on a compact "$store_a"
	# The other mount has none of this in its cache.
	deliver
	[ "$ROUNDS" = 1 ] || XDG_STATE_HOME=$PWD/state-a tfs check "$store_b" --passfile=another
	want_tree a "$store_b"
	used=$(cat "$store_a"/*.seg | wc -c)
	[ "$used" -lt $(((MIB << 19) * 5 / 4 + (1 << 20))) ] || fail "$used bytes are left after compacting"
	# No probe is left, nor what NFS makes of a file that is removed while it is open.
	(await has_only_store_files) || fail "the store holds $(ls -A "$store_a")"
}

# FUSE tells its daemon of a close only later. libfuse hides a file that is removed meanwhile, and may then forget it.
# A cache may have begun to upload a probe when that is removed, and then keeps it.
has_only_store_files() {
	[ "$LATE" = yes ] && tolerated='.probe-*' || tolerated=keys
	[ -z "$(find "$store_a" -mindepth 1 ! -name "$tolerated" ! -name '*.seg' ! -name '*.keys' ! -name keys ! -name .reserve ! -name '.fuse_hidden*')" ]
}

take_turns() {
	for round in $(seq "$ROUNDS"); do
		random 50000 >"want/a$round"
		random 50000 >"want/b$round"
		on a put "$store_a" "want/a$round" "a$round"
		deliver
		on b put "$store_b" "want/b$round" "b$round"
		deliver
	done
	want_tree a "$store_a"
}

# note NAME STATUS keeps an acknowledged file. A writer is refused only by the lock of a mount that both share.
note() {
	case $2 in
	0) mv "$1" acknowledged/ ;;
	*) [ "$2" = 1 ] && grep -q 'in use' "$1.log" || fail "writing $1 has ended with $2: $(cat "$1.log")" ;;
	esac
}

# Neither writer sees the end of its input before both have opened the store, since a pipe holds less than these files.
overlap() {
	random 300000 >overlap-a
	random 300000 >overlap-b
	mkfifo input-a input-b
	become a put "$store_a" - overlap-a <input-a 2>overlap-a.log &
	writer_a=$!
	exec 4>input-a
	cat overlap-a >&4
	become b put "$store_b" - overlap-b <input-b 2>overlap-b.log &
	writer_b=$!
	exec 5>input-b
	cat overlap-b >&5 || [ "$store_a" = "$store_b" ] || fail "the second writer was kept out: $(cat overlap-b.log)"
	exec 4>&- 5>&-
	wait $writer_a && status=0 || status=$?
	note overlap-a $status
	wait $writer_b && status=0 || status=$?
	note overlap-b $status
}

keep_putting() { # MACHINE STORE
	for round in $(seq "$ROUNDS"); do
		name=race-$1$round
		random 200000 >"$name"
		on "$1" put "$2" "$name" "$name" 2>"$name.log" && status=0 || status=$?
		note "$name" $status
	done
}

# Each round also overwrites a file, so that there is something to clean while the other machine writes.
keep_syncing() { # MACHINE
	for round in $(seq "$ROUNDS"); do
		name=synced-$1$round
		random 100000 >"$name"
		random $((MIB << 17)) >"point-$1/scratch"
		rm "point-$1/scratch"
		dd if="$name" of="point-$1/$name" bs=100000 conv=fsync status=none
		note "$name" 0
	done
}

both() { # FUNCTION
	"$1" a "$store_a" &
	writer_a=$!
	"$1" b "$store_b" &
	writer_b=$!
	wait $writer_a
	wait $writer_b
}

race() { both keep_putting; }

# A machine that only reads may be told that files are arriving, but sees no damage and starts no line.
read_along() {
	(
		trap 'touch written' EXIT
		for round in $(seq "$ROUNDS"); do
			random $((MIB << 17)) >want/changing
			on a put "$store_a" want/changing changing
		done
	) &
	until [ -e written ]; do
		on b check "$store_b" || [ $? = 5 ] || fail "reading beside a writer has failed"
	done
	wait $!
	deliver
	want_tree b "$store_b"
}

mount_both() {
	mount_on a "$store_a"
	mount_a=$!
	mount_on b "$store_b"
	mount_b=$!
	both keep_syncing
	unmount_on a
	on b compact "$store_b"
	unmount_on b
	wait $mount_a
	wait $mount_b
}

# at_once FUNCTION has both machines write, merges what they have written, and finds all that was acknowledged on both.
at_once() {
	rm -rf acknowledged
	mkdir acknowledged
	"$1"
	deliver
	[ -n "$(ls acknowledged)" ] || fail "$1: no write was acknowledged"
	echo "$1: $(find acknowledged -type f | wc -l) writes were acknowledged"
	cp acknowledged/* want/

	on a check "$store_a"
	random 5000 >"want/after-$1"
	on b put "$store_b" "want/after-$1" "after-$1"
	want_tree b "$store_b"
	deliver
	want_tree a "$store_a"
}

two_machines() {
	create
	mkdir want
	deliver
	on b adopt "$store_b"
	deliver
	take_turns
	at_once overlap
	if [ "$ROUNDS" -gt 1 ]; then
		read_along
		at_once race
		# Through one mount, the lock keeps the second machine out.
		[ "$store_a" = "$store_b" ] || at_once mount_both
		on b compact "$store_b"
		deliver
		on a check "$store_a"
	fi
}

is_leased() { grep -q " $lease .*:$1 " /proc/locks; }

# while_leased FILE ARGUMENTS... has a client hold a file open, while a command on the server needs its lease back.
while_leased() {
	inode=$(stat -c %i "$1")
	exec 4<"$client/${1##*/}"
	shift
	await is_leased "$inode"
	on a "$@"
	! is_leased "$inode" || fail "the lease was not in the way of $1"
	exec 4<&-
}

leased() {
	client=$store_a store_a=$store_b lease=$1
	create
	mkdir want
	random 50000 >want/file
	while_leased "$store_a/.reserve" put "$store_a" want/file file
	while_leased "$store_a"/*-0.keys key add "$store_a" --new-passfile=passphrase
	on a check "$store_a"
	want_tree a "$client"
}

# exported keeps a file open on a client while the server mounts the volume again, and forgets all that it has cached.
exported() {
	store_a=$PWD/store
	create
	mkdir point client
	export_mount() {
		on a mount "$store_a" point --allow-other
		exportfs -o rw,no_root_squash,no_subtree_check,fsid=7 "127.0.0.1:$PWD/point"
	}
	unexport_mount() {
		exportfs -u "127.0.0.1:$PWD/point"
		await env XDG_STATE_HOME="$PWD/state-a" tfs unmount point
	}
	export_mount
	mount -t nfs -o vers=3,nolock "127.0.0.1:$PWD/point" client
	mkdir -p client/a/b
	random 1M >want
	cp want client/a/b/file
	exec 4<client/a/b/file
	unexport_mount
	export_mount
	echo 3 >/proc/sys/vm/drop_caches
	cmp want - <&4
	exec 4<&-
	echo more >>client/a/b/file
	umount client
	unexport_mount
	echo more >>want
	on a cat "$store_a" a/b/file | cmp want -
}

case $scenario in
exported) exported ;;
one-writer) one_writer ;;
two-machines) two_machines ;;
leased) leased "$4" ;;
*) fail "no scenario $scenario" ;;
esac
