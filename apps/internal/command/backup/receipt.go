package backup

import (
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/apps/system"
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/backup/backupproto"
)

const receiptFormat = "trustedfs backup 1\ncheckpoint %d\nversion %d\n"

// A Receipt names the newest checkpoint that a server has had. Its number would not do alone: a
// server that hides one gets the next under the same.
type Receipt struct {
	Number  backupproto.Number
	Version uint64
}

func receiptFor(k *backupproto.Checkpoint) Receipt { return Receipt{k.Number, k.State.Sequence} }

func (r Receipt) String() string {
	if r.Number == 0 {
		return "none"
	}
	return fmt.Sprintf("checkpoint %d (version %d)", r.Number, r.Version)
}

// A Withheld is a server that lacks the newest checkpoint that this machine has given it.
type Withheld struct {
	Seen, Offered Receipt
	target        Target
}

func (w Withheld) Error() string {
	return fmt.Sprintf("%v: %s has held %v, and now offers %v as its newest.\n"+
		"  To restore an older checkpoint all the same, run 'tfs backup restore STORE URL --checkpoint N'. To bring the backup up to date, run 'tfs backup push STORE URL'", ipc.ErrFreshness, w.target.noun(), w.Seen, w.Offered)
}

func (Withheld) Unwrap() error { return ipc.ErrFreshness }

func (c *Client) receiptFile() string { return c.receiptFileOf(c.remote.URL.Key) }

func (c *Client) receiptFileOf(server backupproto.Key) string {
	return filepath.Join(c.options.State, fmt.Sprintf("%.16x.backup", sha256.Sum256(slices.Concat(c.Identity[:], server[:]))))
}

func (c *Client) receipt() (Receipt, error) { return readReceipt(c.receiptFile()) }

// expected holds a target whose key is new here to the last one at its location. Otherwise a new key would hide that it was rolled back.
func (c *Client) expected() (Receipt, error) {
	r, err := c.receipt()
	if err == nil && r.Number == 0 && c.remote.IsLocal() {
		return readReceipt(c.receiptFileOf(c.lastSighting().key))
	}
	return r, err
}

func readReceipt(name string) (r Receipt, err error) {
	written, err := os.ReadFile(name)
	if errors.Is(err, fs.ErrNotExist) {
		return r, nil
	}
	if _, _ = fmt.Sscanf(string(written), receiptFormat, &r.Number, &r.Version); err == nil && string(written) != fmt.Sprintf(receiptFormat, r.Number, r.Version) {
		err = fmt.Errorf("%s is damaged or of a newer format; if you remove this file, any checkpoint passes for the newest", name)
	}
	return r, err
}

// remember keeps a newer receipt that another command has written meanwhile.
func (c *Client) remember(r Receipt, isOwnPush bool) error {
	lock, err := os.OpenFile(c.receiptFile()+"-lock", os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	defer lock.Close()
	if err := unix.Flock(int(lock.Fd()), unix.LOCK_EX); err != nil {
		return err
	}
	if held, err := c.receipt(); err != nil || held.Number > r.Number || held.Version > r.Version && !isOwnPush {
		return err
	}
	return ReplaceFile(c.receiptFile(), fmt.Appendf(nil, receiptFormat, r.Number, r.Version))
}

// CheckNewest fails with a [Withheld] if what [Client.List] has just returned ends too early.
func (c *Client) CheckNewest(listed backupproto.Checkpoints) error {
	var newest backupproto.Checkpoint
	if len(listed) > 0 {
		newest = listed[len(listed)-1]
	}
	seen, err := c.beforeList, c.beforeListErr
	switch offered := receiptFor(&newest); {
	case err != nil || offered == seen:
		return err
	case newest.IsDamaged && offered.Number >= seen.Number:
		return fmt.Errorf("%w: the newest checkpoint, %d, is damaged.\n"+
			"  'tfs backup restore STORE URL --checkpoint N' restores another checkpoint", ipc.ErrIntegrity, newest.Number)
	case offered.Number < seen.Number || offered.Version < seen.Version:
		return Withheld{seen, offered, c.remote.Target}
	default:
		return c.remember(offered, false)
	}
}

// Choose returns a checkpoint, or for 0 the newest.
func (c *Client) Choose(number backupproto.Number) (backupproto.Checkpoint, error) {
	listed, err := c.List()
	if err != nil {
		return backupproto.Checkpoint{}, err
	}
	return c.ChooseFrom(listed, number)
}

// ChooseFrom is [Client.Choose] for what [Client.List] has just returned.
func (c *Client) ChooseFrom(listed backupproto.Checkpoints, number backupproto.Number) (_ backupproto.Checkpoint, err error) {
	if number == 0 {
		if err = c.CheckNewest(listed); len(listed) > 0 {
			number = listed[len(listed)-1].Number
		}
	}
	i := slices.IndexFunc(listed, func(k backupproto.Checkpoint) bool { return k.Number == number })
	switch {
	case err != nil:
	case len(listed) == 0:
		err = errors.New(c.remote.noun() + " has no checkpoint of this volume")
	case i < 0:
		err = fmt.Errorf("%s has no checkpoint %d; see 'tfs backup list STORE URL'", c.remote.noun(), number)
	case listed[i].IsDamaged:
		err = fmt.Errorf("%w: checkpoint %d was altered on %s", ipc.ErrIntegrity, number, c.remote.noun())
	default:
		return listed[i], nil
	}
	return backupproto.Checkpoint{}, err
}

// ReplaceFile leaves the old or the new content after a crash.
func ReplaceFile(name string, content []byte) error {
	draft, err := os.CreateTemp(filepath.Dir(name), ".draft")
	if err != nil {
		return err
	}
	defer os.Remove(draft.Name()) //nolint:errcheck // it is gone once it is renamed
	_, err = draft.Write(content)
	if err := cmp.Or(err, draft.Sync(), draft.Close()); err != nil {
		return err
	}
	return cmp.Or(os.Rename(draft.Name(), name), system.SyncDirectory(filepath.Dir(name)))
}
