package system

import (
	_ "embed" // for the manifest
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/kernel/control"
	"github.com/trustedfs/trustedfs/l4linux-shim/shim"
	"github.com/trustedfs/trustedfs/servers/share/shareproto"
)

// ShareTask names the task that serves a share, in place of [FSTask].
const ShareTask = "share"

//go:embed share.toml
var shareManifest []byte

// DefaultTerms are those of a new share that names none.
var DefaultTerms = shareproto.Terms{MaxAge: 7 * 24 * time.Hour, Skew: 5 * time.Minute}

// A Share says that a store holds one, and who opens it. The passphrase is the [Options.Credential].
type Share struct {
	shareproto.Identity
	// Poll is how often to commit and to look for others' commits. With 0, neither happens unasked.
	Poll time.Duration
	// CarriesGrants has grants follow what the owner renames, and end with what the owner removes.
	CarriesGrants bool
	// PassesDamage lets a share that is only read open without its damaged heads and roots. [shareproto.OpCheck] names
	// those.
	PassesDamage bool
}

func (s *Share) flags() []string {
	flags := []string{fmt.Sprint("--poll=", s.Poll), fmt.Sprint("--carry-grants=", s.CarriesGrants), fmt.Sprint("--uid=", os.Getuid()), fmt.Sprint("--gid=", os.Getgid())}
	if s.PassesDamage {
		flags = append(flags, "--pass-damage")
	}
	return flags
}

// prepareShare gives the share's task its identity, and creates the directory for its state.
func (o *Options) prepareShare(task *control.Task) error {
	identity := o.Share.Identity
	if identity.Passphrase = o.Credential.Text; identity.Terms == (shareproto.Terms{}) {
		identity.Terms = DefaultTerms
	}
	if err := MakeDirectory(filepath.Join(o.State, "shares")); err != nil {
		return err
	}
	pipe, err := shim.SecretPipe(&identity)
	if err == nil {
		task.Files = append(task.Files, control.File{Name: shareproto.IdentityInput, FD: pipe})
	}
	return err
}

// AskShare makes one of the calls of package shareproto.
func (v *Volume) AskShare(op ipc.Op, request, reply ipc.Message) error {
	server, err := v.Grant("fs", shareproto.Selector, v.Rights())
	if err != nil {
		return err
	}
	defer server.Close()
	return server.Call(op, request, reply)
}
