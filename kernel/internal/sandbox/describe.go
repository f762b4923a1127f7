package sandbox

import (
	"io"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/kernel/control"
	"github.com/trustedfs/trustedfs/kernel/internal/filter"
)

// Describe answers [control.SystemCallsFlag] from the rules that the filter is made of.
func Describe(in io.Reader, out io.Writer) error {
	var task control.Task
	marshalled, err := io.ReadAll(in)
	if err != nil {
		return err
	}
	if err := ipc.Unmarshal(marshalled, &task); err != nil {
		return err
	}
	filter.Describe(rulesFor(&task, 0), out)
	return nil
}
