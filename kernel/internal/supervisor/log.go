package supervisor

import (
	"fmt"
	"io"
	"strconv"
	"strings"
)

const maxLogBytes = 64 << 10

// A taskLog passes on a task's output under the task's name, as plain text and
// up to a limit, so that no task can drive the terminal or speak for another.
type taskLog struct {
	name    string
	out     io.Writer
	written int
}

func (l *taskLog) Write(data []byte) (int, error) {
	for line := range strings.Lines(string(data)) {
		if l.written > maxLogBytes {
			break
		}
		if l.written += len(l.name) + len(line); l.written > maxLogBytes {
			line = "(further output is dropped)"
		}
		fmt.Fprintf(l.out, "[%s] %s\n", l.name, printable(strings.TrimSuffix(line, "\n")))
	}
	return len(data), nil
}

func printable(text string) string {
	quoted := strconv.Quote(text)
	return strings.NewReplacer(`\\`, `\`, `\"`, `"`, `\t`, "\t").Replace(quoted[1 : len(quoted)-1])
}
