// Package running lets one command see which systems other commands are running. Each command keeps a record in the
// state directory. A record counts only while its writer holds a lock on it, so no record goes stale.
//
// It runs unconfined in tfs, and no task links it. The records hold no secret, and are as trustworthy as the state
// directory. It imports nothing of the project.
package running

import (
	"encoding/json"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"time"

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
	Store      []byte `json:"store"`    // its path with links resolved, which need not be UTF-8
	Location   []byte `json:"location"` // its absolute path as it was written
	Health     Health `json:"health"`
	Volume     string `json:"volume"`
	Command    int    `json:"command"` // its process id
	Timers     int    `json:"timers"`  // the command's descriptor of the stage timers, or -1 if it works through a mount
	Events     int    `json:"events"`  // its descriptor of the event log, or 0 from an earlier release
	Supervisor int    `json:"supervisor"`
	Tasks      []Task `json:"tasks"`
	NoSandbox  bool   `json:"no_sandbox"`
	Mount      *Mount `json:"mount"`
	// Machines is nil unless the command follows the store.
	Machines *Machines `json:"machines"`

	OnTPM        bool   `json:"on_tpm"`
	CounterIndex uint32 `json:"counter_index"`
}

// Health says whether a volume can save changes, and if not, why.
type Health struct {
	State string `json:"state"`
	Cause string `json:"cause,omitempty"`
}

// Machines is what the store says of those that use it.
type Machines struct {
	Known      []Machine  `json:"machines"`
	IsArriving bool       `json:"arriving"`
	Unmerged   []Unmerged `json:"unmerged"`
	// Line is this machine's, if there are unmerged ones.
	Line string `json:"line,omitempty"`
}

// A Machine has written to the store.
type Machine struct {
	ID      string    `json:"id"`
	HeardAt time.Time `json:"last_heard"`
	IsThis  bool      `json:"this"`
}

// Unmerged is a line with changes that the volume lacks.
type Unmerged struct {
	Line    string `json:"line"`
	Machine string `json:"machine"`
	Cause   string `json:"cause"`
}

// A Mount is a system that is mounted. Socket and Log are names in the state directory.
type Mount struct {
	Point    []byte `json:"point"`
	PID      int    `json:"pid"`
	Socket   string `json:"socket"`
	Log      string `json:"log"`
	LogStart int64  `json:"log_start"` // where this mount's lines begin
	Events   int    `json:"events"`    // the descriptor of its gateway's log
	// Hosts says that other commands can work through this mount.
	Hosts      bool   `json:"hosts"`
	IsReadOnly bool   `json:"is_read_only"` // as it was opened
	Subtree    []byte `json:"subtree"`      // empty from an earlier release
	// ShowsPast says that it shows a snapshot, or a checkpoint of a backup.
	ShowsPast bool `json:"shows_past"`
	// IsDetached says that it is unmounted, and waits for its last user to leave or for the store to take its last changes.
	IsDetached bool `json:"is_detached"`
}

// A Record is what one command says of its system. The zero value has said nothing.
type Record struct {
	file *os.File
	name string
}

// Announce publishes a description, which is valid until the next one, [Record.Withdraw], or the end of this process.
// It appends to the record, because a reader could miss both an old file and its replacement.
func (r *Record) Announce(state string, system System) (err error) {
	if r.file != nil {
		return json.NewEncoder(r.file).Encode(system)
	}
	if r.file, err = os.CreateTemp(state, "announcing"); err != nil {
		return err
	}
	r.name = filepath.Join(state, strings.TrimPrefix(filepath.Base(r.file.Name()), "announcing")+suffix)
	return errors.Join(unix.Flock(int(r.file.Fd()), unix.LOCK_EX), r.Announce(state, system), os.Rename(r.file.Name(), r.name))
}

// Withdraw takes back all that was announced.
func (r *Record) Withdraw() {
	if r.file != nil {
		_ = os.Remove(r.name) // List removes it otherwise
		_ = r.file.Close()
	}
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
	for announcements := json.NewDecoder(file); ; live = true {
		var next System
		if announcements.Decode(&next) != nil { // the end, or one that is just being written
			return system, live
		}
		system = next
	}
}
