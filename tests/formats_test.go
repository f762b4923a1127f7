package tests

import (
	"bytes"
	"crypto/sha256"
	byteorder "encoding/binary"
	"hash/crc32"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

func rewrite(t testing.TB, pattern string, change func(content []byte) []byte) {
	name := must(filepath.Glob(pattern))[0]
	check(t, os.WriteFile(name, change(must(os.ReadFile(name))), 0o600))
}

func replacing(old, with string) func([]byte) []byte {
	return func(content []byte) []byte { return bytes.Replace(content, []byte(old), []byte(with), 1) }
}

var refusedByName = regexp.MustCompile(`has format [2-4], and this release reads format [1-3]`)

func wantRefusedByName(t testing.TB, stderr string) {
	t.Helper()
	if !refusedByName.MatchString(stderr) {
		t.Error("no format is named: ", stderr)
	}
}

func TestANewerVolumeIsRefusedByNameAndLeftAlone(t *testing.T) {
	t.Parallel()
	f := specimen("frozen/1").thawVolume(t)
	server := specimen("frozen/1").serveBackups(f)
	f.tfs(0, "sync", "STORE")
	whole := f.copyDisk()
	for pattern, change := range map[string]func([]byte) []byte{
		f.Store + "/journal":    replacing("\x01\xfe", "\x03\xfc"),
		f.State + "/*.anchor":   replacing("anchor 1", "anchor 2"),
		f.State + "/*.location": replacing("location 1", "location 2"),
		f.Store + "/keys": func(keys []byte) []byte {
			keys = replacing("keys\x01", "keys\x04")(keys[:len(keys)-sha256.Size])
			checksum := sha256.Sum256(keys)
			return append(keys, checksum[:]...)
		},
	} {
		f.putBack(whole)
		rewrite(t, pattern, change)
		before := f.copyDisk()
		for _, command := range []string{"ls STORE", "adopt STORE", "check STORE --repair", "backup restore STORE " + server.url} {
			_, stderr := f.tfs(1, strings.Fields(command)...)
			wantRefusedByName(t, stderr)
		}
		if after := f.copyDisk(); !after.store.equal(before.store) || !onlyAnchors(after.state).equal(onlyAnchors(before.state)) {
			t.Errorf("a newer %s was changed", pattern)
		}
	}

	f.putBack(whole)
	rewrite(t, server.volumes()+"/*/2.index", replacing("tfs-backup\x00\x01\xfe", "tfs-backup\x00\x02\xfd"))
	_, stderr := f.tfs(1, "backup", "restore", "STORE", server.url)
	wantRefusedByName(t, stderr)
	rewrite(t, f.Store+"/journal", replacing("\x01\xfe", "\x02\xfe"))
	f.refuses(4, "altered")
}

func TestANewerShareOrBucketIsRefusedByName(t *testing.T) {
	t.Parallel()
	reader := specimen("frozen/1").thawShare(t, "reader")
	rewrite(t, reader.Store+"/owner/head", replacing("\x01\xfe", "\x03\xfc"))
	_, stderr := reader.share(1, "ls")
	wantRefusedByName(t, stderr)
	rewrite(t, reader.Store+"/owner/head", replacing("\x03\xfc", "\x03\xfe"))
	reader.share(4, "ls")

	f, service := specimen("frozen/1").thawBucket(t)
	head := replacing("bucket\x00\x01", "bucket\x00\x03")(service.Get("volume/head"))
	head = head[:len(head)-crc32.Size]
	service.Put("volume/head", byteorder.LittleEndian.AppendUint32(head, crc32.ChecksumIEEE(head)))
	_, stderr = f.tfs(1, "ls", "STORE")
	wantRefusedByName(t, stderr)
}
