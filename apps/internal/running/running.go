// Package running lets one command see which systems others are running. A
// record counts for as long as its writer holds a lock on it, so none goes stale.
package running

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"
)

const suffix = ".running"

// A Task is a process of a system.
type Task struct {
	Name    string `json:"name"`
	PID     int    `json:"pid"`
	Trusted bool   `json:"trusted"`
	SHA256  string `json:"sha256"`
}

// A System is one command's tasks.
type System struct {
	Store      []byte `json:"store"` // its path with links resolved, which need not be UTF-8
	Volume     string `json:"volume"`
	Supervisor int    `json:"supervisor"`
	Tasks      []Task `json:"tasks"`
}

// Announce records system until withdraw is called or this process ends.
func Announce(state string, system System) (withdraw func(), err error) {
	file, err := os.CreateTemp(state, "announcing")
	if err != nil {
		return nil, err
	}
	name := filepath.Join(state, fmt.Sprint(strings.TrimPrefix(filepath.Base(file.Name()), "announcing"), suffix))
	err = errors.Join(unix.Flock(int(file.Fd()), unix.LOCK_EX), json.NewEncoder(file).Encode(system), os.Rename(file.Name(), name))
	withdraw = func() {
		_ = os.Remove(name) // List removes it otherwise
		_ = file.Close()
	}
	if err != nil {
		withdraw()
		return nil, err
	}
	return withdraw, nil
}

// List returns the systems that are running, and removes the records of those that were killed.
func List(state string) (systems []System, err error) {
	entries, err := os.ReadDir(state)
	for _, entry := range entries {
		if !strings.HasSuffix(entry.Name(), suffix) {
			continue
		}
		if system, live := read(filepath.Join(state, entry.Name())); live {
			systems = append(systems, system)
		}
	}
	return systems, err
}

func read(name string) (system System, live bool) {
	file, err := os.Open(name)
	if err != nil {
		return system, false
	}
	defer file.Close()
	if unix.Flock(int(file.Fd()), unix.LOCK_SH|unix.LOCK_NB) == nil {
		_ = os.Remove(name)
		return system, false
	}
	err = json.NewDecoder(file).Decode(&system)
	return system, err == nil
}
