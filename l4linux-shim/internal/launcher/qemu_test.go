package launcher

import (
	"errors"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/trustedfs/trustedfs/l4linux-shim/internal/vfs"
)

func TestKVMIsTriedOnceAndTheOutcomeRemembered(t *testing.T) {
	for _, host := range []struct {
		works, tried string
		remembered   Accelerator
	}{{"kvm tcg", "kvm kvm ", KVM}, {"tcg", "kvm tcg tcg ", TCG}, {"", "kvm tcg kvm tcg ", ""}} {
		directory, err := os.Open(t.TempDir())
		if err != nil {
			t.Fatal(err)
		}
		scratch, tried := vfs.Directory(directory.Fd()), ""
		for range 2 {
			_, _ = withBestAccelerator(scratch, true, func(a Accelerator, _ time.Duration) (*virtualMachine, error) {
				if tried += string(a) + " "; !strings.Contains(host.works, string(a)) {
					return nil, errors.New("it hangs")
				}
				return &virtualMachine{}, nil
			})
		}
		if remembered := ReadAccelerator(scratch); directory.Close() != nil || tried != host.tried || remembered != host.remembered {
			t.Errorf("where %q works, it has tried %q and remembers %q", host.works, tried, remembered)
		}
	}
}
