package sandbox

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

const maxImageSize = 1 << 30

// An Image is a sealed copy of a program. Nobody can change it, so the bytes
// that run are the bytes that were measured, whatever happens to the file.
type Image struct {
	Measurement [sha256.Size]byte
	file        *os.File
}

// Load copies, seals and measures the program at path.
func Load(path string) (*Image, error) {
	source, err := os.OpenFile(path, os.O_RDONLY|unix.O_NONBLOCK, 0)
	if err != nil {
		return nil, err
	}
	defer source.Close()
	if info, err := source.Stat(); err != nil || !info.Mode().IsRegular() || info.Size() > maxImageSize {
		return nil, fmt.Errorf("%s is not a regular file of at most 1 GiB", path)
	}

	name, flags := fmt.Sprintf("%.60s", filepath.Base(path)), unix.MFD_CLOEXEC|unix.MFD_ALLOW_SEALING
	fd, err := unix.MemfdCreate(name, flags|unix.MFD_EXEC)
	if errors.Is(err, unix.EINVAL) { // before Linux 6.3 every memfd is executable
		fd, err = unix.MemfdCreate(name, flags)
	}
	if err != nil {
		return nil, fmt.Errorf("creating an executable memfd (the sysctl vm.memfd_noexec must be below 2): %w", err)
	}
	image := &Image{file: os.NewFile(uintptr(fd), name)}
	if err := image.fill(source); err != nil {
		image.Close()
		return nil, fmt.Errorf("loading %s: %w", path, err)
	}
	return image, nil
}

func (image *Image) fill(source io.Reader) error {
	hash := sha256.New() // nobody else has the copy yet, so what is written is what is sealed
	if _, err := io.Copy(io.MultiWriter(image.file, hash), io.LimitReader(source, maxImageSize)); err != nil {
		return err
	}
	seals := unix.F_SEAL_WRITE | unix.F_SEAL_SHRINK | unix.F_SEAL_GROW | unix.F_SEAL_SEAL
	// Linux refuses the seals for a moment while it holds one of the pages itself, as in reclaiming memory. Each
	// attempt waits 150 ms.
	err := error(unix.EBUSY)
	for attempt := 0; attempt < 100 && errors.Is(err, unix.EBUSY); attempt++ {
		_, err = unix.FcntlInt(image.file.Fd(), unix.F_ADD_SEALS, seals)
	}
	if err != nil {
		return err
	}
	hash.Sum(image.Measurement[:0])
	// Unless fs.suid_dumpable says so, Linux dumps no core of a program that its
	// user may not read, not even into a pipe, which ignores RLIMIT_CORE.
	return image.file.Chmod(0o100)
}

// Close releases the supervisor's hold on the copy.
func (image *Image) Close() { _ = image.file.Close() }
