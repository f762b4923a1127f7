package tcb

import (
	"fmt"
	"path/filepath"

	"github.com/trustedfs/trustedfs"
)

// A Counter counts the tasks of systems, and each binary once.
type Counter struct {
	// Sources are further directories in which to look for the modules of outside programs.
	Sources []string

	binaries string
	own      *source
	known    *inventory
	isRead   map[string]bool     // directories
	programs map[string]*Program // by digest
}

// NewCounter returns one for systems that the supervisor in binaries would run.
func NewCounter(binaries string) *Counter {
	return &Counter{binaries: binaries, own: newSource(trustedfs.Source), known: newInventory(), isRead: map[string]bool{}, programs: map[string]*Program{}}
}

func (c *Counter) readInventory(directory string, warn func(string)) {
	if c.isRead[directory] {
		return
	}
	c.isRead[directory] = true
	if err := c.known.read(directory); err != nil {
		warn(err.Error())
	}
}

// countTask leaves the task without code if its binary cannot be read.
func (c *Counter) countTask(task *Task, warn func(string)) (err error) {
	_, digest, _ := readProgram(task.Binary) // reading it again tells why it fails
	if task.Code = c.programs[digest]; task.Code == nil {
		b, err := readBinary(task.Binary)
		if err != nil {
			warn(fmt.Sprintf("the code of %s is not counted: %v", task.Name, err))
			return nil
		}
		if task.Code, err = c.countBinary(b, task.Binary, warn); err != nil {
			return err
		}
		c.programs[b.digest] = task.Code
	}
	if task.Code.Stale != "" {
		warn(fmt.Sprintf("the figures for %s do not belong to its binary, which was not built with this tfs: %s", task.Name, task.Code.Stale))
	}
	if outside := task.Code.Outside.Uncounted; len(outside) > 0 {
		warn(fmt.Sprintf("the source of %s is not at hand, so the figures for %s leave it out; name its directory with --source", outside[0], task.Name))
	}
	return nil
}

func (c *Counter) countBinary(b *binary, name string, warn func(string)) (*Program, error) {
	c.readInventory(filepath.Dir(name), warn)
	p, err := count(b, c.own, c.known)
	if err != nil || len(p.Outside.Uncounted) == 0 || b.Main.Path == module {
		return p, err
	}
	root := c.findSource(b, name)
	if root == "" {
		return p, nil
	}
	if err := c.addOutside(b, root); err != nil {
		warn(fmt.Sprintf("the source in %s is not counted: %v", root, err))
	}
	return count(b, c.own, c.known)
}
