// Package machineid gives the block server a number for the machine that it runs on. A store
// waits for each machine that has written to it before it removes anything, so the number must last.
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

// An ID is no secret, and proves nothing.
type ID uint32

const (
	variable = fsproto.MachineVariable
	fileName = "machine"
)

func parse(text string) (ID, error) {
	number, err := strconv.ParseUint(strings.TrimSpace(text), 16, 32)
	return ID(number), err
}

// Of returns the ID that a state directory holds. The first is derived, so that it outlasts the loss of that directory.
func Of(state string) ID {
	name := filepath.Join(state, fileName)
	written, _ := os.ReadFile(name) // then it is made anew
	if id, err := parse(string(written)); err == nil {
		return id
	}
	system, _ := os.ReadFile("/etc/machine-id") // a container may have none
	host, _ := os.Hostname()
	digest := sha256.Sum256(fmt.Appendf(nil, "trustedfs machine %q %q %q", system, host, state))
	id := ID(binary.LittleEndian.Uint32(digest[:]))
	_ = os.WriteFile(name, fmt.Appendf(nil, "%08x\n", id), 0o600) // or it is derived again
	return id
}

// Variable returns the setting by which a task inherits id.
func (id ID) Variable() string { return fmt.Sprintf("%s=%08x", variable, uint32(id)) }

// Inherited returns 0 in a task that was told of none.
func Inherited() ID {
	id, _ := parse(os.Getenv(variable))
	return id
}
