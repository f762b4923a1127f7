package independent

import (
	"bytes"
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/base32"
	"fmt"
	"io/fs"
	"strings"
)

func openBackup(master secret, server fs.FS, checkpoint uint64) *volume {
	const magic = "tfs-backup\x00\x01\xfe"
	identity := ed25519.NewKeyFromSeed(master.derive("backup identity")).Public().(ed25519.PublicKey)
	folder := sub(server, "volumes/"+strings.ToLower(base32.StdEncoding.WithPadding(base32.NoPadding).EncodeToString(identity)))

	index, tail := cutTail(read(folder, fmt.Sprint(checkpoint, ".index")), 4+sha256.Size+len(magic))
	trailer := decoder(tail)
	runs, footer := cutTail(index, int(trailer.uint32()))
	require(bytes.Equal(trailer.take(sha256.Size), hash(footer)), "the footer is damaged")
	trailer.expect(magic)

	d := decoder(footer)
	label := decoder(unseal(master.derive("backup labels"), d.bytes(), nil))
	afterLabel := d
	s := newStore(d.bytes())
	s.addCheckpoint(d.bytes())
	labelled := afterLabel[:len(afterLabel)-len(d)]
	runCount, _ := d.varint(), d.varint()
	require(bytes.Equal(d, hash(runs)), "the runs are damaged")

	d = runs
	for range runCount {
		first := address{d.uint64(), d.uint32()}
		pack := read(folder, fmt.Sprintf("%d-%d.pack", d.uint32(), d.uint32()))
		start, count := d.uint16(), d.uint16()
		s.committed.put(first, pack[start*blockSize:][:count*blockSize])
	}
	d.end()

	label.expect("\x01")
	number, _, labelledState := label.varint(), label.varint(), label.state()
	_, _, _ = label.varint(), label.varint(), label.take(16) // files, generation and mark
	require(number == checkpoint && bytes.Equal(label, hash(labelled)), "the label is another checkpoint's")
	v := openVolume(master, s, everything)
	require(v.history[len(v.history)-1] == labelledState, "the label names another state")
	return v
}
