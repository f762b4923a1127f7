package segments

import (
	"cmp"
	"errors"
	"testing"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/index"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/tests/expect"
)

func TestAClientWithoutLabelsOrAKeyIsServedOrRefusedButNeverMisled(t *testing.T) {
	t.Parallel()
	files := newFolder()
	load := func(session byte) (*Store, error) {
		return open(Config{Storage: files, isUnlabelled: true}, request{Key: &blockproto.LayoutKey{}, Session: [16]byte{session}, Writable: true})
	}
	var batch blockproto.Batch
	batch.Add(3, 0, blockproto.New)
	block := make([]byte, slotSize)
	version(7).fill(block)
	commit := func(s *Store) error { return s.Commit(Label{}, &batch, block, []byte("transaction")) }

	first := must(load(1))
	expect.NoError(t, cmp.Or(first.checkpointAs(Label{}, []byte("checkpoint")), commit(first), commit(first)))
	successor := must(load(1))
	expect.NoError(t, cmp.Or(commit(successor), successor.Write(&batch, block))) // its answer was lost
	if _, err := load(1); !errors.Is(err, errLostWrites) {
		t.Error("a successor that lacks a write says ", err)
	}

	keyed := must(open(Config{Storage: files}, request{Key: testKey, Session: [16]byte{2}, Writable: true}))
	if expect.NoError(t, compareBlocks(keyed, map[index.Key]version{{Container: 3}: 7})); len(keyed.Transactions) != 1 {
		t.Errorf("a commit that was repeated counts %d times", len(keyed.Transactions))
	}
	expect.NoError(t, keyed.checkpointAs(Label{Writer: [16]byte{2}, Sequence: 9}, []byte("keyed")))
	if _, err := load(3); !errors.Is(err, ipc.ErrFormat) {
		t.Error("without the key, it says ", err)
	}
}
