// Package plan describes what an unmodified program sees. Package posix writes the plan and tfs-posix reads it.
//
// tfs-posix trusts the plan completely, and so the user trusts this package for the program's confinement. Of this
// module, it may import only ipc.
package plan

import (
	"encoding/base64"
	"path"
	"strings"

	"github.com/trustedfs/trustedfs/ipc"
)

// Variable is the environment variable that holds the plan. The program and its arguments come as the arguments of
// tfs-posix.
const Variable = "TFS_POSIX_PLAN"

// ShownProgramDirectory is where [Plan.HostProgram] appears.
const ShownProgramDirectory = "/run/program"

// Subtype is the file-system subtype of every FUSE mount of a volume.
const Subtype = "trustedfs"

// SystemDirectories hold the host's programs and libraries.
var SystemDirectories = []string{"/usr", "/bin", "/sbin", "/lib", "/lib32", "/lib64", "/libx32"}

// A Mount is a grant, whose capability has the path as its name, or a bind.
type Mount struct {
	Path     string
	Source   string // on the host, without links; empty for a grant
	Writable bool
}

// A Plan describes what a program sees. All paths are absolute and clean.
type Plan struct {
	Task        string
	Mounts      []Mount  // each before those inside it
	Hidden      []string // host paths without links, which are covered wherever they would show
	HostProgram string   // a file that is shown nowhere else, if any
	Passwd      string   // the content of /etc/passwd
	Group       string   // and of /etc/group
	Env         []string
	Workdir     string
	Umask       uint32
	Memory      uint64
}

// Wire implements [ipc.Message].
func (p *Plan) Wire(c *ipc.Codec) {
	c.String(&p.Task)
	ipc.List(c, &p.Mounts, func(m *Mount, c *ipc.Codec) {
		c.String(&m.Path)
		c.String(&m.Source)
		c.Bool(&m.Writable)
	})
	c.Strings(&p.Hidden)
	c.String(&p.HostProgram)
	c.String(&p.Passwd)
	c.String(&p.Group)
	c.Strings(&p.Env)
	c.String(&p.Workdir)
	ipc.Number(c, &p.Umask)
	ipc.Number(c, &p.Memory)
}

// Encode returns the value of [Variable].
func (p *Plan) Encode() string { return base64.StdEncoding.EncodeToString(ipc.Marshal(p)) }

// Decode undoes [Plan.Encode].
func Decode(encoded string) (*Plan, error) {
	marshalled, err := base64.StdEncoding.DecodeString(encoded)
	if err != nil {
		return nil, err
	}
	p := new(Plan)
	return p, ipc.Unmarshal(marshalled, p)
}

// ShownProgram returns the path by which the sandbox sees a [Plan.HostProgram].
func ShownProgram(host string) string { return path.Join(ShownProgramDirectory, path.Base(host)) }

// Within reports whether a path is that directory, or lies inside it.
func Within(name, directory string) bool {
	return name == directory || strings.HasPrefix(name, strings.TrimSuffix(directory, "/")+"/")
}
