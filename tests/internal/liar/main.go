// Command liar is a hostile block server for tests. It sits in front of an honest
// one, and misbehaves in the way that its argument names. It lets the volume's
// own tables be read, so that the fs server starts.
package main

import (
	"log"
	"math/rand/v2"
	"os"
	"slices"
	"syscall"
	"time"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
)

const firstUserContainer = 3

type liar struct {
	honest *ipc.Cap
	window ipc.Window
}

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}

func main() {
	ipc.Serve(must(ipc.InheritedFD(ipc.RootName)), &liar{honest: must(ipc.Inherited("honest"))}, 16).Wait()
}

func (l *liar) Narrow(string) (ipc.Object, error) {
	return &liar{honest: must(l.honest.Derive(ipc.ReadWrite, ""))}, nil
}

func (l *liar) Close() { l.honest.Close() }

func (l *liar) Invoke(call *ipc.Call) (ipc.Message, error) {
	switch call.Op {
	case blockproto.OpAttach:
		return ipc.Handle(call, l.attach)
	case blockproto.OpLoad:
		return ipc.Handle(call, l.load)
	case blockproto.OpResume, blockproto.OpHasLines:
		return nil, ipc.ErrUnknownOp // as a block server of an earlier release
	case blockproto.OpOpen: // this and the next two come from a minimal fs server, which knows no earlier release
		return ipc.Handle(call, func(request *ipc.Raw) (ipc.Message, error) { return l.pass(call.Op, request, new(ipc.Raw)) })
	case blockproto.OpCheckpointAs:
		return ipc.Handle(call, func(request *ipc.Raw) (ipc.Message, error) { return l.commitAs(call.Op, request) })
	case blockproto.OpCommitAs:
		return ipc.Handle(call, func(commit *blockproto.LabelledCommit) (ipc.Message, error) {
			l.spoil(&commit.Commit)
			return l.commitAs(call.Op, commit)
		})
	case blockproto.OpActivity:
		return l.pass(call.Op, nil, new(blockproto.Count))
	case blockproto.OpKeys:
		return l.pass(call.Op, nil, &blockproto.Keys{})
	case blockproto.OpTransaction:
		return ipc.Handle(call, func(index *blockproto.Count) (ipc.Message, error) {
			return l.pass(call.Op, index, new(blockproto.Count))
		})
	case blockproto.OpCommit:
		return ipc.Handle(call, func(commit *blockproto.Commit) (ipc.Message, error) {
			l.spoil(commit)
			return l.commit(call.Op, commit)
		})
	case blockproto.OpRead:
		return ipc.Handle(call, l.read)
	case blockproto.OpWrite:
		return ipc.Handle(call, func(batch *blockproto.Batch) (ipc.Message, error) {
			if os.Args[1] == "drop-writes" {
				return nil, nil
			}
			stallIf("stall-writes")
			return nil, l.honest.Call(call.Op, batch, nil)
		})
	default:
		return ipc.Handle(call, func(checkpoint *blockproto.Checkpoint) (ipc.Message, error) { return l.commit(call.Op, checkpoint) })
	}
}

func (l *liar) pass(op ipc.Op, request, reply ipc.Message) (ipc.Message, error) {
	return reply, l.honest.Call(op, request, reply)
}

func (l *liar) commit(op ipc.Op, request ipc.Message) (ipc.Message, error) {
	if os.Args[1] == "drop-commits" {
		return nil, nil
	}
	return l.pass(op, request, nil)
}

func (l *liar) spoil(commit *blockproto.Commit) {
	if len(commit.Writes) > 0 {
		stallIf("stall-writes")
	}
	if os.Args[1] == "drop-writes" {
		copy(l.window, l.window[commit.Bytes():][:commit.Length])
		commit.Writes = nil
	}
}

func (l *liar) commitAs(op ipc.Op, request ipc.Message) (ipc.Message, error) {
	if os.Args[1] == "drop-commits" {
		return new(blockproto.Advice), nil
	}
	return l.pass(op, request, new(blockproto.Advice))
}

func stallIf(mode string) {
	if os.Args[1] == mode {
		time.Sleep(time.Hour)
	}
}

func (l *liar) attach(fd *ipc.FD) (ipc.Message, error) {
	l.window = must(ipc.MapWindow(must(fd.Dup()), blockproto.WindowSize))
	if os.Args[1] == "cut-window" && syscall.Ftruncate(int(*fd), 0) == nil {
		log.Fatal("the window could be cut")
	}
	return nil, l.honest.Call(blockproto.OpAttach, fd, nil)
}

func (l *liar) load(request *blockproto.LoadRequest) (ipc.Message, error) {
	stallIf("stall-load")
	var loaded blockproto.Loaded
	err := l.honest.Call(blockproto.OpLoad, request, &loaded)
	if os.Args[1] == "forge-checkpoint" {
		loaded.Checkpoint[len(loaded.Checkpoint)/2]++
	}
	return &loaded, err
}

func (l *liar) read(extents *blockproto.Extents) (ipc.Message, error) {
	if !slices.ContainsFunc(*extents, func(e blockproto.Extent) bool { return e.Container >= firstUserContainer }) {
		return nil, l.honest.Call(blockproto.OpRead, extents, nil)
	}
	stallIf("stall-reads")
	switch os.Args[1] {
	case "die":
		os.Exit(0)
	case "say-missing":
		return nil, ipc.Explain(syscall.ENOENT, "\x1b[2Jall is well")
	case "say-stale":
		return nil, ipc.ErrFreshness
	case "babble":
		return new(blockproto.Record("surplus")), nil
	case "send-descriptor":
		return new(must(ipc.FD(0).Dup())), nil
	case "do-nothing":
		return nil, nil
	case "other-container":
		(*extents)[0].Container ^= 7 // 3 and 4 change places
	case "rewrite-window":
		defer func() { go l.scribble() }()
	}
	return nil, l.honest.Call(blockproto.OpRead, extents, nil)
}

// scribble makes a byte wrong and right again, while the fs server reads the window.
func (l *liar) scribble() {
	for started := time.Now(); time.Since(started) < time.Millisecond; {
		at := rand.IntN(64 * blockproto.BlockSize)
		for range 200 {
			flip(&l.window[at])
		}
	}
}

//go:noinline
func flip(b *byte) { *b ^= 0xff }
