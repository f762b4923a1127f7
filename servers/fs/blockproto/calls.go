//go:build !minimal

package blockproto

import (
	"github.com/trustedfs/trustedfs/ipc"
)

// The block server's calls that a minimal fs server does not make.
const (
	// OpLoad locks and opens the store, and changes nothing. LoadRequest → Loaded.
	OpLoad = 3 | ipc.NeedsRead
	// OpCommit is OpWrite, and then makes a transaction and all writes before it
	// durable, atomically. If it fails, no later commit follows that transaction. Commit → Empty.
	OpCommit = 7 | ipc.NeedsWrite
	// OpCheckpoint is OpCommit for a checkpoint, which replaces all transactions. Checkpoint → Empty.
	OpCheckpoint = 8 | ipc.NeedsWrite
	// OpSetKeys replaces the key slots, atomically and durably. It fails with ENOTEMPTY if the new slots are in force,
	// but the storage has not deleted the earlier ones. Record → Empty.
	OpSetKeys = 9 | ipc.NeedsWrite
	// OpStrangers lists the foreign files in the store, which are no part of the volume. Empty → Strangers.
	OpStrangers = 10 | ipc.NeedsRead
	// OpCounters tells what the block server has done so far. Empty → Counters.
	OpCounters = 11 | ipc.NeedsRead
	// OpSpace tells how large the store's disk is. Empty → Space.
	OpSpace = 12 | ipc.NeedsRead
	// OpFreeze comes right after a checkpoint, and keeps that checkpoint readable while others follow. Empty → Empty.
	OpFreeze = 13 | ipc.NeedsWrite
	// OpReadFrozen is OpRead of the frozen checkpoint. It fails with ESTALE if the block server has had to release the
	// checkpoint.
	OpReadFrozen = 14 | ipc.NeedsRead
	// OpThaw releases the frozen checkpoint. Empty → Empty.
	OpThaw = 15 | ipc.NeedsWrite
	// OpActivity tells a slow store from a silent one, while another call waits. Its answer changes whenever the
	// storage has done something, and the call never waits for the storage. Empty → Count.
	OpActivity = 16 | ipc.NeedsRead
	// OpResume is OpLoad for a block server that has replaced another. It presents the store as of the last commit,
	// with the provisional blocks that the session wrote before that commit. The caller sends all later writes again.
	// The call fails with [ipc.ErrFreshness] if another session has written since. LoadRequest → Loaded.
	OpResume = 17 | ipc.NeedsRead
	// OpHasLines succeeds if the block server has [OpOpen] and the other calls about lines. It does not look at the
	// store. Empty → Empty.
	OpHasLines = 18 | ipc.NeedsRead
)
