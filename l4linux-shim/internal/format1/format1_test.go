package format1

import (
	"hash/crc32"
	"os"
	"path/filepath"
	"testing"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/index"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/testing/simfs"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/vfs"
	"github.com/trustedfs/trustedfs/l4linux-shim/storedir"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
)

func frozen(t testing.TB, name string) []byte {
	content, err := os.ReadFile(filepath.Join("../../../tests/frozen/1", name))
	if err != nil {
		t.Fatal(err)
	}
	return content
}

// wantOrderly requires what a compaction relies on: extents in order, each of which can be read.
func wantOrderly(t *testing.T, base Base, isRead bool) {
	var last index.Key
	for extent, err := range base.Stored(index.Key{}) {
		if start := (index.Key{Container: extent.Container, Position: extent.Start}); err != nil || start.Compare(last) < 0 || extent.Start >= extent.End {
			t.Fatalf("%v follows %v: %v", extent, last, err)
		}
		last, extent.End = index.Key{Container: extent.Container, Position: extent.End}, extent.Start+1
		if isRead {
			if err := base.Read(extent, make([]byte, blockSize)); err != nil {
				t.Fatal(err)
			}
		}
	}
}

// withChecksums mends those of a journal's records, as a hostile store would.
func withChecksums(journal []byte) []byte {
	var checksum uint32
	for rest := journal[min(len(journalMagic)+2, len(journal)):]; len(rest) >= headerSize; {
		end := headerSize + int(le.Uint32(rest[4:]))
		if end+crc32.Size > len(rest) {
			break
		}
		checksum = crc32.Update(checksum, castagnoli, rest[:end])
		le.PutUint32(rest[end:], checksum)
		rest = rest[end+crc32.Size:]
	}
	return journal
}

func FuzzJournal(f *testing.F) {
	whole := frozen(f, "volume/store/journal")
	f.Add([]byte{}, uint32(0))
	f.Add([]byte{3, 0, 0, 0}, uint32(len(journalMagic)+2))
	f.Fuzz(func(t *testing.T, patch []byte, at uint32) {
		journal, files := append([]byte{}, whole...), simfs.New()
		copy(journal[int(at)%len(journal):], patch)
		if err := vfs.WriteFile(files, storedir.JournalName, withChecksums(journal)); err != nil {
			t.Fatal(err)
		}
		if base, err := InDirectory(files).Open(); err == nil {
			wantOrderly(t, base, true)
		} else if ipc.CodeOf(err) != ipc.CodeOf(ipc.ErrFormat) {
			t.Fatal(err)
		}
	})
}

func FuzzHead(f *testing.F) {
	var seed head
	if _, err := decodeObject(frozen(f, "bucket/store/head"), &seed); err != nil {
		f.Fatal(err)
	}
	seed.tail = append(seed.tail, entry{kind: writeEntry, run: run{container: 3, start: 1, blocks: 9}}, entry{kind: discardEntry, run: run{container: 3, start: 4}, end: blockproto.MaxPosition})
	f.Add(ipc.Marshal(&seed))
	f.Fuzz(func(t *testing.T, encoded []byte) {
		var h head
		if ipc.Unmarshal(encoded, &h) != nil {
			return
		}
		h.logs = nil // which a bucket would have to give
		base, err := readPacks(&objects{}, h)
		if err != nil {
			t.Fatal(err)
		}
		wantOrderly(t, base, false)
	})
}
