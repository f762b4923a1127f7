package cli

import (
	"regexp"
	"strings"
	"syscall"
)

// storeReport matches the block server's words as the fs server quotes them.
var storeReport = regexp.MustCompile(`the store reports "(?:[^"\\]|\\.)*"`)

// plainStoreReport takes internal names, escaped quotes and repetitions out of a message that quotes the block server.
// The block server's words stay inside their quotes.
func plainStoreReport(message string) string {
	message = storeReport.ReplaceAllStringFunc(message, strings.NewReplacer(
		`task block: opening directory \"store\"`, "its directory cannot be opened", "task block: ", "", `\\`, `\\`, `\"`, "'").Replace)
	for _, code := range []syscall.Errno{syscall.ENOSPC, syscall.EDQUOT, syscall.EROFS, syscall.EIO} {
		report := `the store reports "` + code.Error()
		message = strings.ReplaceAll(message, code.Error()+": "+report, report)
	}
	return message
}

// A rewordedError reads differently from its cause, and gives the same exit code.
type rewordedError struct {
	cause error
	text  string
}

func (e rewordedError) Error() string { return e.text }
func (e rewordedError) Unwrap() error { return e.cause }

// explainStoreFailure applies [plainStoreReport] to an error, and says what to do about a full store.
func explainStoreFailure(err error) error {
	if err == nil || !storeReport.MatchString(err.Error()) {
		return err
	}
	message := plainStoreReport(err.Error())
	isFull := strings.Contains(message, syscall.ENOSPC.Error()) || strings.Contains(message, syscall.EDQUOT.Error())
	if isFull && !hasRemedies(err) {
		message += "\n  The store's disk is full. Remove files or snapshots that you do not need, or make room on that disk, and try again"
	}
	return rewordedError{err, message}
}
