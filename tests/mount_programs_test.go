package tests

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/tests/rig"
)

// shell runs a script in the mount, with the scratch directory as $0 and the source tree as $1.
func (m *mounting) shell(script string) string {
	m.t.Helper()
	command := exec.Command("sh", "-ec", script, m.dir, rig.Checkout())
	command.Dir, command.Env = m.point, append(os.Environ(), "GIT_CONFIG_GLOBAL=/dev/null", "GIT_CONFIG_NOSYSTEM=1")
	output, _ := run(m.t, 0, command)
	return output
}

func (m *mounting) wantSilence(script string) {
	m.t.Helper()
	if output := m.shell(script); output != "" {
		m.t.Errorf("%s:\n%s", script, output)
	}
}

func TestGitInAMount(t *testing.T) {
	needPrograms(t, "git")
	m := mounted(t)
	m.shell(`
		cp -r "$1/servers" "$0/origin"; cd "$0/origin"
		git init -q; git add .; git -c user.name=test -c user.email=test@example.org commit -qm first
		cd - ; git clone -q "$0/origin" clone; cd clone
		git mv fs moved; git -c user.name=test -c user.email=test@example.org commit -qm second
		git gc -q; git update-index --refresh`)
	// diff-files believes times and inode numbers, so it also shows that those have stayed.
	const unchanged = `cd clone; git fsck --strict; git diff-files --name-only; git status --porcelain; diff -r moved "$0/origin/fs"`
	m.wantSilence(unchanged)
	m.remount()
	m.wantSilence(unchanged)
}

func TestRsyncAndAnEditorInAMount(t *testing.T) {
	needPrograms(t, "rsync")
	m := mounted(t)
	m.shell(`
		cp -r "$1/kernel" "$0/tree"; cd "$0/tree"
		echo first > text; ln text hard; ln -s text soft; mkfifo fifo; truncate -s 9M sparse; chmod 2750 cmd
		if [ "$(id -u)" = 0 ]; then mknod device c 1 3; chown 1234:5678 sparse; fi`)
	for name, xattr := range map[string][2]string{
		"text": {"user.note", "\x00binary"}, "sparse": {aclNames[0], string(encodeACL(6, 4, 4, 6, 0))}, "cmd": {aclNames[1], string(encodeACL(7, 5, 5, 7, 0))},
	} {
		check(t, setXattr(filepath.Join(m.dir, "tree", name), xattr[0], []byte(xattr[1])))
	}
	m.shell(`rsync -aAXHS "$0/tree" .`)
	m.remount()
	m.wantSilence(`rsync -aAXHS tree/ "$0/back"; for copy in tree "$0/back"; do rsync -aAXHcni --delete "$0/tree/" "$copy"; done`)

	saved := m.shell(`cd tree; exec 3< text; echo second > text.new; sync text.new; mv text.new text; cat - text hard <&3`)
	if saved != "first\nsecond\nfirst\n" {
		t.Errorf("the open file, the saved one and the link hold %q", saved)
	}
	m.remount()
	m.want("tree/text", "second\n")
}

func TestFioVerifiesAMount(t *testing.T) {
	needPrograms(t, "fio")
	m := mounted(t, "--cache=4MiB")
	const jobs = ` --verify=crc32c --verify_fatal=1 --verify_state_save=0 --randseed=1 --rw=randwrite --size=8M \
		--name=mixed --ioengine=psync --bsrange=512-200k --name=mapped --ioengine=mmap --bsrange=4k-64k \
		--name=direct --ioengine=psync --direct=1 --bsrange=4k-256k`
	m.shell("fio" + jobs)
	m.remount()
	m.shell("fio --verify_only" + jobs)
}

func TestGoBuildsInAMount(t *testing.T) {
	m := mounted(t)
	output := m.shell(`
		mkdir module tmp; cp -r "$1/go.mod" "$1/go.sum" "$1/ipc" "$1/kernel" module; cd module
		GOTMPDIR="$PWD/../tmp" CGO_ENABLED=0 go build -trimpath -ldflags=-w -o built ./kernel/cmd/tfs-kernel
		./built 2>&1 || true`)
	wantText(t, output, "tfs-kernel")
}

// Each such lseek waits for writes, which queue behind the other lseeks.
func TestManyThreadsSeekInDirtyFilesAtOnce(t *testing.T) {
	m := mounted(t)
	start := make(chan struct{})
	var seekers sync.WaitGroup
	for i := range 100 {
		file := must(os.Create(m.in(fmt.Sprint(i))))
		must(file.WriteString("dirty"))
		seekers.Go(func() {
			<-start
			if hole, err := file.Seek(0, unix.SEEK_HOLE); errors.Join(err, file.Close()) != nil || hole != 5 {
				t.Errorf("the hole is at %d: %v", hole, err)
			}
		})
	}
	close(start)
	seekers.Wait()
}
