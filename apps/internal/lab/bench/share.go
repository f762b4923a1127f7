package bench

import (
	"bytes"
	"cmp"
	"crypto/ed25519"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"strconv"

	"golang.org/x/crypto/ssh"

	"github.com/trustedfs/trustedfs/apps/internal/common/text"
	"github.com/trustedfs/trustedfs/apps/internal/lab/report"
	"github.com/trustedfs/trustedfs/apps/internal/lab/workload"
	"github.com/trustedfs/trustedfs/apps/system"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
	"github.com/trustedfs/trustedfs/servers/share/shareproto"
)

// sharing redoes Table 2 of the SiRiUS paper.
func (b *bench) sharing() {
	b.note("share: each creation, deletion and write ends with a Sync, and in the bare directory with fsync of the file and its directory. Reads start with cold trusted caches. 'private' is a volume.",
		"share.moved: all that the share's task reads from the storage or writes to it, from its start until a 4 KiB write into a large file is committed.",
		"share.revoke: the whole commit, with the re-encryption of one small file.")
	shared, private := b.newShare(), b.newVolume()
	private.label = "private"
	for range b.repeats(1, 5) {
		for _, v := range []*volume{shared, private} {
			b.basicOperations(v.name(), func(run func(wholeFiles) error) error {
				return v.use(func(running *system.Volume) error { return run(volumeFiles{running}) })
			})
		}
		bare := hostFiles(b.newDirectory("bare"))
		b.basicOperations(native, func(run func(wholeFiles) error) error { return run(bare) })
	}
	if b.wants(shared.name()) {
		b.smallWrite(shared)
		b.revocations(b.newShare())
	}
	for _, row := range []string{"share.read-1MiB", "share.write-1MiB"} {
		b.atMost(2, row+": time / a private volume's", b.cost(row, shared.name()).Over(b.cost(row, private.name())))
	}
}

func (b *bench) newShare() *volume {
	v := &volume{bench: b, home: b.newDirectory("share"), label: "share"}
	_, key, err := ed25519.GenerateKey(nil)
	if b.fail(err) {
		return v
	}
	encoded, err := ssh.MarshalPrivateKey(key, "")
	if b.fail(err) {
		return v
	}
	owner := &system.Share{Identity: shareproto.Identity{KeyFile: pem.EncodeToMemory(encoded)}}
	v.options = system.Options{Host: b.Host, Store: b.newDirectory("storage"), Mode: sealedproto.ModeCreate, Share: owner}
	v.options.State = v.home
	b.fail(v.use(func(*system.Volume) error { return nil }))
	v.options.Mode = sealedproto.ModeWrite
	return v
}

// wholeFiles makes each change durable.
type wholeFiles interface {
	write(name string, content []byte) error
	read(name string, into []byte) error
	remove(name string) error
}

type volumeFiles struct{ *system.Volume }

func (v volumeFiles) write(name string, content []byte) error {
	return cmp.Or(v.Root.WriteFile(name, content, 0o644), v.Root.Sync())
}

func (v volumeFiles) read(name string, into []byte) error {
	file, err := v.Root.Open(name)
	if err != nil {
		return err
	}
	_, err = file.ReadAt(into, 0)
	return cmp.Or(err, file.Close())
}

func (v volumeFiles) remove(name string) error { return cmp.Or(v.Root.Remove(name), v.Root.Sync()) }

type hostFiles string

func (h hostFiles) write(name string, content []byte) error {
	file, err := os.Create(string(h) + "/" + name)
	if err != nil {
		return err
	}
	_, err = file.Write(content)
	return cmp.Or(err, file.Sync(), file.Close(), system.SyncDirectory(string(h)))
}

func (h hostFiles) read(name string, into []byte) error {
	file, err := os.Open(string(h) + "/" + name)
	if err != nil {
		return err
	}
	_, err = file.ReadAt(into, 0)
	return cmp.Or(err, file.Close())
}

func (h hostFiles) remove(name string) error {
	return cmp.Or(os.Remove(string(h)+"/"+name), system.SyncDirectory(string(h)))
}

func noise(bytes int) []byte {
	content := make([]byte, bytes)
	_, _ = rand.NewChaCha8([32]byte{}).Read(content) // never fails
	return content
}

// basicOperations takes a fresh start for each kind. A directory holds as many files as in the paper.
func (b *bench) basicOperations(subject string, withFiles func(func(wholeFiles) error) error) {
	if !b.wants(subject) {
		return
	}
	each := func(row string, do func(name string) error) (err error) {
		var samples workload.Samples
		b.announce(fmt.Sprint("measuring ", row, " on ", subject))
		for i := 0; i < b.sized(20, 100) && err == nil; i++ {
			err = samples.Time(1, func() error { return do(strconv.Itoa(i)) })
		}
		b.Add("share."+row, subject, report.Nanoseconds, samples...)
		return cmp.Or(err, b.ctx.Err())
	}
	for _, size := range []struct {
		label string
		bytes int
	}{{"8KiB", 8 << 10}, {"1MiB", 1 << 20}} {
		content, buffer := noise(size.bytes), make([]byte, size.bytes)
		b.fail(withFiles(func(files wholeFiles) error {
			return cmp.Or(each("create", func(name string) error { return files.write(name, nil) }), each("delete", files.remove),
				each("write-"+size.label, func(name string) error { return files.write(name, content) }))
		}))
		b.fail(withFiles(func(files wholeFiles) error {
			err := each("read-"+size.label, func(name string) error { return files.read(name, buffer) })
			if err == nil && !bytes.Equal(buffer, content) {
				err = errors.New("a file has come back changed")
			}
			for i := 0; err == nil; i++ {
				err = files.remove(strconv.Itoa(i))
			}
			if errors.Is(err, fs.ErrNotExist) {
				return nil
			}
			return err
		}))
	}
}

func (b *bench) smallWrite(v *volume) {
	size, part := b.sized(32<<20, 1<<30), noise(4<<20)
	subject := "4 KiB into " + text.Size(int64(size))
	b.announce("filling a share")
	write := func(running *system.Volume, data []byte, offsets ...int) error {
		file, err := running.Root.OpenFile("large", os.O_WRONLY|os.O_CREATE, 0o644)
		if err != nil {
			return err
		}
		for i := 0; i < len(offsets) && err == nil; i++ {
			_, err = file.WriteAt(data, int64(offsets[i]))
		}
		return cmp.Or(err, file.Close(), running.Root.Sync())
	}
	b.fail(v.use(func(running *system.Volume) (err error) {
		for offset := 0; offset < size && err == nil; offset += len(part) {
			err = write(running, part, offset)
		}
		return err
	}))
	for range b.repeats(1, 5) {
		b.fail(v.use(func(running *system.Volume) error {
			var status shareproto.Status
			err := cmp.Or(write(running, part[:workload.PageSize], rand.IntN(size-workload.PageSize)), running.AskShare(shareproto.OpStatus, nil, &status))
			b.Add("share.moved", subject, "KiB", float64(status.Moved)/(1<<10))
			return err
		}))
	}
	b.atMost(64, "share: KiB moved by a write of "+subject, b.cost("share.moved", subject))
}

func (b *bench) revocations(v *volume) {
	const members, subject = 1000, "1 of 1000"
	all := shareproto.Change{Path: "/"}
	for range members {
		key, _, err := ed25519.GenerateKey(nil)
		if b.fail(err) {
			return
		}
		all.Keys = append(all.Keys, shareproto.PublicKey(key))
	}
	b.announce("measuring revocations")
	b.fail(v.use(func(running *system.Volume) error {
		var granting, revoking workload.Samples
		err := cmp.Or(running.Root.WriteFile("file", []byte("content"), 0o644),
			granting.Time(members, func() error { return running.AskShare(shareproto.OpGrant, &all, nil) }))
		for _, i := range rand.Perm(members)[:b.sized(5, 20)] {
			one := shareproto.Change{Path: "/", Keys: all.Keys[i : i+1]}
			err = cmp.Or(err, revoking.Time(1, func() error { return running.AskShare(shareproto.OpRevoke, &one, nil) }))
		}
		b.Add("share.grant", "each of 1000", report.Nanoseconds, granting...)
		b.Add("share.revoke", subject, report.Nanoseconds, revoking...)
		return err
	}))
	b.atMost(100, "share: ms to revoke one of 1,000 members", b.cost("share.revoke", subject).Over(millisecond))
}
