package gateway

import (
	"syscall"

	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// dropSetID clears a file's set-id bits, as a change of its content or owner must. Because the gateway promises to do so,
// the kernel need not ask for the file's attributes before every write.
func (g *gateway) dropSetID(id uint64) error {
	if !g.nodes.get(id).mayBeSetID {
		return nil
	}
	attr, err := g.stat(id)
	dropped := attr.Mode & syscall.S_ISUID
	if attr.Mode&syscall.S_IXGRP != 0 {
		dropped |= attr.Mode & syscall.S_ISGID
	}
	if err != nil || dropped == 0 || attr.Mode.Kind() == fsproto.KindDirectory {
		return err
	}
	attr.Mode &^= dropped
	_, err = g.setAttr(id, fsproto.SetPermissions, attr)
	g.kernel.dropAttributes(id)
	return err
}

func isSetID(mode fsproto.Mode) bool { return mode&(syscall.S_ISUID|syscall.S_ISGID) != 0 }

func (t *nodes) noteSetID(id uint64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if n := t.byID[id]; n != nil {
		n.mayBeSetID = true
	}
}
