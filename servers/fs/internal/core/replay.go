package core

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"time"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// recover brings the cache to the last state that the store presents. It writes
// nothing, so a volume can be read straight after a crash, and a refused one stays as it is.
func (v *Volume) recover(loaded blockproto.Loaded, config Config) error {
	started := time.Now()
	if err := v.loadCheckpoint(loaded.Checkpoint); err != nil {
		return err
	}
	transactions, err := v.readJournal(loaded.Transactions)
	if err != nil {
		return err
	}
	if err := cmp.Or(v.checkExpected(config.Expected), v.checkPurpose(len(transactions) > 0, config.Expected.Sequence != 0)); err != nil {
		return err
	}
	if v.mode.ProvesFreshness() && !v.isOtherLine() {
		known, err := v.historyFor(config.Anchor)
		if err == nil {
			err = cmp.Or(known.check(config.Anchor), v.store.CheckLines(v.history.latest()))
		}
		if err != nil {
			return err
		}
	}
	v.replaying = true
	for _, x := range transactions {
		for _, record := range x.records {
			if err := v.replay(record, x.start, transactions); err != nil {
				return err
			}
		}
	}
	v.replaying, v.salvaging = false, false
	if err := v.checkReplayDigest(config.ExpectedReplay); err != nil {
		return err
	}
	v.cache.capacity += 2 * v.cache.dirty // the replayed blocks stay dirty until a writer's first change
	v.journal.incomplete = v.journal.incomplete || v.recovery.Skipped > 0
	v.recovery.Version, v.recovery.ReplayedBytes, v.recovery.ReplayTime = v.history.latest().Sequence, v.journalBytes, time.Since(started)
	return nil
}

func (v *Volume) readJournal(count blockproto.Count) (transactions []transaction, err error) {
	for index := range count {
		sealed, err := v.readTransaction(index)
		if err != nil {
			return nil, err
		}
		var x transaction
		plain, chain, authentic := v.keys.OpenRecord(v.chain, sealed)
		if len(plain) > 0 && authentic && plain[0] != formatVersion { // not even a repair may skip a newer format
			return nil, ipc.NewerFormat("a transaction of the volume", plain[0], formatVersion)
		}
		plain, padded := bytes.CutSuffix(bytes.TrimRight(plain, "\x00"), []byte{endMark})
		if !authentic || !padded || ipc.Unmarshal(plain[1:], &x) != nil {
			v.recovery.Skipped += uint64(count - index - 1) // each later transaction has at least one record
			return transactions, v.skip(fmt.Errorf("transaction %d is altered, out of order or foreign", index))
		}
		v.chain, v.generation, v.journalBytes = chain, x.generation, v.journalBytes+uint64(len(sealed))
		if v.history.extend(x.state); len(x.records) > 0 {
			v.history[len(v.history)-1].ChangedAt = x.state.Sequence
		}
		transactions = append(transactions, x)
	}
	return transactions, nil
}

func (v *Volume) replay(record []byte, start int64, all []transaction) error {
	var op operation
	if err := ipc.Unmarshal(record, &op); err != nil {
		return v.skip(err)
	}
	now, err := fsproto.TimeOf(time.Unix(0, start+op.time)), error(nil)
	if !v.salvaging {
		err = v.view(func(t *tx) error {
			t.now = now
			_, err := t.do(op)
			v.journal.incomplete = v.journal.incomplete || t.unrepeatable
			if err == nil && t.unrepeatable && v.mode.Salvages() { // it may have taken a later record's inode
				return ipc.ErrIntegrity
			}
			return err
		})
	}
	err = v.salvage(op, now, err, all)
	if err == nil || isStoreFailure(err) { // a failure of the store is no damage
		return err
	}
	return v.skip(err)
}

func isStoreFailure(err error) bool { return errors.As(err, new(storeFailure)) }

// skip counts a record that cannot be replayed. It fails in a mode that does not salvage, since the store would
// otherwise choose which changes to undo.
func (v *Volume) skip(cause error) error {
	if v.recovery.Skipped++; v.mode.Salvages() {
		return nil
	}
	return fmt.Errorf("%w: the changes since the last checkpoint cannot be replayed (%v); 'tfs check --repair' keeps what it can",
		ipc.ErrIntegrity, cause) //nolint:errorlint // whatever it was, to the user it is damage
}
