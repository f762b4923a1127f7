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

// The library reads two kinds of line differently from AWS's command line.
var (
	// The library takes the first and the last quote of "/a b/program" "argument" for a pair, and removes them.
	quotedProcess = regexp.MustCompile(`(?im)^([ \t]*credential_process[ \t]*[=:][ \t]*)(["'].*)$`)
	// The library refuses the retry mode "legacy".
	retryMode = regexp.MustCompile(`(?im)^[ \t]*retry_mode[ \t]*[=:].*$`)
)

// adapted copies a file into memory, in a form that the library reads correctly, and returns the copy's path. For a missing
// file the list is empty. It is never nil, since the library would then read its default files.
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

// keepQuotes puts the word "command" before the first quote, so that the library keeps the quotes. A whole command in one pair
// of quotes stays as it is: the library runs it, although AWS's command line does not.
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
