package cli

import (
	"fmt"
	"io/fs"
	"os"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/trustedfs/trustedfs/apps/internal/common/text"
	"github.com/trustedfs/trustedfs/servers/fs/client"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// An exactPath adds the bytes of a path that a JSON string cannot hold.
type exactPath struct {
	Path  string `json:"path"`
	Bytes []byte `json:"path_base64,omitempty"`
}

func pathOf(path string) exactPath { return exactPath{path, unlessUTF8(path)} }

func unlessUTF8(s string) []byte {
	if utf8.ValidString(s) {
		return nil
	}
	return []byte(s)
}

// A description is a file as ls and stat show it.
type description struct {
	Name string `json:"name"`
	exactPath
	Type        string         `json:"type"`
	Size        uint64         `json:"size"`
	Mode        string         `json:"mode"`
	Links       uint32         `json:"links"`
	UID         uint32         `json:"uid"`
	GID         uint32         `json:"gid"`
	Inode       uint64         `json:"inode"`
	Accessed    string         `json:"accessed"`
	Modified    string         `json:"modified"`
	Changed     string         `json:"changed"`
	Target      string         `json:"target,omitempty"`
	TargetBytes []byte         `json:"target_base64,omitempty"`
	Encrypted   bool           `json:"encrypted"`
	Integrity   fsproto.Scheme `json:"integrity"`

	attr *fsproto.Attr
}

var kinds = map[fsproto.Mode]struct {
	name   string
	letter byte
}{
	fsproto.KindRegular: {"file", '-'}, fsproto.KindDirectory: {"directory", 'd'}, fsproto.KindSymlink: {"symlink", 'l'},
	fsproto.KindFIFO: {"fifo", 'p'}, fsproto.KindSocket: {"socket", 's'},
	fsproto.KindCharDevice: {"character device", 'c'}, fsproto.KindBlockDevice: {"block device", 'b'},
}

// describe describes the file name in a directory, whose full path is path.
func describe(in *client.Dir, name, path string) (d description, err error) {
	info, err := in.Lstat(name)
	if err == nil && info.Mode().Type() == fs.ModeSymlink {
		d.Target, err = in.ReadLink(name)
	}
	if failed, ok := err.(*fs.PathError); ok { //nolint:errorlint // the client returns it bare
		return d, &fs.PathError{Op: failed.Op, Path: path, Err: failed.Err}
	}
	attr := client.AttrOf(info)
	stamp := func(t fsproto.Time) string { return t.Time().UTC().Format(time.RFC3339Nano) }
	return description{
		Name: info.Name(), exactPath: pathOf(path), Type: kinds[attr.Mode.Kind()].name, Size: attr.Size,
		Mode: fmt.Sprintf("%04o", attr.Mode&fsproto.PermissionMask), Links: attr.Links, UID: attr.UID, GID: attr.GID,
		Inode: uint64(attr.File), Accessed: stamp(attr.Accessed), Modified: stamp(attr.Modified), Changed: stamp(attr.Changed),
		Target: d.Target, TargetBytes: unlessUTF8(d.Target), Encrypted: !attr.Plaintext, Integrity: attr.Scheme, attr: attr,
	}, nil
}

// modeLetters writes a mode as ls does.
func modeLetters(mode fsproto.Mode) string {
	letters := []byte(mode.FileMode().Perm().String())
	letters[0] = kinds[mode.Kind()].letter
	for i, special := range []string{"sS", "sS", "tT"} {
		if execute := &letters[3+3*i]; mode&(0o4000>>i) != 0 {
			*execute = special[strings.IndexByte("x-", *execute)]
		}
	}
	return string(letters)
}

type statCommand struct {
	store
	past
	Paths []string `arg:"" name:"path" help:"The files to describe. With --json, each file is one object."`
}

func (c *statCommand) Run(g *globals) error {
	quote := text.ForOutput(text.Quote)
	return g.openAt(c.store, c.past, func(s *session) error {
		return forEach(c.Paths, func(path string) error {
			d, err := describe(s.Root, path, path)
			if err != nil {
				return err
			}
			if g.JSON {
				return text.WriteJSON(os.Stdout, d)
			}
			protection := map[bool]string{true: "encrypted and authenticated", false: "authenticated only"}[d.Encrypted]
			_, err = fmt.Printf("      Path: %s\n      Type: %s\n      Size: %d\n      Mode: %s (%s)\n     Owner: %d:%d\n"+
				"     Inode: %d\n     Links: %d\n  Accessed: %s\n  Modified: %s\n   Changed: %s\nProtection: %s\n Integrity: %s\n",
				quote(path)+d.arrow(quote), d.Type, d.Size, d.Mode, modeLetters(d.attr.Mode), d.UID, d.GID,
				d.Inode, d.Links, d.Accessed, d.Modified, d.Changed, protection, d.Integrity)
			return err
		})
	})
}

func (d *description) arrow(quote func(string) string) string {
	if d.Target == "" {
		return ""
	}
	return " -> " + quote(d.Target)
}
