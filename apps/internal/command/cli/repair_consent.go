package cli

import (
	"bufio"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/trustedfs/trustedfs/apps/fsck"
	"github.com/trustedfs/trustedfs/apps/internal/common/text"
	"github.com/trustedfs/trustedfs/ipc"
)

// A lossEstimate is what a repair would lose.
type lossEstimate struct {
	fsck.Loss
	// FromBackup counts the damaged files that lose nothing, since the backup has them unchanged.
	FromBackup int `json:"from_backup"`

	// holders names the other machines if whole files of the store are missing, because those machines may still have
	// them.
	holders string
}

func (f lossEstimate) isMajor() bool {
	return f.TopDirectory || f.Files > f.TotalFiles/2 || f.holders != ""
}

func (f lossEstimate) losesNothing() bool { return f.Loss == fsck.Loss{TotalFiles: f.TotalFiles} }

// summary names only the kinds of loss that there are.
func (f lossEstimate) summary() string {
	all, content := text.Count(f.TotalFiles, "file"), text.Size(int64(f.Bytes))+" of content"
	switch {
	case f.Files > 0 && f.PartialFiles > 0:
		return fmt.Sprintf("at most %d of %s, parts of %d more, and %s", f.Files, all, f.PartialFiles, content)
	case f.Files > 0:
		return fmt.Sprintf("at most %d of %s, and %s", f.Files, all, content)
	case f.PartialFiles > 0 || f.Bytes > 0:
		return fmt.Sprintf("at most %s, in %d of %s", content, f.PartialFiles, all)
	}
	return "no content of files"
}

// show writes the estimate to standard error, since the result on standard output comes only after the repair. It names
// the damaged paths now, because nothing could name them after a repair was killed.
func (f lossEstimate) show(damaged []damage) {
	for _, d := range slices.CompactFunc(slices.Clone(damaged), func(a, b damage) bool { return a.Path == b.Path }) {
		fmt.Fprintln(os.Stderr, "Damaged:", text.Quote(d.Path))
	}
	if f.losesNothing() {
		fmt.Fprintln(os.Stderr, "A repair gives up nothing.")
	} else {
		fmt.Fprintf(os.Stderr, "A repair gives up %s.\n", f.summary())
	}
	if f.TopDirectory {
		fmt.Fprintln(os.Stderr, "  The top directory is damaged.")
	}
	if f.holders != "" {
		fmt.Fprintf(os.Stderr, "  Files of the store are missing that machine %s may still have. A repair gives up their content there too.\n", f.holders)
	}
	for _, detail := range []struct {
		count uint64
		what  string
	}{
		{f.UnknownSizes, "Lost files whose size is unknown, and so not counted"},
		{f.Directories, "Directories that lose some or all of their names"},
		{f.Nameless, "Files and directories that are kept in /lost+found"},
		{f.Xattrs, "Files that lose their extended attributes"},
		{f.Records, "Records of the journal that cannot be replayed in full, at least"},
		{uint64(f.FromBackup), "Damaged files that the backup has unchanged"},
	} {
		if detail.count > 0 {
			fmt.Fprintf(os.Stderr, "  %s: %d\n", detail.what, detail.count)
		}
	}
}

// refusal is an integrity error, since the damage remains.
func (f lossEstimate) refusal() error {
	what := "more than half of the files"
	if f.TopDirectory {
		what = "the top directory"
	} else if f.holders != "" {
		what = "what another machine may still have"
	}
	return ipc.Explain(ipc.ErrIntegrity, "the volume was not repaired, since a repair would give up "+what+`
  If a sync client is still delivering the store, wait for it. If you have a better copy or a backup, use that instead.
  To accept this loss for good, add --accept-major-loss.`)
}

// userAccepts asks on the terminal. Input that is redirected cannot say yes.
func userAccepts() bool {
	if !text.IsTerminal(os.Stdin) || !text.IsTerminal(os.Stderr) {
		return false
	}
	fmt.Fprint(os.Stderr, "This cannot be undone. Type yes to repair the volume: ")
	answer, _ := bufio.NewReader(os.Stdin).ReadString('\n') // the end of input is a no
	return strings.EqualFold(strings.TrimSpace(answer), "yes")
}
