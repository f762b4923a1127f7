//go:build minimal

package sealed

import (
	"flag"
)

func (*server) AddFlags(flags *flag.FlagSet) {
	flags.Duration("interval", 0, "ignored, since there is no TPM")
}

func (*server) inheritTPM() {}
