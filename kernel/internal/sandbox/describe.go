package sandbox

import (
	"fmt"
	"io"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/kernel/control"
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
	for _, r := range rulesFor(&task, 0) {
		for _, name := range r.names {
			fmt.Fprintln(out, name, r.when == nil)
		}
	}
	return nil
}
