package gateway

import (
	"bytes"
	"math/rand/v2"
	"syscall"
	"testing"

	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/tests/rig"
)

type content []byte

func (c *content) write(offset uint64, data []byte) {
	*c = append(*c, make([]byte, max(int(offset)+len(data)-len(*c), 0))...)
	copy((*c)[offset:], data)
}

func (c *content) read(offset uint64, out []byte) (int, error) {
	return copy(out, (*c)[min(offset, uint64(len(*c))):]), nil
}

func TestABacklogShowsAndDeliversWhatTheKernelWrote(t *testing.T) {
	const file, block = 7, fsproto.BlockSize
	for seed := range rig.Effort[uint64](20, 100) {
		source := rand.NewChaCha8([32]byte{byte(seed)})
		random, b := rand.New(source), backlog{files: map[fsproto.FileNumber]*keptFile{}}
		var cached, stored content
		writeBack := func() { // of whole pages, or up to the end of the file
			offset := random.Uint64N(80) * block
			data := make([]byte, 1+random.IntN(70*block))
			if end := int(offset) + len(data); end < len(cached) {
				data = make([]byte, min((end+block-1)/block*block, len(cached))-int(offset))
			}
			_, _ = source.Read(data)
			cached.write(offset, data)
			b.keep(&writeBack{file: file, offset: offset, data: data}, "")
		}
		for range 8 {
			writeBack()
			for _, run := range runsOf(&b, file) {
				if w := run.asWriteBack(file); random.IntN(3) == 0 {
					if stored.write(w.offset, w.data); random.IntN(3) == 0 {
						writeBack()
					}
					b.remove(file, run)
				}
			}
			for i := 0; i < 10 && b.has(file); i++ {
				offset, got := random.Uint64N(uint64(len(cached))+block), make([]byte, 1+random.IntN(40*block))
				want := make([]byte, len(got))
				wanted, _ := cached.read(offset, want)
				if n, _ := b.snapshot(file, offset, offset+uint64(len(got))).read(offset, got, stored.read); !bytes.Equal(got[:n], want[:wanted]) {
					t.Fatalf("seed %d: a read at %d gives %d bytes for %d, or wrong ones", seed, offset, n, wanted)
				}
			}
		}
		writeBack()
		for _, run := range runsOf(&b, file) {
			w := run.asWriteBack(file)
			stored.write(w.offset, w.data)
			b.remove(file, run)
		}
		if !bytes.Equal(stored, cached) || !b.isEmpty() || b.blocks != 0 {
			t.Fatalf("seed %d: the volume differs, or %d blocks are left", seed, b.blocks)
		}
	}
}

func TestWhatABacklogHasWholeIsReadWithoutTheStore(t *testing.T) {
	b, data := backlog{files: map[fsproto.FileNumber]*keptFile{}}, bytes.Repeat([]byte("x"), 2*fsproto.BlockSize+1)
	b.keep(&writeBack{data: data}, "")
	out := make([]byte, 4*fsproto.BlockSize)
	n, err := b.snapshot(0, 0, uint64(len(out))).read(0, out, func(uint64, []byte) (int, error) { return 0, syscall.EIO })
	if err != nil || !bytes.Equal(out[:n], data) {
		t.Errorf("got %d bytes, %v", n, err)
	}
}

func runsOf(b *backlog, file fsproto.FileNumber) []*keptFile {
	kept, release := b.claim(file)
	defer release()
	return kept.runs()
}
