package control

import (
	"strings"
	"syscall"

	"github.com/trustedfs/trustedfs/ipc"
)

// Wire implements [ipc.Message].
func (t *Task) Wire(c *ipc.Codec) {
	c.String(&t.Name)
	c.String(&t.Binary)
	c.Strings(&t.Args)
	c.Strings(&t.Env)
	c.Bool(&t.Trusted)
	services := strings.Join(append([]string{t.Provides}, t.further...), "\x00") // a single service is encoded as in earlier releases
	if c.String(&services); services != t.Provides {
		all := strings.Split(services, "\x00")
		t.Provides, t.further = all[0], append([]string(nil), all[1:]...)
	}
	c.Bool(&t.Restart)
	c.Bool(&t.MeasuredClients)
	c.Array(t.Manifest[:])
	ipc.List(c, &t.Grants, (*Grant).Wire)
	ipc.List(c, &t.Directories, func(d *Directory, c *ipc.Codec) {
		c.String(&d.Name)
		c.String(&d.Host)
		c.Bool(&d.Writable)
	})
	c.Strings(&t.Shown)
	ipc.List(c, &t.Files, func(f *File, c *ipc.Codec) {
		c.String(&f.Name)
		c.FD(&f.FD)
	})
	c.Bool(&t.Streams)
	ipc.Number(c, &t.Allow)
	ipc.Number(c, &t.Memory)
	ipc.Number(c, &t.Descriptors)
	ipc.Number(c, &t.StopTimeout)
}

// Wire implements [ipc.Message].
func (g *Grant) Wire(c *ipc.Codec) {
	c.String(&g.Name)
	c.String(&g.Service)
	c.String(&g.Path)
	ipc.Number(c, &g.Rights)
}

// Wire implements [ipc.Message].
func (n *Name) Wire(c *ipc.Codec) {
	c.String(&n.Task)
	c.String(&n.Grant)
}

// Wire implements [ipc.Message].
func (l *TaskList) Wire(c *ipc.Codec) {
	ipc.List(c, l, func(t *TaskInfo, c *ipc.Codec) {
		c.String(&t.Name)
		ipc.Number(c, &t.PID)
		c.Bool(&t.Trusted)
		c.Bool(&t.Running)
		c.Array(t.Measurement[:])
	})
}

// Wire implements [ipc.Message].
func (e *Exit) Wire(c *ipc.Codec) {
	signal := int(e.Signal)
	ipc.Number(c, &e.Status)
	ipc.Number(c, &signal)
	c.String(&e.Reason)
	e.Signal = syscall.Signal(signal)
}
