package launcher

import (
	"cmp"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/vfs"
	"github.com/trustedfs/trustedfs/l4linux-shim/storedir"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
)

const (
	firstSize = 256 << 20
	// The image grows by half once its free space is below an eighth of its size, or below minFree. minFree exceeds the store's
	// reserve plus what one round of cleaning needs.
	minFree = 160 << 20
	// hostReserve is left free on the host, so that the guest's disk fills up before the host's does.
	hostReserve = 64 << 20
	sizeStep    = 1 << 20
)

// pathOf returns the name that a directory has inside the sandbox, for programs that take no descriptor.
func pathOf(directory vfs.Directory) (string, error) {
	root, err := unix.Open("/", unix.O_PATH|unix.O_CLOEXEC, 0)
	if err != nil {
		return "", err
	}
	defer unix.Close(root)
	if err := unix.Fchdir(int(directory)); err != nil {
		return "", err
	}
	path, err := unix.Getwd()
	return path, cmp.Or(err, unix.Fchdir(root)) // QEMU looks for firmware in its working directory
}

// command prepares a program whose output goes to this task's log.
func command(program string, args ...string) *exec.Cmd {
	c := exec.Command(program, args...)
	c.Stdin, c.Stdout, c.Stderr = strings.NewReader(""), struct{ io.Writer }{os.Stderr}, os.Stderr
	c.Env = []string{"EXT2FS_NO_MTAB_OK=1"} // the sandbox has no table of mounts
	return c
}

// imageSize returns the size of the image, and syncs the image. A read-only guest cannot sync it, and must not show a commit
// that a killed guest has left unflushed.
func (c *Config) imageSize() (int64, error) {
	image, err := c.Store.Open(storedir.ImageName, vfs.ReadOnly)
	if err != nil {
		return 0, err
	}
	defer image.Close()
	size, err := image.Size()
	return size, cmp.Or(err, image.Sync())
}

// makeImage formats a new image, and gives the image its final name only once it is durable.
func (c *Config) makeImage() error {
	const draftName = storedir.ImageName + ".new"
	_ = c.Store.Remove(draftName)
	draft, err := c.Store.Open(draftName, vfs.Create)
	if err != nil {
		return err
	}
	defer draft.Close()
	store, err := pathOf(c.Store)
	if err := cmp.Or(err, draft.Truncate(firstSize)); err != nil {
		return err
	}
	// With meta_bg, the file system can grow without limit.
	if err := command(c.MakeFS, "-q", "-F", "-t", "ext4", "-b", "4096", "-i", "65536", "-I", "256", "-m", "0", "-J", "size=32",
		"-O", "none,has_journal,extent,64bit,flex_bg,meta_bg,sparse_super,large_file,huge_file,dir_index,dir_nlink,filetype,metadata_csum",
		"-E", "nodiscard,lazy_itable_init=1,lazy_journal_init=1", path.Join(store, draftName)).Run(); err != nil {
		return fmt.Errorf("mke2fs: %w", err)
	}
	if err := cmp.Or(draft.Sync(), c.Store.Rename(draftName, storedir.ImageName)); err != nil {
		return err
	}
	return c.Store.SyncDir(".")
}

// wouldFillHost reports whether a request writes file content while the host's disk is nearly full. Such a request is refused,
// since a guest whose disk fails cannot even remove files.
func (c *Config) wouldFillHost(request ipc.Message) bool {
	batch, _ := request.(*blockproto.Batch)
	switch commit := request.(type) {
	case *blockproto.Commit:
		batch = &commit.Batch
	case *blockproto.LabelledCommit:
		batch = &commit.Batch
	}
	if batch == nil || !slices.ContainsFunc(batch.Writes, func(w blockproto.Write) bool { return w.Hints&blockproto.Provisional == 0 }) {
		return false
	}
	_, free, err := c.Store.Space()
	return err == nil && free < hostReserve
}

// grownSize returns how large the image should be, given what is free in it.
func (c *Config) grownSize(size, free int64) int64 {
	_, hostFree, err := c.Store.Space()
	if err != nil || free >= max(minFree, size/8) {
		return size
	}
	more := min(max(size/2, firstSize), int64(hostFree)-free-hostReserve) / sizeStep * sizeStep
	if more < minFree/4 {
		return size
	}
	return size + more
}
