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

// A receipt names the newest checkpoint that a server is known to have held. The number alone would not be enough: a
// server that hides a checkpoint gets the next one under the same number.
type receipt struct {
	Number  backupproto.Number
	Version uint64
}

func receiptFor(k *backupproto.Checkpoint) receipt { return receipt{k.Number, k.State.Sequence} }

func (r receipt) String() string {
	if r.Number == 0 {
		return "none"
	}
	return fmt.Sprintf("checkpoint %d (version %d)", r.Number, r.Version)
}

// A withheldError says that a server lacks the newest checkpoint that this machine has given it.
type withheldError struct {
	Seen, Offered receipt
	target        Target
}

func (w withheldError) Error() string {
	return fmt.Sprintf("%v: %s has held %v, and now offers %v as its newest.\n"+
		"  To restore an older checkpoint all the same, run 'tfs backup restore STORE URL --checkpoint N'. To bring the backup up to date, run 'tfs backup push STORE URL'", ipc.ErrFreshness, w.target.noun(), w.Seen, w.Offered)
}

func (withheldError) Unwrap() error { return ipc.ErrFreshness }

func (c *Client) receiptFile() string { return c.receiptFileOf(c.remote.URL.Key) }

func (c *Client) receiptFileOf(server backupproto.Key) string {
	return filepath.Join(c.options.State, fmt.Sprintf("%.16x.backup", sha256.Sum256(slices.Concat(c.Identity[:], server[:]))))
}

func (c *Client) loadReceipt() (receipt, error) { return readReceipt(c.receiptFile()) }

// expected returns the receipt that the target must satisfy. If the target's key is new to this machine, that is the
// receipt of the last target at the same location. Otherwise a new key could hide a rollback.
func (c *Client) expected() (receipt, error) {
	r, err := c.loadReceipt()
	if err == nil && r.Number == 0 && c.remote.IsLocal() {
		return readReceipt(c.receiptFileOf(c.lastTargetRecord().key))
	}
	return r, err
}

func readReceipt(name string) (r receipt, err error) {
	written, err := os.ReadFile(name)
	if errors.Is(err, fs.ErrNotExist) {
		return r, nil
	}
	if _, _ = fmt.Sscanf(string(written), receiptFormat, &r.Number, &r.Version); err == nil && string(written) != fmt.Sprintf(receiptFormat, r.Number, r.Version) {
		err = fmt.Errorf("%s is damaged or of a newer format; if you remove this file, any checkpoint passes for the newest", name)
	}
	return r, err
}

// saveReceipt stores r, unless another command has stored a newer receipt meanwhile.
func (c *Client) saveReceipt(r receipt, isOwnPush bool) error {
	lock, err := os.OpenFile(c.receiptFile()+"-lock", os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	defer lock.Close()
	if err := unix.Flock(int(lock.Fd()), unix.LOCK_EX); err != nil {
		return err
	}
	if held, err := c.loadReceipt(); err != nil || held.Number > r.Number || held.Version > r.Version && !isOwnPush {
		return err
	}
	return ReplaceFile(c.receiptFile(), fmt.Appendf(nil, receiptFormat, r.Number, r.Version))
}

// CheckNewest fails with [ipc.ErrFreshness] if the list that [Client.List] has just returned lacks the newest known
// checkpoint.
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
		return withheldError{seen, offered, c.remote.Target}
	default:
		return c.saveReceipt(offered, false)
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

// ReplaceFile replaces a file atomically and durably.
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
