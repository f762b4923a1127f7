package independent

import (
	"bytes"
	"crypto/hmac"
	"fmt"
	"io/fs"
	"slices"
)

type state struct {
	writer   [16]byte
	sequence uint64
}

func (d *decoder) state() state { return state{[16]byte(d.take(16)), d.varint()} }

func (s state) isCoveredBy(other state) bool {
	return other.writer == s.writer && other.sequence >= s.sequence
}

// A scope says whether to load the trees of regular files, whose nodes have no second copy.
type scope int

const (
	everything scope = iota
	namesOnly
)

type volume struct {
	scope   scope
	master  secret
	store   *store
	chain   []byte
	history []state
	files   []*inode // by number
	catalog *inode   // or nil
}

func openVolume(master secret, s *store, scope scope) *volume {
	parseKeys(s.keys).authenticate(master)
	v := &volume{scope: scope, master: master, store: s, chain: make([]byte, 32)}
	v.loadCheckpoint(v.openRecord(s.checkpoint))
	for _, transaction := range s.transactions {
		d := v.openRecord(transaction)
		d.expect("\x01")
		v.history = append(v.history, d.state())
		_, start := d.varint(), d.varint()
		for _, record := range list(&d, (*decoder).bytes) {
			v.replay(record, start)
		}
		d.expect("\x80")
		require(isZero(d), "a transaction is padded wrongly")
	}
	return v
}

func (v *volume) openRecord(record []byte) decoder {
	salt, sealed := record[:32], record[32:]
	d := decoder(openGCM(v.master.derive("record", salt), zeroNonce, sealed, v.chain))
	v.chain = mac(v.master.derive("chain"), v.chain, record)
	return d
}

func (v *volume) loadCheckpoint(d decoder) {
	version, _, inodeZero := d.varint(), d.varint(), d.take(inodeSize) // each link has its own generation
	switch version {
	case 1:
		v.history, _ = list(&d, (*decoder).state), d.bytes()
	case 2:
		recent, _ := list(&d, (*decoder).writer), d.bytes()
		v.catalog = v.loadInode(catalogFile, d.take(inodeSize))
		v.history = append(v.archived(v.loadInode(archiveFile, d.take(inodeSize))), recent...)
		_, purpose := d.varint(), d.varint() // the last snapshot's number comes first
		require(purpose != 1, "the checkpoint is a draft")
	default:
		panic(refusal("the format is unknown"))
	}
	d.end()
	v.loadFiles(inodeZero)
}

type anchor struct {
	state
	slotsGeneration uint64
}

func readAnchor(master secret, stateDirectory fs.FS) (a anchor) {
	lines, last, _ := bytes.Cut(read(stateDirectory, fmt.Sprintf("%x.anchor", master.volumeID())), []byte("mac "))
	require(hmac.Equal(last, fmt.Appendf(nil, "%x\n", mac(master.derive("anchor"), lines))), "the anchor is not authentic")
	var writer []byte
	must(fmt.Sscanf(string(lines), "trustedfs anchor 1\nwriter %x\nversion %d\nslots %d\n", &writer, &a.sequence, &a.slotsGeneration))
	a.writer = [16]byte(writer)
	return a
}

func (v *volume) checkAnchor(a anchor) {
	require(slices.ContainsFunc(v.history, a.isCoveredBy), "the history lacks the anchor's state")
	require(parseKeys(v.store.keys).generation >= a.slotsGeneration, "the key slots are older than the anchor")
}
