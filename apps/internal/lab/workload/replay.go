package workload

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"syscall"

	"github.com/trustedfs/trustedfs/servers/fs/client"
)

// The workloads whose Input is a [Recording].
const (
	PrepareReplay Name = "prepare-replay"
	Replay        Name = "replay" // one sample, until all is durable, and those of each verb
)

// maxOpenFiles stays below what one capability may hold, with a mapping for each.
const maxOpenFiles = 64

// A player keeps every directory at the top, so that a recording needs to know nothing of what it has not touched.
type player struct {
	root      *client.Dir
	paths     map[uint32]string // of what exists
	open      map[uint32]*openFile
	content   []byte
	cannotMap bool
}

type openFile struct {
	*client.File
	mapping *client.Mapping
	mapped  int64 // bytes
	touched byte  // keeps the compiler from leaving out a read
}

func (r *run) newPlayer() (*player, Recording, error) {
	recording, err := ReadRecording(r.Input)
	volume, isVolume := r.files.(Volume)
	if !isVolume {
		return nil, nil, errors.New("a recording is replayed on a volume")
	}
	p := &player{root: volume.Dir, paths: map[uint32]string{}, open: map[uint32]*openFile{}, content: make([]byte, maxTransfer)}
	_, _ = rand.NewChaCha8([32]byte{}).Read(p.content) // never fails
	return p, recording, err
}

func directoryName(number uint32) string { return fmt.Sprint("d", number) }

// place notes where a step puts its file.
func (p *player) place(s Step) string {
	if s.Verb == HasDirectory || s.Verb == MakeDirectory {
		p.paths[s.File] = directoryName(s.File)
	} else if p.paths[s.File] = fmt.Sprint("f", s.File, "-", s.Verb); p.paths[s.Directory] == directoryName(s.Directory) {
		p.paths[s.File] = p.paths[s.Directory] + "/" + p.paths[s.File]
	}
	return p.paths[s.File]
}

// prepareReplay makes the files that existed, with content only where that is touched.
func (r *run) prepareReplay() error {
	p, recording, err := r.newPlayer()
	sizes, isFilled := map[uint32]int64{}, map[[2]int64]bool{}
	for i := 0; i < len(recording) && err == nil; i++ {
		switch s := recording[i]; s.Verb {
		case HasDirectory:
			err = p.root.MkdirAll(p.place(s), 0o755)
		case HasFile:
			sizes[s.File] = s.Length
			err = cmp.Or(p.root.WriteFile(p.place(s), nil, 0o644), p.play(Step{Verb: Truncate, File: s.File, Length: s.Length}))
		case Read, Write, PageIn, PageOut:
			for at := s.Offset &^ (PageSize - 1); at < min(s.Offset+s.Length, sizes[s.File]) && err == nil; at += PageSize {
				if page := [2]int64{int64(s.File), at}; !isFilled[page] {
					isFilled[page], err = true, p.play(Step{Verb: Write, File: s.File, Offset: at, Length: min(PageSize, sizes[s.File]-at)})
				}
			}
		}
	}
	return err
}

func (r *run) replay() error {
	p, recording, err := r.newPlayer()
	if r.ByStep = map[string]Samples{}; err != nil {
		return err
	}
	return r.time(1, func() error {
		for i, s := range recording {
			if s.Verb == HasDirectory || s.Verb == HasFile {
				p.place(s)
				continue
			}
			if p.paths[s.File] == "" && p.open[s.File] == nil && s.Verb != Create && s.Verb != MakeDirectory && s.Verb != Sync {
				continue // it was removed, and stayed open
			}
			samples := r.ByStep[string(s.Verb)]
			if err := samples.Time(1, func() error { return p.play(s) }); err != nil {
				return fmt.Errorf("step %d, %s: %w", i+1, s.Verb, err)
			}
			r.ByStep[string(s.Verb)] = samples
		}
		return cmp.Or(p.closeAll(), p.root.Sync())
	})
}

func (p *player) play(s Step) error {
	name := p.paths[s.File]
	switch {
	case s.Verb == Sync:
		return p.root.Sync()
	case s.Verb == MakeDirectory:
		return p.root.MkdirAll(p.place(s), 0o755)
	case s.Verb == Create:
		return p.root.WriteFile(p.place(s), nil, 0o644)
	case s.Verb == Read || s.Verb == Write || s.Verb == PageIn || s.Verb == PageOut || s.Verb == Truncate:
		return p.transfer(s)
	case name == "":
		return nil
	}
	return p.playOnName(s, name)
}

func (p *player) playOnName(s Step, name string) (err error) {
	isDirectory := name == directoryName(s.File)
	switch s.Verb {
	case Open:
		var file *client.File
		if file, err = p.root.Open(name); err == nil {
			err = file.Close()
		}
	case Stat:
		_, err = p.root.Stat(name)
	case SetAttr:
		err = p.root.Chmod(name, 0o755)
	case List:
		_, err = p.root.ReadDir(name)
	case Rename:
		if isDirectory {
			return cmp.Or(p.root.Rename(name, "renamed"), p.root.Rename("renamed", name))
		}
		err = p.root.Rename(name, p.place(s))
	case Remove:
		if err = p.root.Remove(name); errors.Is(err, syscall.ENOTEMPTY) { // it holds what was only reached through it
			return nil
		}
		delete(p.paths, s.File)
	}
	return err
}

func (p *player) transfer(s Step) error {
	f, err := p.opened(s.File)
	switch {
	case err != nil || f == nil:
		return err
	case s.Verb == Truncate:
		return cmp.Or(f.unmap(), f.Truncate(s.Length))
	case (s.Verb == PageIn || s.Verb == PageOut) && !p.cannotMap:
		if err := f.touch(s); !errors.Is(err, syscall.ENODEV) {
			return err
		}
		p.cannotMap = true
	}
	if s.Verb == Write || s.Verb == PageOut {
		_, err = f.WriteAt(p.content[:s.Length], s.Offset)
	} else if _, err = f.ReadAt(p.content[:s.Length], s.Offset); errors.Is(err, io.EOF) {
		return nil
	}
	return err
}

// opened returns nil for a file that was removed and is no longer open.
func (p *player) opened(number uint32) (*openFile, error) {
	if p.open[number] != nil || p.paths[number] == "" {
		return p.open[number], nil
	}
	if len(p.open) == maxOpenFiles {
		if err := p.closeAll(); err != nil {
			return nil, err
		}
	}
	file, err := p.root.OpenFile(p.paths[number], os.O_RDWR, 0)
	if err == nil {
		p.open[number] = &openFile{File: file}
	}
	return p.open[number], err
}

func (p *player) closeAll() (err error) {
	for _, f := range p.open {
		err = cmp.Or(err, f.unmap(), f.Close())
	}
	clear(p.open)
	return err
}

func (f *openFile) unmap() (err error) {
	if f.mapping != nil {
		err = f.mapping.Close()
	}
	f.mapping, f.mapped = nil, 0
	return err
}

func (f *openFile) touch(s Step) (err error) {
	if s.Offset+s.Length > f.mapped {
		if err := f.unmap(); err != nil {
			return err
		}
		if f.mapping, err = f.Map(); err != nil {
			return err
		}
	}
	return f.mapping.Access(func(data []byte) {
		f.mapped = int64(len(data))
		for at := s.Offset; at < min(s.Offset+s.Length, f.mapped); at += PageSize {
			if f.touched = data[at]; s.Verb == PageOut {
				data[at]++
			}
		}
	})
}
