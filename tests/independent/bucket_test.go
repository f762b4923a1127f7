package independent

import (
	"fmt"
	"hash/crc32"
	"io/fs"
)

const (
	bucketWrite = iota + 1
	bucketProvisional
	bucketDiscard
	bucketTransaction
	bucketCheckpoint
	bucketSession
	bucketPack
)

// objectName reads an ID.
func (d *decoder) objectName() string {
	return fmt.Sprintf("data/%08x-%08x-%08x", d.varint(), d.varint(), d.varint())
}

func openObject(bucket fs.FS, name string) *decoder {
	body, checksum := cutTail(read(bucket, name), 4)
	require(crc32.ChecksumIEEE(body) == le.Uint32(checksum), "an object is damaged")
	d := decoder(body)
	d.expect("tfs-bucket\x00")
	version := d.take(1)[0]
	require(version == 1 || version == 2 && name == "head", "the format is unknown") // 2 is the mark
	return &d
}

func openBucket(bucket fs.FS) *store {
	head := openObject(bucket, "head")
	_, _ = head.objectName(), head.objectName() // only writers need the head's own ID and its neighbour's
	s := newStore(head.bytes())
	for _, log := range list(head, (*decoder).objectName) {
		s.addBucketEntries(bucket, openObject(bucket, log))
	}
	s.addBucketEntries(bucket, head)
	s.commit(s.uncommitted)
	return s
}

func (s *store) addBucketEntries(bucket fs.FS, d *decoder) {
	for range d.varint() {
		switch kind := d.varint(); kind {
		case bucketWrite, bucketProvisional:
			first, start, count := address{d.varint(), d.varint()}, d.varint(), d.varint()
			data := read(bucket, d.objectName())[start*blockSize:][:count*blockSize]
			if kind == bucketWrite {
				s.write(first, data)
			} else {
				s.provisional.put(first, data)
			}
		case bucketDiscard:
			_, _, _ = d.varint(), d.varint(), d.varint()
		case bucketTransaction:
			s.addTransaction(d.bytes())
		case bucketCheckpoint:
			s.addCheckpoint(d.bytes())
		case bucketSession:
			clear(s.provisional)
		case bucketPack:
			_, _ = d.varint(), d.objectName()
		default:
			panic(refusal("an entry of the bucket is unknown"))
		}
	}
	d.end()
}
