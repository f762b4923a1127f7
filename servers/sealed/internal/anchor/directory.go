package anchor

import (
	"errors"
	"fmt"
	"io/fs"
	"time"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/internal/statedir"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

const (
	locationFormat = "trustedfs location 1\nvolume %x\n"
	// creationText takes space, so that a full disk fails before the store is touched.
	creationText = "trustedfs creation 1\n"

	// lockPatience lets a command that was just killed finish dying.
	lockPatience = 3 * time.Second
)

// A Directory is the directory that holds the anchors.
type Directory struct{ statedir.Directory }

// Lock admits one writer or many readers of a volume, through whichever copy of
// its store they come. The lock ends with this process.
func (d Directory) Lock(volume sealedproto.VolumeID, exclusive bool) error {
	_, err := d.Directory.Lock(volume.String()+".lock", exclusive, lockPatience)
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

func creationName(volume sealedproto.VolumeID) string { return volume.String() + ".creating" }

// BeginCreation records that a volume is about to be put in a store, and has no anchor yet.
func (d Directory) BeginCreation(volume sealedproto.VolumeID) error {
	return d.ReplaceFile(creationName(volume), creationText)
}

// EndCreation undoes [Directory.BeginCreation], if there was one.
func (d Directory) EndCreation(volume sealedproto.VolumeID) error {
	return d.RemoveFile(creationName(volume))
}

// IsUnfinished reports whether a volume's creation has begun here and not ended.
func (d Directory) IsUnfinished(volume sealedproto.VolumeID) (bool, error) {
	_, err := d.ReadFile(creationName(volume))
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil
	}
	return err == nil, err
}
