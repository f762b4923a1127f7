package guest

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"log"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/l4linux-shim/internal/bridge"
)

// timeout bounds the wait for a device.
const timeout = time.Minute

func mountBasics() error {
	for directory, kind := range map[string]string{"/dev": "devtmpfs", "/sys": "sysfs"} {
		if err := cmp.Or(os.MkdirAll(directory, 0o700), unix.Mount(kind, directory, kind, 0, "")); err != nil {
			return fmt.Errorf("mounting %s: %w", directory, err)
		}
	}
	return nil
}

// loadModules goes on after a failure, since some modules are only for other processors. A later step fails if it needs a
// missing module.
func loadModules() {
	names, _ := filepath.Glob("/" + bridge.ModulesDirectory + "/*")
	for _, name := range names {
		module, err := os.ReadFile(name)
		if err == nil {
			err = unix.InitModule(module, "")
		}
		if _ = os.Remove(name); err != nil && !errors.Is(err, unix.ENODEV) && !errors.Is(err, unix.EEXIST) {
			log.Printf("%s: %v", name, err)
		}
	}
}

func await(what string, isReady func() bool) error {
	for deadline := time.Now().Add(timeout); !isReady(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			return fmt.Errorf("the guest has waited in vain for %s", what)
		}
	}
	return nil
}

func openPort() (port *os.File, err error) {
	err = await("the virtio port", func() bool {
		names, _ := filepath.Glob("/dev/vport*p1")
		if len(names) == 0 {
			return false
		}
		if port, err = os.OpenFile(names[0], os.O_RDWR, 0); err != nil {
			return false
		}
		// Until the guest knows that the host's side is open, a read would return the end of the file.
		watched := []unix.PollFd{{Fd: int32(port.Fd()), Events: unix.POLLOUT}}
		if _, err := unix.Poll(watched, 0); err != nil || watched[0].Revents != unix.POLLOUT {
			_ = port.Close()
			return false
		}
		return true
	})
	return port, err
}

// mapWindows maps the memory of the PCI devices through sysfs, which needs no driver.
func mapWindows() (windows [][]byte, err error) {
	for slot := bridge.FirstSlot; slot < bridge.FirstSlot+bridge.MaxWindows; slot++ {
		device := fmt.Sprintf("/sys/bus/pci/devices/0000:00:%02x.0/", slot)
		memory, err := os.OpenFile(device+"resource2", os.O_RDWR, 0)
		if errors.Is(err, fs.ErrNotExist) && len(windows) > 0 {
			break
		}
		if err != nil {
			return nil, err
		}
		var window []byte
		info, err := memory.Stat()
		if err = cmp.Or(err, os.WriteFile(device+"enable", []byte("1"), 0)); err == nil {
			window, err = unix.Mmap(int(memory.Fd()), 0, int(info.Size()), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
		}
		if err := cmp.Or(err, memory.Close()); err != nil {
			return nil, err
		}
		windows = append(windows, window)
	}
	return windows, nil
}
