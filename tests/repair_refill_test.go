package tests

import (
	"errors"
	"math/rand/v2"
	"os"
	"testing"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/fs/client"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/tests/rig"
)

func TestARefillThatIsCutShortLeavesNoWrongByte(t *testing.T) {
	rig.Long(t)
	t.Parallel()
	f := newFixture(t)
	f.SkipsMapping = true
	server := f.newServer()
	// It is more than the volume writes between two commits. Its holes are a few leaves, and all that lies below two nodes.
	files := map[string][]byte{"large": make([]byte, 30<<20+100)}
	must(rand.NewChaCha8([32]byte{}).Read(files["large"])) // so that it has nodes under every scheme
	var container, nodes container
	var blocks uint64
	f.with(func(root *client.Dir) {
		check(t, root.WriteFile("large", files["large"], 0o644))
		file := must(root.OpenFile("large", os.O_RDWR, 0))
		for _, hole := range [][2]int{{3 * blockSize, 9 * blockSize}, {1<<20 - blockSize, 2<<20 + blockSize}} {
			check(t, file.PunchHole(int64(hole[0]), int64(hole[1]-hole[0])))
			clear(files["large"][hole[0]:hole[1]])
		}
		check(t, errors.Join(file.Close(), root.WriteFile("a", nil, 0o644), root.WriteFile("b", nil, 0o644)))
		attr := client.AttrOf(must(root.Stat("large")))
		blocks = attr.Blocks
		container = f.container(root, "large")
		nodes.f, nodes.number = f, blockproto.NodeContainers+container.number
	})
	f.push(server.url)
	repair := []string{"check", "STORE", "--repair", "--from=" + server.url}
	container.flipAll()
	f.tfs(0, repair...)
	check(t, readBack(t, f.Options, files))

	f.with(func(root *client.Dir) {
		if after := client.AttrOf(must(root.Stat("large"))).Blocks; after != blocks {
			t.Errorf("the file had %d blocks, and now has %d", blocks, after)
		}
	})
	f.push(server.url) // the repair has changed the file's status
	container.flipAll()
	if f.scheme > fsproto.Merkle {
		nodes.flipAll()
	}
	before := storedBytes(f.Store)
	f.killOnce(repair, func() bool { return storedBytes(f.Store) > before+20<<20 }) // which is after a commit
	if err := readBack(t, f.Options, files); !errors.Is(err, ipc.ErrIntegrity) {
		check(t, err)
	}

	// The file now differs from the checkpoint's, and so is replaced as a whole.
	before = storedBytes(f.Store)
	f.killOnce(repair, func() bool { return storedBytes(f.Store) > before+20<<20 })
	if err := readBack(t, f.Options, files); !errors.Is(err, ipc.ErrIntegrity) {
		check(t, err)
	}
	f.tfs(0, repair...)
	check(t, readBack(t, f.Options, files))
}

// killOnce kills a command when something has happened. If the command ends first, a test proves less.
func (f *fixture) killOnce(args []string, hasHappened func() bool) {
	command := f.command(args...)
	wait := startCommand(command)
	eventually(f.t, "the moment to kill", func() bool { return isDead(command.Process.Pid) || hasHappened() })
	check(f.t, command.Process.Kill())
	wait()
	eventually(f.t, "the store's lock", func() bool { return f.command("ls", "STORE").Run() == nil })
}
