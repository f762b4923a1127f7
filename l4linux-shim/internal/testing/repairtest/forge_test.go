package repairtest

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"crypto/rand"
	"encoding/binary"
	"slices"

	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
	"github.com/trustedfs/trustedfs/tests/expect"
)

// Offsets in an inode, from docs/format.md.
const (
	atMode    = 32
	atLinks   = 36
	atParent  = 112 // or the next free inode
	atEntries = 120
	atXattrs  = 128
	atFreed   = 144
	inodeSize = 256
)

var le = binary.LittleEndian

// A forgery changes a volume as a faulty writer would, so that all of it still authenticates. It
// follows docs/format.md, for a volume with one leaf of inodes and directories of one bucket.
type forgery struct {
	disk         *disk
	table, leaf  []byte
	read         func(fsproto.FileNumber) []byte
	batch        blockproto.Batch
	sealedBlocks []byte
}

func keyFor(purpose string, context []byte) cipher.AEAD {
	return expect.Must(cipher.NewGCM(expect.Must(aes.NewCipher((&sealedproto.Secret{1}).Derive(purpose, context)))))
}

// forge needs a disk whose journal is empty.
func (d *disk) forge(change func(*forgery)) {
	store, opened := d.openStore(blockproto.LoadRequest{Session: [16]byte{1}, Writable: true})
	defer store.Close()
	sealed := opened.Checkpoint
	salt, nonce, chain := slices.Clone(sealed[:32]), make([]byte, 12), make([]byte, 32)
	text := expect.Must(keyFor("record", salt).Open(nil, nonce, sealed[32:], chain))
	_, generationSize := binary.Uvarint(text[1:])
	f := &forgery{disk: d, table: text[1+generationSize:][:inodeSize], read: func(file fsproto.FileNumber) []byte {
		stored := make([]byte, blockSize)
		expect.NoError(d.t, store.Read(blockproto.Extents{firstBlock(file).extent()}, stored, false))
		return stored
	}}
	f.editBlock(0, func(leaf []byte) {
		f.leaf = leaf
		change(f)
	})
	expect.NoError(d.t, store.Write(&f.batch, f.sealedBlocks))
	_, _ = rand.Read(salt)
	opened.Last.Sequence++
	text[bytes.LastIndex(text, opened.Last.Writer[:])+len(opened.Last.Writer)]++ // the same in the history
	expect.Must(store.Checkpoint(&blockproto.LabelledCheckpoint{Label: opened.Last, Checkpoint: blockproto.Checkpoint{Record: keyFor("record", salt).Seal(salt, nonce, text, chain)}}))
}

func (f *forgery) inode(file fsproto.FileNumber) []byte {
	if file == 0 {
		return f.table
	}
	return f.leaf[file*inodeSize:][:inodeSize]
}

// set takes a value of up to 32 bits.
func (f *forgery) set(file fsproto.FileNumber, field int, value fsproto.FileNumber) {
	le.PutUint32(f.inode(file)[field:], uint32(value))
}

// editBlock may be called once for each file.
func (f *forgery) editBlock(file fsproto.FileNumber, edit func([]byte)) {
	link, number := f.inode(file)[:32], le.AppendUint64(nil, uint64(file))
	key, address := keyFor("file", slices.Concat(number, link[28:])), slices.Concat(number, make([]byte, 10))
	plain := expect.Must(key.Open(nil, link[:12], append(f.read(file), link[12:28]...), address))
	edit(plain)
	_, _ = rand.Read(link[:12])
	sealed := key.Seal(nil, link[:12], plain, address)
	copy(link[12:], sealed[blockSize:])
	f.batch.Add(blockproto.Container(file), 0, 0)
	f.sealedBlocks = append(f.sealedBlocks, sealed[:blockSize]...)
}

// repeatFirstName enters a file under the name of a directory's first entry.
func (f *forgery) repeatFirstName(directory, file fsproto.FileNumber) {
	f.editBlock(directory, func(bucket []byte) {
		entry, used := bucket[2:][:14+int(bucket[2+13])], le.Uint16(bucket)
		copy(bucket[2+used:], entry)
		le.PutUint32(bucket[2+used+8:], uint32(file))
		le.PutUint16(bucket, used+uint16(len(entry)))
	})
}

// redirect makes the entry of one file lead to another.
func (f *forgery) redirect(directory, from, to fsproto.FileNumber) {
	f.editBlock(directory, func(bucket []byte) {
		for entry := bucket[2 : 2+le.Uint16(bucket)]; len(entry) > 0; entry = entry[14+int(entry[13]):] {
			if le.Uint32(entry[8:]) == uint32(from) {
				le.PutUint32(entry[8:], uint32(to))
				return
			}
		}
		f.disk.t.Fatalf("directory %d does not name %d", directory, from)
	})
}
