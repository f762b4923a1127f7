package cli

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"syscall"

	"github.com/trustedfs/trustedfs/apps/internal/exit"
	"github.com/trustedfs/trustedfs/apps/internal/text"
	"github.com/trustedfs/trustedfs/apps/internal/transfer"
	"github.com/trustedfs/trustedfs/servers/fs/client"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

type checkCommand struct{ store }

// A checker reads everything. The fs server verifies all that it is asked for, so
// checking needs no trusted code of its own.
type checker struct {
	transfer.Totals
	Damaged []damage `json:"damaged"`

	progress *progress
	buffer   []byte
	tally    exit.Tally
	ioErrors int // in a row
}

type damage struct {
	exactPath
	Cause string `json:"cause"`
}

func (c *checkCommand) Run(g *globals) error {
	return g.open(c.store, sealedproto.ModeRead, func(s *session) error {
		check := &checker{tally: exit.Tally{Program: program}, Damaged: []damage{}, progress: newProgress("checking", nil), buffer: make([]byte, fsproto.WindowSize)}
		err := check.volume(s)
		check.progress.finish()
		check.tally.Add(err)
		check.tally.Add(check.report(g.JSON))
		return check.tally.Worst.Err()
	})
}

func (c *checker) volume(s *session) error {
	info, err := s.Info()
	if err != nil {
		return err
	}
	if info.KeysDamaged {
		c.Damaged = append(c.Damaged, damage{pathOf("(key slots)"), "they were altered or are missing, so only the recovery key opens the volume"})
	}
	if err := c.note("(tables)", s.Root.Capability().Call(fsproto.OpVerifyTables, nil, nil)); err != nil {
		return err
	}
	return c.note("/", c.file(s.Root, ".", "/"))
}

// note records damage, reports an I/O error, which is no proof of damage, and
// returns what ends the check.
func (c *checker) note(path string, err error) error {
	switch {
	case err == nil:
		c.ioErrors = 0
	case errors.Is(err, client.ErrIntegrity):
		c.Damaged = append(c.Damaged, damage{pathOf(path), transfer.Cause(err).Error()})
	case errors.Is(err, exit.Failure):
		return err
	default:
		c.progress.clear()
		c.tally.Add(fmt.Errorf("%s: %w", path, transfer.Cause(err)))
		if c.ioErrors++; !errors.Is(err, syscall.EIO) || c.ioErrors == transfer.MaxIOErrors {
			return exit.Failure
		}
	}
	return nil
}

func (c *checker) file(in *client.Dir, name, path string) error {
	c.Files++
	info, err := in.Lstat(name)
	if err != nil {
		return err
	}
	switch info.Mode().Type() {
	case fs.ModeDir:
		err = c.directory(in, name, path)
	case fs.ModeSymlink:
		_, err = in.ReadLink(name)
	case 0:
		err = c.content(in, name)
	default:
	}
	if err == nil && client.AttrOf(info).HasXattrs {
		_, err = in.Xattrs(name)
	}
	return err
}

func (c *checker) directory(in *client.Dir, name, path string) error {
	directory, err := in.OpenDir(name)
	if err != nil {
		return err
	}
	defer directory.Close()
	for entry, err := range directory.Entries() {
		if err == nil {
			child := join(path, entry.Name())
			err = c.note(child, c.file(directory, entry.Name(), child))
		} else {
			err = c.note(path, err)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (c *checker) content(in *client.Dir, name string) error {
	file, err := in.Open(name)
	if err != nil {
		return err
	}
	defer file.Close()
	for offset := int64(0); ; {
		end, hole, err := file.Extent(offset)
		if err != nil || end == offset {
			return err
		}
		for !hole && offset < end {
			n, err := file.ReadAt(c.buffer[:min(int64(len(c.buffer)), end-offset)], offset)
			if err != nil {
				return err
			}
			offset, c.Bytes = offset+int64(n), c.Bytes+int64(n)
			c.progress.add(int64(n))
		}
		offset = end
	}
}

func (c *checker) report(asJSON bool) (err error) {
	if quote := text.ForOutput(text.Quote); asJSON {
		err = text.WriteJSON(os.Stdout, c)
	} else {
		for _, damaged := range c.Damaged {
			fmt.Printf("%s: %s\n", quote(damaged.Path), damaged.Cause)
		}
	}
	fmt.Fprintf(os.Stderr, "Checked %d files and %s: %d damaged.\n", c.Files, text.Size(c.Bytes), len(c.Damaged))
	if len(c.Damaged) > 0 {
		return exit.Integrity
	}
	return err
}
