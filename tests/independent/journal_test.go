package independent

import (
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"maps"
)

func (s *store) commit(held blocks) {
	maps.Copy(s.committed, held)
	clear(held)
}

func (s *store) addCheckpoint(record []byte) {
	s.commit(s.uncommitted)
	s.commit(s.provisional)
	s.checkpoint, s.transactions = record, nil
}

func (s *store) addTransaction(record []byte) {
	s.commit(s.uncommitted)
	s.transactions = append(s.transactions, record)
}

// write keeps an earlier provisional version from winning at the next checkpoint.
func (s *store) write(first address, data []byte) {
	s.uncommitted.put(first, data)
	maps.DeleteFunc(s.provisional, func(at address, _ []byte) bool {
		return at.container == first.container && at.position-first.position < uint64(len(data)/blockSize)
	})
}

func containerBlock(folder fs.FS, at address) []byte {
	const perGiB = 1 << 30 / blockSize
	name := fmt.Sprintf("%03x/%x", at.container/4096, at.container)
	if at.position >= perGiB {
		name += fmt.Sprintf(".d/%x", at.position/perGiB)
	}
	data, err := fs.ReadFile(folder, name)
	require(err == nil || errors.Is(err, fs.ErrNotExist), "a container cannot be read")
	block := make([]byte, blockSize)
	copy(block, data[min(at.position%perGiB*blockSize, uint64(len(data))):])
	return block
}

const (
	journalCheckpoint = iota + 1
	journalWrite
	journalDiscard
	journalGrowth
	journalTransaction
	journalProvisional
	journalSession
)

func openJournal(folder fs.FS) *store {
	const headerSize, checksumSize = 32, 4
	s := newStore(read(folder, "keys"))
	s.below = func(at address) []byte { return containerBlock(folder, at) }
	d := decoder(read(folder, "journal"))
	d.expect("tfs-journal\x00\x00\x00\x01\xfe")
	for checksum := uint32(0); len(d) >= headerSize; {
		length := headerSize + uint64(le.Uint32(d[4:]))
		if uint64(len(d)) < length+checksumSize {
			break
		}
		entry := decoder(d.take(length))
		if checksum = crc32.Update(checksum, crc32.MakeTable(crc32.Castagnoli), entry); uint64(checksum) != d.uint32() {
			break
		}
		kind, _, first, _ := entry.uint32(), entry.uint32(), address{entry.uint64(), entry.uint64()}, entry.uint64()
		switch kind {
		case journalCheckpoint:
			s.addCheckpoint(entry)
		case journalTransaction:
			s.addTransaction(entry)
		case journalWrite:
			s.write(first, entry)
		case journalProvisional:
			s.provisional.put(first, entry)
		case journalSession:
			clear(s.provisional)
		case journalDiscard, journalGrowth: // no link leads to a dead block
		default:
			panic(refusal("an entry of the journal is unknown"))
		}
	}
	return s
}
