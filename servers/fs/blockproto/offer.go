//go:build !minimal

package blockproto

import (
	"bytes"

	"github.com/trustedfs/trustedfs/ipc"
)

const openingMagic = "tfs-opening\x00"

// Offer puts o into the window before an [OpLoad]. So the opening gets past a proxy that knows only that call.
func (o *Opening) Offer(window []byte) {
	encoded := ipc.Marshal(o)
	copy(window, append(append([]byte(openingMagic), byte(len(encoded))), encoded...))
}

// Offered returns what [Opening.Offer] has put into a window for this request, or else an opening with no key.
func Offered(window []byte, request LoadRequest) Opening {
	var offered Opening
	rest, isOffered := bytes.CutPrefix(window, []byte(openingMagic))
	if isOffered && ipc.Unmarshal(bytes.Clone(rest[1:][:rest[0]]), &offered) == nil && offered.LoadRequest == request {
		return offered
	}
	return Opening{LoadRequest: request}
}
