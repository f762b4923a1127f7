package text

import (
	"errors"
	"io/fs"
)

// Cause strips from err a path that is only relative to some open directory, for a message that names the whole path.
func Cause(err error) error {
	if withPath, ok := errors.AsType[*fs.PathError](err); ok {
		return withPath.Err
	}
	return err
}
