package blockserver

import (
	"path"
	"strconv"
	"strings"

	"github.com/trustedfs/trustedfs/l4linux-shim/internal/vfs"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
)

// censusAfter is how many questions in a row about one directory make it worth listing.
const censusAfter = 32

// A census knows which containers one fan-out directory may hold, so that storing a tree
// need not look for each new one first. It goes on counting those that were removed.
type census struct {
	listed  blockproto.Container // its number
	present map[blockproto.Container]struct{}

	asked     blockproto.Container // the other directory of the last questions
	questions int
}

func (c *census) covers(container blockproto.Container) bool {
	return c.present != nil && container>>fanOutBits == c.listed
}

func (c *census) lacks(files vfs.FS, container blockproto.Container) bool {
	if !c.covers(container) {
		if c.questions++; container>>fanOutBits != c.asked {
			c.asked, c.questions = container>>fanOutBits, 0
		}
		if c.questions == censusAfter {
			c.take(files, container)
		}
	}
	_, present := c.present[container]
	return c.covers(container) && !present
}

func (c *census) take(files vfs.FS, member blockproto.Container) {
	names, err := files.List(path.Dir(segment{container: member}.name()))
	if ignoreMissing(err) != nil { // looking for the container will meet it again
		return
	}
	*c = census{listed: member >> fanOutBits, present: map[blockproto.Container]struct{}{}}
	for _, name := range names {
		// In a store that folds case, another spelling is the same name.
		number, _ := strconv.ParseUint(strings.TrimSuffix(strings.ToLower(name), ".d"), 16, 64)
		c.add(blockproto.Container(number))
	}
}

// add comes before any write to a container.
func (c *census) add(container blockproto.Container) {
	if c.covers(container) {
		c.present[container] = struct{}{}
	}
}
