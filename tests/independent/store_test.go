package independent

import (
	"io/fs"
	"slices"
)

const blockSize = 4096

type address struct{ container, position uint64 }

type blocks map[address][]byte

func (b blocks) put(first address, data []byte) {
	for i := range uint64(len(data) / blockSize) {
		b[address{first.container, first.position + i}] = data[i*blockSize:][:blockSize]
	}
}

// A store is what a directory, a bucket or a backup presents. None of it is trusted.
type store struct {
	keys, checkpoint []byte
	transactions     [][]byte
	// committed hides what lies below: the containers of format 1, or the index of format 2.
	committed, uncommitted, provisional blocks
	below                               func(address) []byte
	inSnapshot                          func(number uint64, at address) []byte
}

func newStore(keys []byte) *store {
	zeros := func(address) []byte { return make([]byte, blockSize) }
	return &store{keys: keys, committed: blocks{}, uncommitted: blocks{}, provisional: blocks{}, below: zeros}
}

func (s *store) block(at address) []byte {
	if block, isHeld := s.committed[at]; isHeld {
		return block
	}
	return s.below(at)
}

// openStore reads a directory or a bucket of either format.
func openStore(master secret, folder fs.FS, anchored state) *store {
	states := findStates(openSegments(master, folder))
	if len(states) == 0 {
		s := openFormat1(folder)
		s.keys = readKeySlots(folder)
		return s
	}
	chosen := bestState(states, anchored)
	s, base, table := newStore(readKeySlots(folder)), newStore(nil), chosen.checkpoint().table
	if table.usesBase {
		base = openFormat1(folder)
		require(base.digest() == table.baseDigest, "the base is another store")
	}
	s.checkpoint = chosen.checkpoint().sealed
	if table.baseTransactionsFollow {
		s.transactions = base.transactions
	}
	for _, r := range chosen.transactions() {
		s.transactions = append(s.transactions, r.commit.sealed)
	}
	for _, write := range chosen.writes() {
		s.committed.put(write.first, write.blocks())
	}
	s.below = func(at address) []byte {
		if block, isFound := (index{table, chosen.segments}).block(at); isFound {
			return block
		}
		return base.block(at)
	}
	s.inSnapshot = func(number uint64, at address) []byte {
		if block, isFound := (index{table, chosen.segments}).blockOfSnapshot(number, at); isFound {
			return block
		}
		return base.block(at)
	}
	return s
}

func openFormat1(folder fs.FS) *store {
	if _, err := fs.Stat(folder, "head"); err == nil {
		return openBucket(folder)
	}
	return openJournal(folder)
}

func (s *store) digest() [16]byte {
	if len(s.transactions) == 0 {
		return [16]byte(hash(s.checkpoint))
	}
	return [16]byte(hash(s.transactions[len(s.transactions)-1]))
}

func readKeySlots(folder fs.FS) []byte {
	names := must(fs.Glob(folder, "*.keys"))
	if len(names) == 0 {
		return openFormat1(folder).keys
	}
	// The numbers have fixed widths, so the names sort as they do.
	for _, name := range slices.Backward(names) {
		file := read(folder, name)
		if len(file) < 4 {
			continue
		}
		if body, checksum := cutTail(file, 4); crc32c(body) == le.Uint32(checksum) {
			d := decoder(body)
			d.expect("tfs-store\x00\x02\xfd")
			d.take(12 * uint64(d.take(1)[0])) // the editions that it replaces
			return d
		}
	}
	panic(refusal("all key files are damaged"))
}
