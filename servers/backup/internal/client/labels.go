package client

import (
	"crypto/sha256"
	"fmt"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/backup/backupproto"
	"github.com/trustedfs/trustedfs/servers/backup/internal/wire"
)

const (
	labelFormat = 1
	// maxListed bounds what a server can make this task hold, and maxPage what fits a reply.
	maxListed = 100_000
	maxPage   = 512
)

// A checkpoint is the content of a label. The server keeps the label sealed, and so cannot pass one checkpoint off as
// another.
type checkpoint struct {
	backupproto.Checkpoint
	generation uint32
	mark       mark
	contents   wire.Digest // of its key slots and its record
}

func (k *checkpoint) Wire(c *ipc.Codec) {
	k.Number.Wire(c)
	ipc.Number(c, &k.Time)
	k.State.Wire(c)
	ipc.Number(c, &k.Files)
	ipc.Number(c, &k.generation)
	c.Array(k.mark[:])
	k.contents.Wire(c)
}

func digestOf(summary *wire.Summary) wire.Digest {
	return sha256.Sum256(ipc.Append(ipc.Marshal(&summary.Slots), &summary.Record))
}

func (c *Client) sealLabel(k *checkpoint) []byte {
	return c.labels.Seal(nil, nil, ipc.Append([]byte{labelFormat}, k), nil)
}

func (c *Client) openLabel(number backupproto.Number, label []byte) (k checkpoint, err error) {
	plain, forged := c.labels.Open(nil, nil, label, nil)
	if forged == nil && len(plain) > 0 && plain[0] != labelFormat {
		return k, ipc.NewerFormat(fmt.Sprint("checkpoint ", number), plain[0], labelFormat)
	}
	if len(plain) == 0 || ipc.Unmarshal(plain[1:], &k) != nil || k.Number != number {
		k = checkpoint{Checkpoint: backupproto.Checkpoint{Number: number, IsDamaged: true}}
	}
	return k, nil
}

func (c *Client) listAll() error {
	c.listed = nil
	return c.askForMany(wire.List, nil, wire.Listed, func(frame wire.Frame) error {
		var entry wire.Entry
		if frame.Decode(&entry) != nil || len(c.listed) == maxListed || entry.Number <= c.newest() {
			return ipc.ErrProtocol
		}
		k, err := c.openLabel(entry.Number, entry.Label)
		k.Blocks = entry.Blocks
		c.listed = append(c.listed, k)
		return err
	})
}

func (c *Client) newest() backupproto.Number {
	if len(c.listed) == 0 {
		return 0
	}
	return c.listed[len(c.listed)-1].Number
}

// list returns one page of checkpoints. It asks the server only when the first page is wanted.
func (c *Client) list(after *backupproto.Number) (_ ipc.Message, err error) {
	if *after == 0 {
		err = c.listAll()
	}
	var page backupproto.Checkpoints
	for _, k := range c.listed {
		if k.Number > *after && len(page) < maxPage {
			page = append(page, k.Checkpoint)
		}
	}
	return &page, err
}
