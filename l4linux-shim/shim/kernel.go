package shim

import (
	"bytes"
	"cmp"
	"compress/gzip"
	"crypto/sha256"
	"debug/elf"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/cavaliergopher/cpio"
	"github.com/klauspost/compress/zstd"
	"github.com/ulikunitz/xz"
	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/l4linux-shim/internal/bridge"
)

// A Kernel is a distribution's Linux kernel, which is installed or only unpacked.
type Kernel struct {
	Image           string // ROOT/boot/vmlinuz-VERSION
	moduleDirectory string // ROOT/lib/modules/VERSION
}

func kernelAt(image string) (k Kernel, err error) {
	if image, err = filepath.Abs(image); err == nil {
		k.Image, err = filepath.EvalSymlinks(image)
	}
	if err = cmp.Or(err, unix.Access(k.Image, unix.R_OK)); err != nil {
		return k, fmt.Errorf("the kernel %s: %w", image, err)
	}
	root, version := filepath.Dir(filepath.Dir(k.Image)), strings.TrimPrefix(filepath.Base(k.Image), "vmlinuz-")
	k.moduleDirectory = cmp.Or(existing(filepath.Join(root, "lib/modules", version), filepath.Join(root, "usr/lib/modules", version))...)
	return k, nil
}

// FindKernel returns the named kernel. Without a name, it returns the newest kernel that 'make vm-kernel' has unpacked, or else
// the newest in /boot.
func FindKernel(named string) (Kernel, error) {
	if named != "" {
		return kernelAt(named) // a kernel without modules must have all drivers built in
	}
	roots := []string{"/"}
	if cache, err := cacheDirectory(); err == nil {
		roots = []string{filepath.Join(cache, "kernel"), "/"}
	}
	for _, root := range roots {
		var newest Kernel
		var made time.Time
		entries, _ := os.ReadDir(filepath.Join(root, "boot"))
		for _, entry := range entries {
			k, err := kernelAt(filepath.Join(root, "boot", entry.Name()))
			if info, _ := entry.Info(); err == nil && strings.HasPrefix(entry.Name(), "vmlinuz-") && k.moduleDirectory != "" && info != nil && info.ModTime().After(made) {
				newest, made = k, info.ModTime()
			}
		}
		if newest.Image != "" {
			return newest, nil
		}
	}
	return Kernel{}, errors.New("the VM needs a kernel, and /boot has none that this user can read; run 'make vm-kernel' or the installed libexec/trustedfs/vm-kernel.sh, or name one with --kernel")
}

// wantedModules lists what the guest needs; a kernel may have some built in. ext4 asks for its checksum by name, so it lists no
// dependency on that module.
var wantedModules = []string{"crc32c_generic", "ext4", "virtio_pci", "virtio_blk", "virtio_console"}

func moduleName(file string) string {
	name, _, _ := strings.Cut(filepath.Base(file), ".")
	return strings.ReplaceAll(name, "-", "_")
}

// modules calls use for each module that the guest needs, after the modules that it depends on. It reads the dependencies from
// the modules, since an unpacked kernel has no modules.dep.
func (k Kernel) modules(use func(name string, content []byte) error) error {
	files := map[string]string{}
	_ = filepath.WalkDir(k.moduleDirectory, func(file string, _ fs.DirEntry, _ error) error { // the guest reports a module that it lacks
		if strings.Contains(filepath.Base(file), ".ko") {
			files[moduleName(file)] = file
		}
		return nil
	})
	var add func(names []string) error
	add = func(names []string) error {
		for _, name := range names {
			file := files[moduleName(name)]
			if delete(files, moduleName(name)); file == "" {
				continue
			}
			content, depends, err := readModule(file)
			if err != nil {
				return fmt.Errorf("%s: %w", file, err)
			}
			if err := cmp.Or(add(depends), use(name, content)); err != nil {
				return err
			}
		}
		return nil
	}
	return add(wantedModules)
}

func readModule(file string) (content []byte, depends []string, err error) {
	if content, err = os.ReadFile(file); err != nil {
		return nil, nil, err
	}
	if content, err = decompress(content, filepath.Ext(file)); err != nil {
		return nil, nil, err
	}
	parsed, err := elf.NewFile(bytes.NewReader(content))
	if err != nil || parsed.Section(".modinfo") == nil {
		return nil, nil, errors.New("this is no kernel module")
	}
	info, err := parsed.Section(".modinfo").Data()
	for field := range strings.SplitSeq(string(info), "\x00") {
		if list, ok := strings.CutPrefix(field, "depends="); ok && list != "" {
			depends = strings.Split(list, ",")
		}
	}
	return content, depends, err
}

func decompress(packed []byte, extension string) (_ []byte, err error) {
	var plain io.Reader = bytes.NewReader(packed)
	switch extension {
	case ".xz":
		plain, err = xz.NewReader(plain)
	case ".gz":
		plain, err = gzip.NewReader(plain)
	case ".zst":
		plain, err = zstd.NewReader(plain, zstd.WithDecoderConcurrency(1))
	}
	if err != nil {
		return nil, err
	}
	return io.ReadAll(plain)
}

// initramfs returns the path of an initramfs that holds program and the kernel's modules. It builds the file unless the cache
// has it.
func (k Kernel) initramfs(program, cache string) (string, error) {
	init, err := os.ReadFile(program)
	image, imageErr := os.Stat(k.Image)
	if err := cmp.Or(err, imageErr); err != nil {
		return "", err
	}
	name := filepath.Join(cache, fmt.Sprintf("initramfs-%.8x", sha256.Sum256(fmt.Append(slices.Clip(init), k, image.ModTime().UnixNano(), wantedModules))))
	if now := time.Now(); os.Chtimes(name, now, now) == nil {
		return name, nil
	}
	removeUnused(cache)
	draft, err := os.CreateTemp(cache, "initramfs-draft")
	if err != nil {
		return "", err
	}
	defer os.Remove(draft.Name()) //nolint:errcheck // it is gone once it is renamed
	if err := cmp.Or(k.pack(draft, init), draft.Sync(), draft.Close()); err != nil {
		return "", err
	}
	return name, os.Rename(draft.Name(), name)
}

func (k Kernel) pack(out io.Writer, init []byte) error {
	archive, count := cpio.NewWriter(out), 0
	add := func(name string, mode cpio.FileMode, content []byte) error {
		if err := archive.WriteHeader(&cpio.Header{Name: name, Mode: mode, Size: int64(len(content))}); err != nil {
			return err
		}
		_, err := archive.Write(content)
		return err
	}
	return cmp.Or(add("init", cpio.TypeReg|0o700, init), add(bridge.ModulesDirectory, cpio.TypeDir|0o700, nil),
		k.modules(func(name string, content []byte) error {
			count++
			return add(fmt.Sprintf("%s/%02d-%s", bridge.ModulesDirectory, count, name), cpio.TypeReg|0o600, content)
		}), archive.Close())
}

// removeUnused removes each initramfs that has not been used for a month. A running VM may need a newer one for a restart.
func removeUnused(cache string) {
	entries, _ := os.ReadDir(cache)
	for _, entry := range entries {
		if info, err := entry.Info(); err == nil && strings.HasPrefix(entry.Name(), "initramfs-") && time.Since(info.ModTime()) > 30*24*time.Hour {
			_ = os.Remove(filepath.Join(cache, entry.Name()))
		}
	}
}
