package anchor

import (
	"errors"
	"fmt"
	"io/fs"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/internal/statedir"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

const (
	locationFormat = "trustedfs location 1\nvolume %x\n"
	// creationFormat takes space, so that a full disk fails before the store is touched.
	creationFormat = "trustedfs creation 1\nvolume %x\n"

	// lockTimeout lets a command that was just killed finish dying.
	lockTimeout = 3 * time.Second
)

// A Directory is the directory that holds the anchors.
type Directory struct{ statedir.Directory }

// Lock admits one writer or many readers of a volume, through whichever copy of
// its store they come. The lock ends with this process.
func (d Directory) Lock(volume sealedproto.VolumeID, exclusive bool) error {
	_, err := d.Directory.Lock(volume.String()+".lock", exclusive, lockTimeout)
	if errors.Is(err, unix.EWOULDBLOCK) {
		return ipc.Explain(unix.EBUSY, "the volume is in use by another command")
	}
	return err
}

// VolumeAt returns the volume that was last opened at a store's location, if any.
func (d Directory) VolumeAt(location string) (volume sealedproto.VolumeID, known bool, err error) {
	text, err := d.ReadFile(statedir.NameFor(location))
	if errors.Is(err, fs.ErrNotExist) {
		return volume, false, nil
	}
	var id []byte
	_, _ = fmt.Sscanf(text, locationFormat, &id) // a damaged record matches no volume
	copy(volume[:], id)
	return volume, true, err
}

// Bind records that location holds volume.
func (d Directory) Bind(location string, volume sealedproto.VolumeID) error {
	if bound, _, err := d.VolumeAt(location); err == nil && bound == volume {
		return nil
	}
	return d.ReplaceFile(statedir.NameFor(location), fmt.Sprintf(locationFormat, volume[:]))
}

// creationName names the record of a creation. Each location has only one, so that an abandoned creation says nothing
// of a later volume there.
func creationName(location string) string {
	return strings.TrimSuffix(statedir.NameFor(location), ".location") + ".creating"
}

// IsUnfinished reports whether a volume's creation is the last that has begun at a location, and nothing has been opened there since.
func (d Directory) IsUnfinished(location string, volume sealedproto.VolumeID) (bool, error) {
	text, err := d.ReadFile(creationName(location))
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil
	}
	return text == fmt.Sprintf(creationFormat, volume[:]), err
}
