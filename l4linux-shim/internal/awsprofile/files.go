package awsprofile

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"regexp"
	"strings"

	"golang.org/x/sys/unix"
)

// The library reads these lines otherwise than AWS's command line does.
var (
	// It takes the first and the last quote of "/a b/program" "argument" for a pair, and removes them.
	quotedProcess = regexp.MustCompile(`(?im)^([ \t]*credential_process[ \t]*[=:][ \t]*)(["'].*)$`)
	// It refuses the mode "legacy".
	retryMode = regexp.MustCompile(`(?im)^[ \t]*retry_mode[ \t]*[=:].*$`)
)

// adapted returns the path of a copy in memory that the library reads rightly, or none if there is no such file.
// The list is never nil, since the library would take that for its default.
func adapted(file string) ([]string, error) {
	content, err := os.ReadFile(file)
	if errors.Is(err, fs.ErrNotExist) {
		return []string{}, nil
	}
	fd := -1
	if err == nil {
		fd, err = unix.MemfdCreate("profiles", unix.MFD_CLOEXEC)
	}
	if err == nil {
		_, err = unix.Write(fd, []byte(quotedProcess.ReplaceAllStringFunc(retryMode.ReplaceAllString(string(content), ""), keepQuotes)))
	}
	if err != nil {
		return []string{}, err
	}
	return []string{fmt.Sprint("/proc/self/fd/", fd)}, nil
}

// keepQuotes puts a word before the quotes that means nothing to the shell. It leaves alone a whole command
// in one pair of quotes, which the library runs although the command line does not.
func keepQuotes(line string) string {
	parts := quotedProcess.FindStringSubmatch(line)
	setting, value := parts[1], strings.TrimSpace(parts[2])
	if inner, rest, _ := strings.Cut(value[1:], value[:1]); rest == "" {
		if _, err := os.Stat(inner); err != nil {
			return line
		}
	}
	return setting + "command " + value
}
