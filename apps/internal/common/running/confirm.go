package running

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"strings"
)

// Confirm succeeds if the process numbered s.Command holds s's record. That number
// means another process once the writer has ended, or in another PID namespace.
func (s System) Confirm() error {
	directory := fmt.Sprintf("/proc/%d/fd", s.Command)
	descriptors, err := os.ReadDir(directory)
	if err != nil {
		return err
	}
	for _, descriptor := range descriptors {
		name := filepath.Join(directory, descriptor.Name())
		if target, _ := os.Readlink(name); !strings.HasSuffix(target, suffix) {
			continue
		}
		if held, live := read(name); live && held.Command == s.Command && bytes.Equal(held.Store, s.Store) {
			return nil
		}
	}
	return fmt.Errorf("process %d is not the one that announced the volume", s.Command)
}
