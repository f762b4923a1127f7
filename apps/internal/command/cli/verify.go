package cli

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"slices"
	"syscall"

	"github.com/trustedfs/trustedfs/apps/internal/common/exit"
	"github.com/trustedfs/trustedfs/apps/internal/common/text"
	"github.com/trustedfs/trustedfs/apps/internal/files/transfer"
	"github.com/trustedfs/trustedfs/servers/fs/client"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// A part is what of a file is damaged.
type part string

const (
	partStore     part = "store"
	partKeySlots  part = "key slots"
	partJournal   part = "journal"
	partTables    part = "tables"
	partSnapshots part = "snapshots"
	partStructure part = "structure"
	partInode     part = "inode"
	partEntries   part = "entries"
	partContent   part = "content"
	partTarget    part = "target"
	partXattrs    part = "xattrs"
)

type damage struct {
	exactPath
	Part  part   `json:"part"`
	Cause string `json:"cause"`
}

// A verifier reads everything. The fs server authenticates all that it is asked
// for, so checking needs no trusted code of its own.
type verifier struct {
	transfer.Totals
	damaged []damage
	intact  fileSet // the regular files that were read whole

	shared   bool      // others may be changing the volume
	repairer *repairer // nil if damage is only noted
	tally    *exit.Tally
	progress *progress
	buffer   []byte
	ioErrors int // in a row
}

// A fileSet is indexed by file numbers, which are dense.
type fileSet []bool

func (s fileSet) has(file fsproto.FileNumber) bool {
	return file < fsproto.FileNumber(len(s)) && s[file]
}

func (s *fileSet) add(file fsproto.FileNumber) {
	for fsproto.FileNumber(len(*s)) <= file {
		*s = append(*s, false)
	}
	(*s)[file] = true
}

func verify(s *session, tally *exit.Tally, with *repairer) *verifier {
	v := &verifier{damaged: []damage{}, shared: s.IsGuest(), repairer: with, tally: tally, progress: newProgress("checking", nil), buffer: make([]byte, fsproto.WindowSize)}
	err := v.volume(s)
	v.progress.finish()
	tally.Add(err)
	return v
}

func (v *verifier) volume(s *session) error {
	info, err := s.Info()
	if err != nil {
		return err
	}
	if info.KeysDamaged {
		v.damaged = append(v.damaged, damage{pathOf("(key slots)"), partKeySlots, "they were altered or are missing, so only the recovery key opens the volume"})
	}
	if info.Skipped > 0 && v.repairer == nil {
		v.damaged = append(v.damaged, damage{pathOf("(journal)"), partJournal, fmt.Sprint(info.Skipped, " or more of its records could not be replayed")})
	}
	if err := v.note("(tables)", partTables, s.Root.Capability().Call(fsproto.OpVerifyTables, nil, nil)); err != nil {
		return err
	}
	if _, err := s.listSnapshots(); v.note("(list of snapshots)", partSnapshots, err) != nil {
		return exit.Failure
	}
	return v.file(s.Root, ".", "/")
}

// note records damage. It only reports an I/O error, which is no proof of damage. It returns an error if the check must
// stop.
func (v *verifier) note(path string, of part, err error) error {
	switch {
	case err == nil:
		v.ioErrors = 0
	case errors.Is(err, client.ErrIntegrity):
		v.damaged = append(v.damaged, damage{pathOf(path), of, text.Cause(err).Error()})
	case v.shared && isChangeOfOthers(err):
	default:
		v.progress.clear()
		v.tally.Add(explainStoreFailure(fmt.Errorf("%s: %w", path, text.Cause(err))))
		if v.ioErrors++; !errors.Is(err, syscall.EIO) || v.ioErrors == transfer.MaxIOErrors {
			return exit.Failure
		}
	}
	return nil
}

// isChangeOfOthers reports whether err comes from a file that was removed, replaced or shortened since it was listed.
func isChangeOfOthers(err error) bool {
	changes := []error{syscall.ENOENT, syscall.ENOTDIR, syscall.EISDIR, syscall.EINVAL, syscall.ELOOP, io.EOF}
	return slices.ContainsFunc(changes, func(change error) bool { return errors.Is(err, change) })
}

func (v *verifier) file(in *client.Dir, name, path string) error {
	v.Files++
	info, err := in.Lstat(name)
	if err != nil {
		return v.note(path, partInode, err)
	}
	if client.AttrOf(info).HasXattrs {
		_, err := in.Xattrs(name)
		if err := v.note(path, partXattrs, err); err != nil {
			return err
		}
	}
	switch info.Mode().Type() {
	case fs.ModeDir:
		return v.directory(in, name, path)
	case fs.ModeSymlink:
		if _, err = in.ReadLink(name); errors.Is(err, client.ErrIntegrity) && v.repairer != nil {
			err = v.repairer.removeLink(in, name, path)
		}
		return v.note(path, partTarget, err)
	case 0:
		if err = v.content(in, name, path, client.AttrOf(info).File); err == nil {
			v.intact.add(client.AttrOf(info).File)
		}
		return v.note(path, partContent, err)
	default:
		return nil
	}
}

func (v *verifier) directory(in *client.Dir, name, path string) error {
	directory, err := in.OpenDir(name)
	if err != nil {
		return v.note(path, partInode, err)
	}
	defer directory.Close()
	for entry, err := range directory.Entries() {
		if err == nil {
			err = v.file(directory, entry.Name(), join(path, entry.Name()))
		} else {
			err = v.note(path, partEntries, err)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (v *verifier) content(in *client.Dir, name, path string, number fsproto.FileNumber) error {
	file, err := in.OpenFile(name, os.O_RDONLY|syscall.O_NOFOLLOW, 0)
	if err != nil {
		return err
	}
	defer file.Close()
	for offset := int64(0); ; {
		end, hole, err := file.Extent(offset)
		if err == nil && end == offset {
			return nil
		}
		for !hole && offset < end && err == nil {
			var n int
			n, err = file.ReadAt(v.buffer[:min(int64(len(v.buffer)), end-offset)], offset)
			offset, v.Bytes = offset+int64(n), v.Bytes+int64(n)
			v.progress.add(int64(n))
		}
		if errors.Is(err, client.ErrIntegrity) && v.repairer != nil {
			end, err = v.repairer.repairRange(file, number, path, offset)
		}
		if offset = end; err != nil {
			return err
		}
	}
}
