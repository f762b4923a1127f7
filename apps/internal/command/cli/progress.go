package cli

import (
	"os"
	"time"

	"github.com/schollz/progressbar/v3"

	"github.com/trustedfs/trustedfs/apps/internal/common/text"
)

// A progress is a bar of bytes on a terminal, and nothing elsewhere.
type progress struct {
	bar      *progressbar.ProgressBar
	hasTotal bool
}

// newProgress calls total only if a bar is shown. Without a total it shows a spinner.
func newProgress(what string, total func() int64) *progress {
	if !text.IsTerminal(os.Stderr) {
		return &progress{}
	}
	bytes := int64(-1)
	if total != nil {
		if known := total(); known > 0 {
			bytes = known
		}
	}
	bar := progressbar.NewOptions64(bytes,
		progressbar.OptionSetWriter(os.Stderr), progressbar.OptionSetDescription(what), progressbar.OptionShowBytes(true),
		progressbar.OptionShowCount(), progressbar.OptionUseIECUnits(true), progressbar.OptionSetWidth(20),
		progressbar.OptionThrottle(100*time.Millisecond), progressbar.OptionClearOnFinish(),
		progressbar.OptionSetSpinnerChangeInterval(0), // no goroutine that draws over messages
	)
	bar.StartWithoutRender() // or the clock would start after the first bytes, which would seem to have taken no time
	return &progress{bar, bytes > 0}
}

// The bar's errors are those of drawing, or of a file that grew. Neither is the command's.

func (p *progress) add(bytes int64) {
	if p.bar != nil {
		_ = p.bar.Add64(bytes)
	}
}

// omit takes bytes that need no work out of the total, so that they do not raise the rate.
func (p *progress) omit(bytes int64) {
	if p.bar != nil && p.hasTotal {
		p.bar.ChangeMax64(max(p.bar.GetMax64()-bytes, 1))
	}
}

// clear makes room for a message.
func (p *progress) clear() {
	if p.bar != nil {
		_ = p.bar.Clear()
	}
}

func (p *progress) finish() {
	if p.bar != nil {
		_ = p.bar.Finish()
	}
}
