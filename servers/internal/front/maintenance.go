//go:build !minimal

package front

import (
	"fmt"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/internal/volume"
)

// maintenance is the calls that only a private volume has.
type maintenance struct {
	*session
	maintained volume.Maintained
}

var errPartOnly = fmt.Errorf("%w: the capability is for a part of the volume only", ipc.ErrDenied)

func (s maintenance) invoke(call *ipc.Call) (ipc.Message, error) {
	if len(s.scope) > 0 && call.Op != fsproto.OpExcise { // the others concern the whole volume
		return nil, errPartOnly
	}
	switch call.Op {
	case fsproto.OpSplitDamage:
		return ipc.Handle(call, s.splitDamage)
	case fsproto.OpExcise:
		return ipc.Handle(call, s.excise)
	case fsproto.OpRepairNames:
		repairs, err := s.maintained.RepairNames()
		return &repairs, err
	case fsproto.OpMarks:
		return new(s.maintained.Marks()), nil
	case fsproto.OpScan:
		return ipc.Handle(call, func(r *fsproto.ScanRequest) (ipc.Message, error) {
			return s.scan(&fsproto.ScanOnRequest{ScanRequest: *r}, false)
		})
	case fsproto.OpScanOn:
		return ipc.Handle(call, func(r *fsproto.ScanOnRequest) (ipc.Message, error) { return s.scan(r, true) })
	case fsproto.OpVerifyTables:
		return nil, s.verifyTables()
	case fsproto.OpInodes:
		return ipc.Handle(call, func(r *fsproto.Cursor) (ipc.Message, error) {
			inodes, err := s.maintained.Inodes(r.File)
			return &inodes, err
		})
	case fsproto.OpEntries:
		return ipc.Handle(call, func(r *fsproto.Cursor) (ipc.Message, error) {
			listing, err := s.volume().ReadDir(volume.Place{Base: r.File}, r.Offset)
			return &listing, err
		})
	case fsproto.OpFindDamage:
		return ipc.Handle(call, func(r *fsproto.Cursor) (ipc.Message, error) {
			damaged, err := s.maintained.FindDamage(r.File, r.Offset)
			if damaged.Length > 0 { // the damage is the answer, and no failure
				err = nil
			}
			return &damaged, err
		})
	case fsproto.OpPauseWriters:
		return ipc.Handle(call, s.pauseWriters)
	case fsproto.OpReplay:
		return &fsproto.Replay{Digest: s.maintained.ReplayDigest()}, nil
	case fsproto.OpCheckpoint:
		if err := s.volume().Admit(); err != nil {
			return nil, err
		}
		return nil, s.maintained.Checkpoint()
	case fsproto.OpLimitDamage:
		s.maintained.LimitDamage()
		return nil, nil
	}
	return s.invokeVersions(call)
}

func (s maintenance) verifyTables() error {
	for _, file := range []fsproto.FileNumber{volume.InodeFile, volume.OrphanDirectory} {
		for offset, more := uint64(0), true; more; {
			next, err := s.maintained.FindDamage(file, offset)
			if err != nil {
				return fmt.Errorf("the volume's own tables: %w", err)
			}
			offset, more = next.Offset, next.Offset > offset
		}
	}
	return nil
}

func (s maintenance) excise(r *fsproto.Range) (ipc.Message, error) {
	h, err := s.handle(r.Handle, toRead)
	if err != nil {
		return nil, err
	}
	lost, err := s.maintained.Excise(h.number(), r.Offset)
	return &lost, err
}

func (s maintenance) splitDamage(at *fsproto.Cursor) (ipc.Message, error) {
	each, err := s.maintained.SplitDamage(at.File, at.Offset)
	return &fsproto.Range{Offset: at.Offset, Length: each}, err
}

func (s maintenance) pauseWriters(fd *ipc.FD) (ipc.Message, error) {
	checker, err := ipc.Adopt(*fd)
	if err != nil {
		return nil, err
	}
	defer checker.Close()
	return nil, s.maintained.PauseWriters(func() error { return checker.CallWithin(fsproto.MaxPause, fsproto.OpPaused, nil, nil) })
}

func (s maintenance) scan(r *fsproto.ScanOnRequest, tellsHowFar bool) (ipc.Message, error) {
	sink, err := ipc.Adopt(r.Sink)
	if err != nil {
		r.Window.Close()
		return nil, err
	}
	defer sink.Close()
	window, err := ipc.MapWindow(r.Window, fsproto.ScanWindow)
	if err != nil {
		return nil, err
	}
	defer window.Close()
	if err := s.Sync(); err != nil {
		return nil, err
	}
	scanned, err := s.maintained.Scan(r, window, func(found *fsproto.FoundUpTo) error {
		if tellsHowFar {
			return sink.Call(fsproto.OpFoundUpTo, found, nil)
		}
		return sink.Call(fsproto.OpFound, &found.Found, nil)
	})
	return &scanned, err
}
