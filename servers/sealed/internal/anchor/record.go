package anchor

import (
	"crypto/hmac"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

const recordFormat = "trustedfs anchor 1\nwriter %x\nversion %d\nslots %d\ncounter %x %d %s\n"

// A binding says how a record relates to its value of the counter.
type binding string

const (
	uncounted binding = "none"
	// tentative records of one value may differ, so none is enough to open the volume.
	tentative binding = "tentative"
	// confirmed is written only by the opening that has taken the counter's last two steps, so each value has one such
	// record.
	confirmed binding = "confirmed"
	// ahead is a state that descends from the confirmed one.
	ahead binding = "ahead"
)

// A record is the content of an anchor file.
type record struct {
	sealedproto.State
	slots   uint64
	epoch   Epoch
	count   uint64
	binding binding
}

// text encodes r with a MAC, because a thief of the disk could change the file.
func (r record) text(key []byte) string {
	body := fmt.Sprintf(recordFormat, r.Writer[:], r.Sequence, r.slots, r.epoch[:], r.count, r.binding)
	mac := hmac.New(sha256.New, key)
	mac.Write([]byte(body))
	return fmt.Sprintf("%smac %x\n", body, mac.Sum(nil))
}

// read fails with [ipc.ErrFreshness] if there is no usable record.
func (a *Anchor) read() (r record, err error) {
	text, err := a.Directory.ReadFile(a.Volume.String() + ".anchor")
	if errors.Is(err, fs.ErrNotExist) {
		return r, fmt.Errorf("%w: this machine has no anchor for volume %v, so it cannot tell whether the store is current", ipc.ErrFreshness, a.Volume)
	}
	if err != nil {
		return r, err
	}
	var writer, epoch []byte
	_, _ = fmt.Sscanf(text, recordFormat, &writer, &r.Sequence, &r.slots, &epoch, &r.count, &r.binding) // checked by encoding the record again
	copy(r.epoch[:], epoch)
	if copy(r.Writer[:], writer); !hmac.Equal([]byte(text), []byte(r.text(a.Key))) {
		return record{}, fmt.Errorf("%w: the anchor of volume %v is damaged", ipc.ErrFreshness, a.Volume)
	}
	return r, nil
}

func (a *Anchor) write(r record) error {
	if r.Writer != a.record.Writer {
		a.newWriter = r.Writer
	}
	err := a.Directory.ReplaceFile(a.Volume.String()+".anchor", r.text(a.Key))
	if a.hasFailed = err != nil; err == nil {
		a.record = r
	}
	return err
}
