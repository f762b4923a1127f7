//go:build !minimal

package anchor

import (
	"errors"
	"fmt"
	"io/fs"

	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

// BeginCreation records that a volume is about to be put at a location, and has no anchor yet.
func (d Directory) BeginCreation(location string, volume sealedproto.VolumeID) error {
	return d.ReplaceFile(creationName(location), fmt.Sprintf(creationFormat, volume[:]))
}

// EndCreation undoes [Directory.BeginCreation] for any volume, if there was one.
func (d Directory) EndCreation(location string) error {
	if _, err := d.ReadFile(creationName(location)); errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return d.RemoveFile(creationName(location))
}
