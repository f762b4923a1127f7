package cli

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"syscall"
	"time"

	"github.com/trustedfs/trustedfs/apps/internal/common/exit"
	"github.com/trustedfs/trustedfs/apps/internal/common/text"
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
	"github.com/trustedfs/trustedfs/servers/share/shareproto"
)

type refreshCommand struct {
	store
	termFlags
	Daemon   bool           `help:"Keep running, and refresh regularly until SIGINT or SIGTERM."`
	Every    time.Duration  `placeholder:"TIME" help:"With --daemon, refresh this often. The default is a quarter of the maximum age, and at most an hour."`
	Grace    *time.Duration `placeholder:"TIME" help:"Remove data that has been unused for this long. The default is the maximum age plus the allowed clock skew. A shorter time can break old versions that other members are still reading or changing."`
	NoRepack bool           `help:"Do not rewrite packs that are mostly unused. A share that was never repacked stays readable for releases that know only share format 1."`
}

func (*refreshCommand) Help() string {
	return `The owner's signature also covers everything that the writers have committed so far. Each writer should run this command too, because only a writer can free the space in their own area of the store.`
}

func (c *refreshCommand) Run(g *globals) error {
	asked, err := c.over(shareproto.Terms{Skew: -1})
	if err != nil {
		return err
	}
	if c.Grace != nil && *c.Grace < 0 || c.Every < 0 || c.Every > 0 && !c.Daemon {
		return exit.UsageError("--grace and --every must not be less than zero, and --every needs --daemon")
	}
	return g.open(c.store, sealedproto.ModeWrite, func(s *session) error {
		wait, err := c.refresh(s, asked, g.JSON)
		for ; c.Daemon && wait > 0; wait, err = c.refresh(s, shareproto.Terms{Skew: -1}, g.JSON) {
			if exit.Report(program, err) != 0 { // the storage may be away for a while
				wait = min(wait, time.Minute)
			}
			time.Sleep(wait)
		}
		return err
	})
}

// refresh returns how long to wait for the next time, or 0 if there will be none.
func (c *refreshCommand) refresh(s *session, asked shareproto.Terms, asJSON bool) (wait time.Duration, err error) {
	var status shareproto.Status
	done, err := c.signAndRepack(s, asked)
	if gone := s.AskShare(shareproto.OpStatus, nil, &status); gone != nil || errors.Is(err, ipc.ErrDenied) {
		return 0, cmp.Or(err, gone)
	}
	switch {
	case isFull(err) && (c.Grace == nil || *c.Grace > 0):
		err = fmt.Errorf("%w\n  With --grace 0s, what is unused is removed at once, and rewriting needs room for only a pack or two", err)
	case errors.Is(err, ipc.ErrIntegrity):
		err = fmt.Errorf("%w\n  'tfs share check STORE' names what is damaged, or what a sync client has yet to deliver", err)
	case err != nil:
	case asJSON:
		err = text.WriteJSON(os.Stdout, refreshReportOf(&status, &done))
	default:
		printRepacked(&status, &done)
	}
	if err == nil && done.Failure != nil {
		_ = exit.Report(program, fmt.Errorf("some packs were not rewritten: %w\n  'tfs share check STORE' names the damaged files", done.Failure))
		if !c.Daemon { // which would try again every minute
			err = exit.Of(done.Failure)
		}
	}
	return cmp.Or(c.Every, max(min(status.MaxAge/4, time.Hour), 100*time.Millisecond)), err
}

func isFull(err error) bool { return errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) }

// signAndRepack removes unused data first if the storage is too full to take a signature.
func (c *refreshCommand) signAndRepack(s *session, asked shareproto.Terms) (done shareproto.Repacked, err error) {
	var early shareproto.Repacked
	grace := shareproto.Grace(*cmp.Or(c.Grace, new(time.Duration(-1))))
	if err = s.AskShare(shareproto.OpRefresh, &asked, nil); isFull(err) && s.AskShare(shareproto.OpRepack, &shareproto.Repacking{Grace: grace, OnlyRemoves: true}, &early) == nil {
		err = s.AskShare(shareproto.OpRefresh, &asked, nil)
	}
	if err == nil {
		err = s.AskShare(shareproto.OpRepack, &shareproto.Repacking{Grace: grace, OnlyRemoves: c.NoRepack}, &done)
	}
	done.Removed += early.Removed
	return done, err
}

type refreshReport struct {
	Expires   time.Time     `json:"expires"`
	Removed   uint64        `json:"removed_bytes"`
	Rewritten uint64        `json:"rewritten_bytes"`
	Waiting   uint64        `json:"waiting_bytes"`
	Stored    uint64        `json:"stored_bytes"`
	Others    []unusedSpace `json:"other_areas"`
}

type unusedSpace struct {
	Member shareproto.Fingerprint `json:"member"`
	Bytes  uint64                 `json:"unused_bytes"`
}

func refreshReportOf(status *shareproto.Status, done *shareproto.Repacked) refreshReport {
	report := refreshReport{time.Unix(0, status.Signed).Add(status.MaxAge).UTC().Truncate(time.Second), done.Removed, done.Rewritten, done.Waiting, done.Stored, []unusedSpace{}}
	for _, other := range done.Others {
		report.Others = append(report.Others, unusedSpace(other))
	}
	return report
}

func printRepacked(status *shareproto.Status, done *shareproto.Repacked) {
	size := func(bytes uint64) string { return text.Size(int64(bytes)) }
	if done.Removed+done.Rewritten > 0 {
		fmt.Fprintf(os.Stderr, "Rewrote %s and removed %s. Kept: %s. Waiting for the grace time: %s.\n",
			size(done.Rewritten), size(done.Removed), size(done.Stored-done.Waiting), size(done.Waiting))
	}
	for _, other := range done.Others {
		fmt.Fprintf(os.Stderr, "tfs: %s are unused in the area of member %v, and only their own 'tfs share refresh' frees that\n", size(other.Bytes), other.Member)
	}
	if status.Owner != status.Caller {
		fmt.Fprintln(os.Stderr, "tfs: only the owner's refresh keeps the share from expiring; this one frees space in your own area alone")
	}
}
