package protocol

import (
	"testing"

	"github.com/trustedfs/trustedfs/tests/rig"
)

// A rule is an ordering that the protocol keeps.
type rule uint8

const (
	_ rule = iota
	blocksBeforeRecord
	journalBeforeReply
	journalSyncedAtRecovery
	commitBeforeAnchor
	failedCommitUsesUpName
	newNameForEachWriter
	writerCommitsBeforeServing
	writerAnchorsBeforeServing
	readerAnchorsBeforeServing
	historyKeepsAnchoredWriter
	anchorSyncedBeforeWriting
	fileSyncedBeforeGoingOn
	unchangedAnchorIsSynced
	ownFailedWriteIsRecognized
	fileBeforeIncrement
	counterBeforeServing
	counterAtFirstCommit
	twoIncrements
	incrementsBeforeConfirming
	laterStateIsNotConfirmed
	rules
)

var (
	honest       = world{}
	honestOnTPM  = world{hasTPM: true}
	hostile      = world{hasHostileStore: true}
	hostileOnTPM = world{hasHostileStore: true, hasTPM: true}
	thief        = world{hasHostileStore: true, hasTPM: true, hasThief: true}
)

func TestNoStateOfTheProtocolViolatesAnInvariant(t *testing.T) {
	for _, c := range []struct {
		name            string
		world           world
		usual, thorough int // commits
	}{
		{"an honest store", honest, 6, 7},
		{"an honest store and a TPM", honestOnTPM, 5, 6},
		{"a hostile store", hostile, 6, 7},
		{"a hostile store and a TPM", hostileOnTPM, 5, 6},
		{"a hostile store, a TPM and a thief", thief, 4, 5},
	} {
		t.Run(c.name, func(t *testing.T) {
			c.world.commits = commitID(rig.Effort(c.usual, c.thorough))
			found := c.world.search(none)
			if found.violation != none {
				t.Fatalf("these steps end in %v:\n%s", found.violation, found.counterexample)
			}
			// A protocol that refused everything would violate nothing.
			if !found.steps["the volume is served"] || !found.steps["the commit is acknowledged"] || c.world.hasTPM != found.steps["the counter rises"] {
				t.Errorf("only these steps were taken: %v", found.steps)
			}
			t.Logf("%d states with up to %d commits", found.states, c.world.commits)
		})
	}
}

func TestTheProtocolFailsWithoutAnyOneOrdering(t *testing.T) {
	isTried := map[rule]bool{}
	for _, c := range []struct {
		name    string
		without rule
		world   world
		want    invariant
	}{
		{"blocks are durable before their commit's record", blocksBeforeRecord, honest, falseAlarm},
		{"the journal is synced before the reply", journalBeforeReply, honest, falseAlarm},
		{"the journal is synced at recovery", journalSyncedAtRecovery, honest, falseAlarm},
		{"a commit is durable before the anchor moves", commitBeforeAnchor, honest, falseAlarm},
		{"a failed commit uses up its name", failedCommitUsesUpName, hostile, rolledBack},
		{"each writer takes a new name", newNameForEachWriter, hostile, twoLinesServed},
		{"a repair commits its name before it serves", writerCommitsBeforeServing, hostile, twoLinesServed},
		{"a repair anchors its name before it serves", writerAnchorsBeforeServing, hostile, twoLinesServed},
		{"a reader anchors what it has found before it serves", readerAnchorsBeforeServing, hostile, rolledBack},
		{"the history keeps the anchored writer", historyKeepsAnchoredWriter, honest, falseAlarm},
		{"the anchor is durable before a writer trims the history", anchorSyncedBeforeWriting, honest, falseAlarm},
		{"the anchor file is synced before the reply", fileSyncedBeforeGoingOn, hostile, rolledBack},
		{"the anchor file is synced before the counter rises", fileSyncedBeforeGoingOn, honestOnTPM, falseAlarm},
		{"an anchor that needs no change is synced too", unchangedAnchorIsSynced, hostile, rolledBack},
		{"a failed write of the anchor is not taken for another's", ownFailedWriteIsRecognized, honest, falseAlarm},
		{"the anchor file is written before the counter rises", fileBeforeIncrement, honestOnTPM, falseAlarm},
		{"the counter rises before a new state is served", counterBeforeServing, thief, rolledBack},
		{"the counter rises with a writer's first commit", counterAtFirstCommit, thief, twoLinesServed},
		{"an opening raises the counter twice", twoIncrements, thief, twoLinesServed},
		{"a record is confirmed only after the counter has risen", incrementsBeforeConfirming, thief, twoLinesServed},
		{"a state that follows the confirmed one is not confirmed", laterStateIsNotConfirmed, thief, rolledBack},
		{"the journal is synced before Sync returns", journalBeforeReply, honest, acknowledgedLost},
	} {
		isTried[c.without] = true
		t.Run(c.name, func(t *testing.T) {
			c.world.without, c.world.commits = c.without, 4 // no more than the whole protocol is searched with
			found := c.world.search(c.want)
			if found.violation != c.want {
				t.Fatalf("none of %d states shows %v", found.states, c.want)
			}
			t.Logf("among %d states, these steps end in %v:\n%s", found.states, c.want, found.counterexample)
		})
	}
	if len(isTried) != int(rules)-1 {
		t.Errorf("%d of %d rules were taken out", len(isTried), rules-1)
	}
}
