// Package machineid gives the block server a number for the machine that it runs on. A store waits for each machine that has
// written to it before it removes a segment, so the number must stay the same.
//
// The tfs command runs [Of] outside any sandbox, but no check of a volume relies on the number. The package may import only
// fsproto.
package machineid

import (
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// An ID names a machine. It is no secret, and proves nothing.
type ID uint32

const (
	variable = fsproto.MachineVariable
	fileName = "machine"
)

func parse(text string) (ID, error) {
	number, err := strconv.ParseUint(strings.TrimSpace(text), 16, 32)
	return ID(number), err
}

// Of returns the ID that a state directory holds. A new ID is derived from the host's identity and the path, so that the
// machine keeps its ID if the directory is lost.
func Of(state string) ID {
	name := filepath.Join(state, fileName)
	written, _ := os.ReadFile(name) // a missing ID is derived below
	if id, err := parse(string(written)); err == nil {
		return id
	}
	system, _ := os.ReadFile("/etc/machine-id") // a container may have none
	host, _ := os.Hostname()
	digest := sha256.Sum256(fmt.Appendf(nil, "trustedfs machine %q %q %q", system, host, state))
	id := ID(binary.LittleEndian.Uint32(digest[:]))
	_ = os.WriteFile(name, fmt.Appendf(nil, "%08x\n", id), 0o600) // after a failure, the next call derives the ID again
	return id
}

// Variable returns the environment entry by which a task inherits id.
func (id ID) Variable() string { return fmt.Sprintf("%s=%08x", variable, uint32(id)) }

// Inherited returns the ID in the task's environment, or 0 if there is none.
func Inherited() ID {
	id, _ := parse(os.Getenv(variable))
	return id
}
