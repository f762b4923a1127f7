package cli

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"text/tabwriter"

	"github.com/trustedfs/trustedfs/apps/internal/common/running"
	"github.com/trustedfs/trustedfs/apps/internal/common/text"
	"github.com/trustedfs/trustedfs/apps/internal/mount"
	"github.com/trustedfs/trustedfs/apps/system"
	"github.com/trustedfs/trustedfs/l4linux-shim/shim"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

type statusCommand struct{ store }

func (*statusCommand) Help() string {
	return `If the volume is mounted or in use, the command needs no passphrase. It shows the running tasks, and whether the volume is healthy, is waiting for its store, or has failed. Otherwise the command opens the volume, and shows the tasks that it has started itself.`
}

type status struct {
	Volume  string         `json:"volume"`
	InUse   bool           `json:"in_use"`
	Health  running.Health `json:"health"`
	Version uint64         `json:"version,omitzero"`
	Files   uint64         `json:"files,omitzero"`
	Store   *storeStatus   `json:"store,omitempty"`
	*running.Machines
	Anchor anchorStatus   `json:"anchor"`
	Mounts []mountStatus  `json:"mounts,omitempty"`
	Tasks  []running.Task `json:"tasks"`
}

// A storeStatus is reported by the untrusted block server, and cannot be verified.
type storeStatus struct {
	Bytes        uint64 `json:"bytes"`
	HasFormat1   bool   `json:"has_format_1"`
	IsArriving   bool   `json:"arriving"`
	IsIncomplete bool   `json:"incomplete"`
}

func (s *storeStatus) String() string {
	described := text.Size(int64(s.Bytes)) + " in segments"
	if s.HasFormat1 {
		described += ", and files of format 1, which 'tfs compact STORE' moves"
	}
	if s.IsIncomplete {
		described += "; files are missing"
	}
	return described
}

type mountStatus struct {
	exactPath
	Log             string   `json:"log"`
	IntegrityErrors []string `json:"integrity_errors"`
	IsDetached      bool     `json:"detached,omitzero"`
}

type anchorStatus struct {
	Kind    string `json:"kind"`
	Path    string `json:"path"`
	Version uint64 `json:"version,omitzero"`
	NVIndex string `json:"nv_index,omitempty"`
}

func (c *statusCommand) Run(g *globals) error {
	state, err := system.StateDirectory()
	if err != nil {
		return err
	}
	var report status
	// Look for running commands before touching the store, which may be unreachable or may hang.
	resolved := lexical(c.Store)
	if err = report.addOthers(state, resolved); err == nil && !report.InUse {
		resolved = resolve(c.Store)
		err = report.addOthers(state, resolved)
	}
	if err != nil {
		return err
	}
	if report.InUse {
		return report.print(g.JSON)
	}
	if _, err := c.resolved(); err != nil {
		return err
	}
	options, err := g.options(c.store, sealedproto.ModeRead)
	if err != nil {
		return err
	}
	options.SkipsMapping = false // so as to show all tasks
	err = withVolume(options, func(s *session) error {
		own, err := s.describe()
		if err != nil {
			return err
		}
		info, err := s.Info()
		if err != nil {
			return err
		}
		if stored, err := s.storeStatus(); err == nil {
			report.Store = &storeStatus{stored.Stored, stored.HasBase, stored.IsArriving, stored.IsIncomplete}
		} else if !errors.Is(err, errOldBlockServer) {
			return err
		}
		if options.Mode.ProvesFreshness() {
			found, err := s.Reconcile(system.Reconciling{})
			if own.Machines = new(s.machinesOf(&found)); err != nil {
				return err
			}
		}
		report.add(own, state)
		report.Version, report.Files, report.Anchor.Version = info.Version, info.Files, info.Anchored
		return report.print(g.JSON)
	})
	// A command that was still starting had the lock before it had a record.
	if errors.Is(err, syscall.EBUSY) && report.addOthers(state, resolved) == nil && report.InUse {
		return report.print(g.JSON)
	}
	return err
}

// lexical makes a store's location absolute without touching the store.
func lexical(location string) string {
	if shim.IsBucket(location) {
		return resolve(location)
	}
	absolute, _ := filepath.Abs(location) // without a working directory, it matches nothing
	return absolute
}

func (s *status) addOthers(state, store string) error {
	systems, err := running.List(state)
	if i := slices.IndexFunc(systems, func(other running.System) bool { return string(other.Location) == store }); i >= 0 {
		store = string(systems[i].Store)
	}
	for _, other := range systems {
		if string(other.Store) == store {
			s.InUse = true
			s.add(other, state)
		}
	}
	return err
}

func (s *status) add(one running.System, state string) {
	if s.Anchor.Kind = anchorKind(one.OnTPM); one.Volume != "" { // a manifest need have no service that tells it
		s.Volume, s.Anchor.Path = one.Volume, filepath.Join(state, one.Volume+".anchor")
	}
	if s.Health.Cause == "" { // of several readers, one may have met what the others have not
		s.Health = cmp.Or(one.Health, healthOf(fsproto.Health{}))
	}
	if s.Machines = cmp.Or(s.Machines, one.Machines); one.CounterIndex != 0 {
		s.Anchor.NVIndex = fmt.Sprintf("%#08x", one.CounterIndex)
	}
	if m := one.Mount; m != nil {
		s.Mounts = append(s.Mounts, mountStatus{pathOf(string(m.Point)), filepath.Join(state, m.Log), mount.IntegrityErrors(state, m), m.IsDetached})
	}
	for _, task := range one.Tasks {
		if syscall.Kill(task.PID, 0) == nil && !slices.Contains(s.Tasks, task) { // a guest's record lists the mount's tasks too
			s.Tasks = append(s.Tasks, task)
		}
	}
}

// use says what has the volume open.
func (s *status) use() string {
	switch {
	case slices.ContainsFunc(s.Mounts, func(m mountStatus) bool { return !m.IsDetached }):
		return "mounted"
	case len(s.Mounts) > 0:
		return "unmounted, but still open"
	}
	return "in use by another command"
}

func (s *status) print(asJSON bool) error {
	if asJSON {
		return text.WriteJSON(os.Stdout, s)
	}
	table := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
	fmt.Fprintf(table, "volume\t%s\n", s.Volume)
	if s.InUse {
		fmt.Fprintf(table, "state\t%s\nanchor\t%s\n", s.use(), text.Quote(s.Anchor.Path))
	} else {
		fmt.Fprintf(table, "version\t%d\nfiles\t%d\nanchor\tversion %d, in %s\n", s.Version, s.Files, s.Anchor.Version, text.Quote(s.Anchor.Path))
	}
	if s.Store != nil {
		fmt.Fprintf(table, "store\t%v\n", s.Store)
	}
	if s.Machines != nil {
		printMachines(table, s.Machines)
	}
	fmt.Fprintf(table, "health\t%s\n", describeHealth(s.Health))
	if s.Anchor.NVIndex != "" {
		fmt.Fprintf(table, "counter\tin the TPM, at NV index %s\n", s.Anchor.NVIndex)
	}
	for _, m := range s.Mounts {
		format := "mounted\tat %s, logging to %s\n"
		if m.IsDetached {
			format = "unmounted\tfrom %s, but still in use or with changes that are not saved yet, logging to %s\n"
		}
		fmt.Fprintf(table, format, text.Quote(m.Path), text.Quote(m.Log))
		for _, line := range m.IntegrityErrors {
			fmt.Fprintf(table, "damage\t%s\n", text.Escape(line))
		}
	}
	fmt.Fprintln(table, "\nTASK\tPID\tTRUSTED\tSHA-256")
	for _, task := range s.Tasks {
		fmt.Fprintf(table, "%s\t%d\t%s\t%.16s\n", task.Name, task.PID, map[bool]string{true: "yes", false: "no"}[task.Trusted], task.SHA256)
	}
	return table.Flush()
}
