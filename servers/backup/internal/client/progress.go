package client

import (
	"slices"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/backup/internal/wire"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// tokenPurpose keeps a token and a label from passing for each other.
var tokenPurpose = []byte("progress 1")

// A progress is how far a change set has come. The server keeps it sealed, as a token.
type progress struct {
	wire.Start
	mark   mark // of the last scan; a volume that has this mark descends from all the stretches
	passed []fsproto.Stretch
}

func (p *progress) Wire(c *ipc.Codec) {
	p.Start.Wire(c)
	c.Array(p.mark[:])
	ipc.List(c, &p.passed, (*fsproto.Stretch).Wire)
}

// with puts the present scan's stretch before the earlier stretches that reach further. If there are too many, it drops
// the newest of the earlier ones, which older ones cover.
func with(reached fsproto.Stretch, earlier []fsproto.Stretch) []fsproto.Stretch {
	further := slices.DeleteFunc(slices.Clone(earlier), func(s fsproto.Stretch) bool { return reached.Covers(s.Until) })
	return append([]fsproto.Stretch{reached}, further[max(len(further)+1-fsproto.MaxStretches, 0):]...)
}

func (c *Client) sealProgress(p *progress) wire.Token {
	return c.labels.Seal(nil, nil, ipc.Marshal(p), tokenPurpose)
}

// pending returns the progress of an interrupted backup, if the server has an authentic token for one.
func (c *Client) pending() (p progress, token wire.Token, err error) {
	if !c.conn.IsExtended() {
		return p, nil, nil
	}
	if err := c.askWithLongTimeout(wire.Pending, nil, &token); err != nil {
		return p, nil, err
	}
	if plain, forged := c.labels.Open(nil, nil, token, tokenPurpose); forged != nil || ipc.Unmarshal(plain, &p) != nil {
		token = nil
	}
	return p, token, nil
}
