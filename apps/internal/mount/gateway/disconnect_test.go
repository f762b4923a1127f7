package gateway

import (
	"encoding/binary"
	"slices"
	"testing"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// scripted answers in the place of a gateway that has an fs server.
type scripted struct {
	fuse.RawFileSystem
	lookup func() (id uint64)
}

func (s scripted) Lookup(_ <-chan struct{}, _ *fuse.InHeader, _ string, out *fuse.EntryOut) fuse.Status {
	out.NodeId = s.lookup()
	return fuse.OK
}

func (scripted) ReadDirPlus(_ <-chan struct{}, _ *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	for id, name := range []string{".", "a", "12345678", "123456789"} {
		out.AddDirLookupEntry(fuse.DirEntry{Name: name}).NodeId = uint64(id)
	}
	return fuse.OK
}

// exchange has a worker carry out one request, and returns the reply that the kernel gets.
func exchange(t *testing.T, g *gateway, files scripted, opcode uint32, body []byte) (request, []byte) {
	var ends [2]int
	if err := unix.Pipe2(ends[:], unix.O_CLOEXEC|unix.O_NONBLOCK); err != nil {
		t.Fatal(err)
	}
	defer unix.Close(ends[0])
	defer unix.Close(ends[1])
	files.RawFileSystem = fuse.NewDefaultRawFileSystem()
	r, _ := binary.Append(nil, binary.NativeEndian, fuse.InHeader{Length: uint32(headerSize + len(body)), Opcode: opcode, Unique: 2, NodeId: fuse.FUSE_ROOT_ID})
	r = append(r, body...)
	w := worker{workerPool: &workerPool{device: device(ends[1]), gateway: g, protocol: fuse.NewProtocolServer(files, Features())}, reply: make([]byte, bufferSize)}
	w.execute(r)
	reply := make([]byte, bufferSize)
	n, err := unix.Read(ends[0], reply)
	if err != nil {
		t.Fatal(err)
	}
	return r, reply[:n]
}

func TestALookupEitherPreventsDisconnectingOrFails(t *testing.T) {
	for _, addsFirst := range []bool{true, false} {
		g, known := &gateway{}, 0
		g.nodes.init(&fsproto.Attr{File: 1, Mode: fsproto.KindDirectory})
		_, reply := exchange(t, g, scripted{lookup: func() uint64 {
			if !addsFirst {
				known, _ = g.nodes.closeUnlessFilesAreKnown()
			}
			id := g.nodes.add(entry{fuse.FUSE_ROOT_ID, "file"}, &fsproto.Attr{File: 2, Mode: fsproto.KindRegular}).id
			if addsFirst {
				known, _ = g.nodes.closeUnlessFilesAreKnown()
			}
			return id
		}}, opcodeLookup, []byte("file\x00"))
		status := fuse.Status(-int32(binary.NativeEndian.Uint32(reply[4:])))
		if addsFirst && (known != 1 || !status.Ok()) || !addsFirst && (known != 0 || status != statusDisconnected) {
			t.Errorf("node added first: %v; %d files were known, and the kernel was told %v", addsFirst, known, status)
		}
	}
}

func TestTheNodesOfAListingAreFoundInItsReply(t *testing.T) {
	in, _ := binary.Append(nil, binary.NativeEndian, fuse.ReadIn{Size: 4096})
	r, reply := exchange(t, &gateway{}, scripted{}, opcodeReadDirPlus, in[headerSize:])
	if got := r.nodesIn(reply); !slices.Equal(got, []uint64{1, 2, 3}) {
		t.Errorf("got the nodes %v", got)
	}
}
