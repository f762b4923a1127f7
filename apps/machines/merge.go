package machines

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"syscall"

	"github.com/trustedfs/trustedfs/apps/internal/files/versions"
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/fs/client"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

// largeMerge, in bytes, is where it pays to copy this machine's changes into the other line, although open files then get new numbers.
const largeMerge = 32 << 20

func (r *round) merge(other *line) error {
	if err := r.beforeMove(other); err != nil {
		return err
	}
	if r.prefersTheirs(other) {
		// Files without a name are in this line only. One that lacks files of the store must not become the other's, though.
		if err := r.mergeInto(other.end, other); !errors.Is(err, syscall.EAGAIN) || other.missing < r.own.missing {
			return err
		}
	}
	err := r.mergeInto(sealedproto.State{}, other)
	if errors.Is(err, syscall.ENOSPC) && other.missing <= r.own.missing { // which may have less to copy
		return r.mergeInto(other.end, other)
	}
	return err
}

// prefersTheirs reports whether the merge should begin as the other line.
func (r *round) prefersTheirs(other *line) bool {
	switch {
	case other.missing != r.own.missing:
		return other.missing < r.own.missing
	case len(other.changesMissingFrom(r.own)) == 0:
		return false
	case len(r.own.changesMissingFrom(other)) == 0, !other.knows(r.Machine): // its machines remove files without waiting for this one
		return true
	}
	theirs := r.bytesOf(other.spansFor(r.own))
	return theirs > largeMerge && theirs > 2*r.bytesOf(r.own.spansFor(other))
}

// bytesOf counts nothing for what it cannot read.
func (r *round) bytesOf(spans []span) (bytes uint64) {
	for _, s := range spans {
		_ = withState(r.Root, s.end, func(end *client.Dir) error {
			return withState(r.Root, s.bases[0], func(base *client.Dir) error {
				bytes += versions.BytesChanged(versions.Of(base), versions.Of(end))
				return nil
			})
		})
	}
	return bytes
}

// mergeInto merges in a draft that begins as the state primary. The zero state means the volume's own.
func (r *round) mergeInto(primary sealedproto.State, other *line) error {
	var begun fsproto.Draft
	if err := r.Root.Capability().Call(fsproto.OpBeginMerge, &primary, &begun); err != nil {
		return err
	}
	root, err := dirOf(begun.Cap)
	if err != nil {
		return err
	}
	defer root.Close()
	d := &draft{root: root, policy: r.policy, from: other}
	if d.into, err = lineOf(root); err == nil && primary == other.end { // the volume may have gone on since the round began
		d.from, err = readLine(root, begun.Own)
	}
	if err == nil {
		err = d.fill()
	}
	if err != nil {
		_ = root.Capability().Call(fsproto.OpEndMerge, new(fsproto.States), nil) // unlike closing it, this returns once the volume is back
		return err
	}
	if err := root.Capability().Call(fsproto.OpEndMerge, &fsproto.States{d.from.end}, nil); err != nil {
		return err
	}
	if theirs := other.changesMissingFrom(r.own); len(theirs) > 0 && len(d.spans) > 0 {
		for _, w := range theirs {
			if w.Machine() != 0 && !slices.Contains(r.report.Merged, w.Machine()) {
				r.report.Merged = append(r.report.Merged, w.Machine())
			}
		}
	}
	for _, c := range d.Conflicts {
		r.report.Conflicts = append(r.report.Conflicts, Conflict{Path: c.Path, Copy: c.Copy, Machine: c.Machine})
	}
	r.report.Lost, r.report.LackedBase = append(r.report.Lost, d.Lost...), r.report.LackedBase || d.lackedBase
	return nil
}

// A draft is a merge in progress. It begins as a copy of one line, and receives the changes of the other.
type draft struct {
	root       *client.Dir
	policy     Policy
	into, from *line
	spans      []span

	versions.Outcome
	lackedBase bool
}

func (d *draft) fill() error {
	if d.spans = d.from.spansFor(d.into); len(d.spans) == 0 {
		return nil
	}
	if d.from.hasGapTo(d.into) { // the store may have shown more a moment ago
		return ErrGap
	}
	if err := withState(d.root, d.from.end, d.mergeSnapshots); err != nil && (d.policy < MergeAcceptingLoss || !errors.Is(err, ipc.ErrIntegrity)) {
		return fmt.Errorf("merging the snapshots: %w", err)
	} else if err != nil {
		d.Lost = append(d.Lost, "(snapshots)")
	}
	ours := d.into.author()
	if changes := d.into.changesMissingFrom(d.from); len(changes) > 0 {
		ours = cmp.Or(changes[len(changes)-1].Machine(), ours)
	}
	for _, s := range d.spans {
		m := &versions.Merge{Ours: ours, Theirs: s.machine, AcceptsLoss: d.policy == MergeAcceptingLoss}
		err := withState(d.root, s.end, func(theirs *client.Dir) error { return d.apply(m, s, versions.Of(theirs)) })
		if isGone(err) && d.policy >= MergeAll && s.end != d.from.end { // all that counts of it is in the line's end
			d.spans = []span{{end: d.from.end, machine: d.from.author()}}
			err = withState(d.root, d.from.end, func(theirs *client.Dir) error { return d.apply(m, d.spans[0], versions.Of(theirs)) })
		}
		if errors.Is(err, blockproto.ErrLineGone) {
			err = ErrNoBase
		}
		if d.Conflicts, d.Lost = append(d.Conflicts, m.Conflicts...), append(d.Lost, m.Lost...); err != nil || d.spans[0].bases == nil {
			return err
		}
	}
	return nil
}

func isGone(err error) bool {
	return errors.Is(err, blockproto.ErrLineGone) || errors.Is(err, ipc.ErrIntegrity) || errors.Is(err, ipc.ErrFreshness)
}

func (d *draft) apply(m *versions.Merge, s span, theirs *versions.State) error {
	for _, state := range s.bases {
		isPrepared := false
		err := withState(d.root, state, func(base *client.Dir) error {
			if err := m.Prepare(versions.Of(base), theirs, versions.Of(d.root)); err != nil {
				return err
			}
			isPrepared = true
			return m.Apply()
		})
		if isPrepared || !isGone(err) {
			return err
		}
	}
	if d.policy < MergeAll {
		return ErrNoBase
	}
	d.lackedBase = true
	if err := m.Prepare(nil, theirs, versions.Of(d.root)); err != nil {
		return err
	}
	return m.Apply()
}

// mergeSnapshots needs no base, since each says in which commit it was taken.
func (d *draft) mergeSnapshots(from *client.Dir) error {
	ours, err := versions.Snapshots(d.root)
	theirs, errTheirs := versions.Snapshots(from)
	if err := cmp.Or(err, errTheirs); err != nil {
		return err
	}
	var removed []string
	isOurs, isTheirs := map[sealedproto.State]bool{}, map[sealedproto.State]bool{}
	for _, s := range ours {
		isOurs[s.State] = true
	}
	request := fsproto.Import{Line: d.from.end, Suffix: versions.ConflictSuffix(d.from.author())}
	for _, s := range theirs {
		if isTheirs[s.State] = true; !d.into.covers(s.State) && !isOurs[s.State] {
			request.Snapshots = append(request.Snapshots, s.Number)
		}
	}
	for _, s := range ours {
		if d.from.covers(s.State) && !isTheirs[s.State] {
			removed = append(removed, s.Name)
		}
	}
	if err := versions.RemoveSnapshots(d.root, removed); err != nil || len(request.Snapshots) == 0 {
		return err
	}
	return d.root.Capability().Call(fsproto.OpImportSnapshots, &request, nil)
}
