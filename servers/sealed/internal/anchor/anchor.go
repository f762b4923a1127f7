// Package anchor keeps, in a trusted directory outside the store, the newest
// state of each volume and which volume each store path held.
package anchor

import (
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"time"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

const (
	anchorFormat   = "trustedfs anchor 1\nwriter %x\nversion %d\n"
	locationFormat = "trustedfs location 1\nvolume %x\n"

	// lockPatience lets a command that was just killed finish dying.
	lockPatience = 3 * time.Second
)

// A Directory is the directory that holds the anchors.
type Directory struct{ FD ipc.FD }

// Lock admits one writer or many readers of a volume, through whichever copy of
// its store they come. The lock ends with this process.
func (d Directory) Lock(volume sealedproto.VolumeID, exclusive bool) error {
	lock, err := d.open(volume.String()+".lock", unix.O_RDWR|unix.O_CREAT)
	if err != nil {
		return err
	}
	how := unix.LOCK_SH
	if exclusive {
		how = unix.LOCK_EX
	}
	for deadline := time.Now().Add(lockPatience); ; time.Sleep(10 * time.Millisecond) {
		if err = unix.Flock(lock, how|unix.LOCK_NB); err == nil {
			return nil
		}
		if !errors.Is(err, unix.EWOULDBLOCK) || time.Now().After(deadline) {
			break
		}
	}
	ipc.FD(lock).Close()
	if errors.Is(err, unix.EWOULDBLOCK) {
		return ipc.Explain(unix.EBUSY, "the volume is in use by another command")
	}
	return fmt.Errorf("locking the anchor: %w", err)
}

// Read returns a volume's anchor. If there is no usable one, the error is [ipc.ErrFreshness].
func (d Directory) Read(volume sealedproto.VolumeID) (state sealedproto.State, err error) {
	text, err := d.readFile(volume.String() + ".anchor")
	if errors.Is(err, fs.ErrNotExist) {
		return state, fmt.Errorf("%w: this machine has no anchor for volume %v, so it cannot tell whether the store is current",
			ipc.ErrFreshness, volume)
	}
	if err != nil {
		return state, err
	}
	var writer []byte
	_, _ = fmt.Sscanf(text, anchorFormat, &writer, &state.Sequence) // checked by writing it again
	if copy(state.Writer[:], writer); text != anchorText(state) {
		return sealedproto.State{}, fmt.Errorf("%w: the anchor of volume %v is damaged or of a newer format", ipc.ErrFreshness, volume)
	}
	return state, nil
}

func anchorText(state sealedproto.State) string {
	return fmt.Sprintf(anchorFormat, state.Writer[:], state.Sequence)
}

// Advance replaces a volume's anchor, atomically and durably, if it still is what
// the caller read. Two readers may have been shown different states at once.
func (d Directory) Advance(volume sealedproto.VolumeID, from, to sealedproto.State) error {
	lock, err := d.open(volume.String()+".advancing", unix.O_RDWR|unix.O_CREAT)
	if err != nil {
		return err
	}
	defer ipc.FD(lock).Close()
	if err := unix.Flock(lock, unix.LOCK_EX); err != nil {
		return fmt.Errorf("locking the anchor: %w", err)
	}
	if now, err := d.Read(volume); err == nil && now != from && now != to {
		return fmt.Errorf("%w: the store has shown version %d here, and version %d to another command",
			ipc.ErrFreshness, to.Sequence, now.Sequence)
	}
	return d.replaceFile(volume.String()+".anchor", anchorText(to))
}

func locationName(location string) string {
	hash := sha256.Sum256([]byte(location))
	return hex.EncodeToString(hash[:16]) + ".location"
}

// VolumeAt returns the volume that was last opened at a store's location, if any.
func (d Directory) VolumeAt(location string) (volume sealedproto.VolumeID, known bool, err error) {
	text, err := d.readFile(locationName(location))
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
	return d.replaceFile(locationName(location), fmt.Sprintf(locationFormat, volume[:]))
}
