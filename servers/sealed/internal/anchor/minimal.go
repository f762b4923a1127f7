//go:build minimal

package anchor

import (
	"fmt"

	"github.com/trustedfs/trustedfs/ipc"
)

func (*Anchor) checkCounter() (uint64, error) {
	return 0, fmt.Errorf("the anchor is bound to a TPM: %w", ipc.ErrMinimal)
}
