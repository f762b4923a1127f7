package store

import (
	"bytes"
	"os"
	"path/filepath"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/tests/expect"
)

var storedBlock = bytes.Repeat([]byte("stored, "), blockproto.BlockSize/8)

// A locator has one block, answers every read with it, and says that it is the second of the file that open returns.
type locator struct {
	window ipc.Window
	open   func() int
	asked  *atomic.Int32
}

func (l *locator) Narrow(string) (ipc.Object, error) {
	return &locator{open: l.open, asked: l.asked}, nil
}
func (l *locator) Close() { l.window.Close() }

func (l *locator) Invoke(call *ipc.Call) (ipc.Message, error) {
	switch call.Op {
	case blockproto.OpAttach:
		return ipc.Handle(call, func(fd *ipc.FD) (_ ipc.Message, err error) {
			l.window, err = ipc.MapWindow(*fd, blockproto.WindowSize)
			return nil, err
		})
	case blockproto.OpAttachLocations:
		return ipc.Handle(call, func(fd *ipc.FD) (ipc.Message, error) {
			window := expect.Must(ipc.MapWindow(*fd, blockproto.LocationsSize))
			defer window.Close()
			blockproto.Locations(window).Set(3, 0, blockproto.Location{Segment: 1, Block: 1})
			return nil, nil
		})
	case blockproto.OpOpenSegment:
		return &blockproto.SegmentFile{IsOpen: true, FD: ipc.FD(l.open())}, nil
	}
	l.asked.Add(1)
	copy(l.window, storedBlock)
	return nil, nil
}

func TestNoDescriptorHangsAReadOrGetsWrongBytesPastIt(t *testing.T) {
	opening := func(name string, flags int) func() int {
		return func() int { return expect.Must(unix.Open(name, flags|unix.O_CLOEXEC, 0)) }
	}
	holding := func(content []byte) string {
		name := filepath.Join(t.TempDir(), "segment")
		expect.Must(0, os.WriteFile(name, content, 0o600))
		return name
	}
	honest, silent := holding(bytes.Repeat(storedBlock, 2)), filepath.Join(t.TempDir(), "pipe")
	expect.Must(0, unix.Mkfifo(silent, 0o600))
	probe := opening(honest, unix.O_RDONLY)()
	defer ipc.FD(probe).Close()
	_, unsupported := unix.Preadv2(probe, [][]byte{{0}}, 0, unix.RWF_NOWAIT)

	const reads = 3 * readsBeforeDirect
	for name, open := range map[string]func() int{
		"honest": opening(honest, unix.O_RDONLY), "other bytes": opening(holding(make([]byte, 2*blockproto.BlockSize)), unix.O_RDONLY),
		"too short": opening(holding(storedBlock), unix.O_RDONLY), "not readable": opening(honest, unix.O_WRONLY),
		"a silent pipe": opening(silent, unix.O_RDWR), "a directory": opening(t.TempDir(), unix.O_RDONLY), "a device": opening("/dev/zero", unix.O_RDONLY),
		"past the page cache": func() int {
			if fd, err := unix.Open(honest, unix.O_DIRECT|unix.O_CLOEXEC, 0); err == nil {
				return fd
			}
			return opening(honest, unix.O_WRONLY)()
		},
		"a silent socket": func() int { return expect.Must(unix.Socket(unix.AF_UNIX, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)) },
	} {
		t.Run(name, func(t *testing.T) {
			near, far, err := ipc.Pair()
			server := &locator{open: open, asked: new(atomic.Int32)}
			defer ipc.Serve(expect.Must(far, err), server, 16).Stop()
			s := expect.Must(Connect(expect.Must(ipc.Adopt(near)), nil, false, time.Minute))
			defer s.Close()
			for range reads {
				var isAuthentic bool
				err := s.ReadUncached(blockproto.Source{}, blockproto.Extents{{Container: 3, End: 1}}, func(window ipc.Window) bool {
					isAuthentic = bytes.HasPrefix(window, storedBlock)
					clear(window[:blockproto.BlockSize])
					return isAuthentic
				})
				if err != nil || !isAuthentic {
					t.Fatal("the block was not read: ", err)
				}
			}
			want := int32(reads)
			if name == "honest" && unsupported == nil {
				want = readsBeforeDirect
			}
			if got := server.asked.Load(); got != want {
				t.Errorf("the block server was asked %d times, want %d", got, want)
			}
		})
	}
}
