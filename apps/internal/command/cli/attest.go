package cli

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"

	"github.com/trustedfs/trustedfs/apps/internal/command/backup"
	"github.com/trustedfs/trustedfs/apps/internal/common/text"
	"github.com/trustedfs/trustedfs/apps/system"
	"github.com/trustedfs/trustedfs/kernel/measure"
	"github.com/trustedfs/trustedfs/kernel/posix"
	"github.com/trustedfs/trustedfs/servers/sealed/attest"
	"github.com/trustedfs/trustedfs/servers/sealed/keyproto"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

type attestCommand struct {
	Key    attestKeyCommand `cmd:"" help:"Print the public key that signs this machine's quotes, which a verifier keeps."`
	Expect expectCommand    `cmd:"" help:"Print the measurements of this installation."`
	Quote  quoteCommand     `cmd:"" help:"Print a quote: the TPM's signed list of the tasks that serve a volume."`
	Verify verifyCommand    `cmd:"" help:"Check a quote against a known key, a nonce and the expected measurements."`
}

type nonce attest.Hex

func (n *nonce) UnmarshalText(written []byte) error {
	if err := (*attest.Hex)(n).UnmarshalText(written); err != nil || len(*n) == 0 || len(*n) > keyproto.MaxNonce {
		return cmp.Or(err, fmt.Errorf("a nonce has 1 to %d bytes", keyproto.MaxNonce))
	}
	return nil
}

// pcrList tells an empty list from none.
type pcrList struct {
	keyproto.PCRs
	isGiven bool
}

func (l *pcrList) UnmarshalText(written []byte) (err error) {
	l.PCRs, err = keyproto.ParsePCRs(string(written))
	l.isGiven = true
	return err
}

type attestKeyCommand struct{}

func (*attestKeyCommand) Run(g *globals) error {
	host, err := g.host()
	if err != nil {
		return err
	}
	quote, err := backup.MachineQuote(host)
	if err != nil {
		return err
	}
	key, err := attest.KeyOf(&quote)
	if err == nil {
		_, err = os.Stdout.Write(key)
	}
	return err
}

type quoteCommand struct {
	store
	Nonce    nonce   `required:"" placeholder:"HEX" help:"The verifier's fresh random number."`
	PCRs     pcrList `name:"pcrs" placeholder:"LIST" help:"Quote these PCRs too, such as 0,2,7."`
	ForTools string  `placeholder:"DIR" help:"Also write the files that tpm2_checkquote reads into DIR."`
}

func (*quoteCommand) Help() string {
	return `The quote is printed as JSON. If the volume is mounted, the quote describes the mount's tasks. The volume need not be sealed to the TPM.`
}

func (c *quoteCommand) Run(g *globals) error {
	var signed keyproto.Quote
	if err := g.open(c.store, sealedproto.ModeRead, func(s *session) (err error) {
		signed, err = s.Quote(keyproto.QuoteRequest{Nonce: c.Nonce, PCRs: c.PCRs.PCRs})
		return err
	}); err != nil {
		return err
	}
	quote := attest.NewQuote(&signed)
	if c.ForTools != "" {
		files, selection := quote.ForTools()
		err := os.MkdirAll(c.ForTools, 0o700)
		for name, content := range files {
			err = cmp.Or(err, os.WriteFile(filepath.Join(c.ForTools, name), content, 0o600))
		}
		if err != nil {
			return err
		}
		fmt.Fprintf(os.Stderr, "In %s, with the pinned KEY:\n  tpm2_checkquote -u KEY -m quote.msg -s quote.sig -f quote.pcrs -l %s -q %x\n",
			text.Quote(c.ForTools), selection, []byte(c.Nonce))
	}
	return text.WriteJSON(os.Stdout, quote)
}

type expectCommand struct {
	App          []string `placeholder:"PROGRAM" sep:"none" xor:"what" help:"Add this app to the programs that may run."`
	BackupServer bool     `xor:"what" help:"Print the measurements of a backup server instead of those of a volume's tasks."`
}

func (*expectCommand) Help() string {
	return `A measurement is the SHA-256 of a task's binary. The output is JSON for the flag --expect of 'tfs attest verify' and 'tfs key reseal'. The command reads the binaries that belong to this tfs, and needs no TPM.`
}

func (c *expectCommand) measurements(g *globals) (*attest.Measurements, error) {
	binaries, err := system.FindBinaries()
	if err != nil {
		return nil, err
	}
	if c.BackupServer {
		log, err := backup.ServerMeasurements(system.Host{Binaries: binaries})
		return new(attest.Describe(log, nil)), err
	}
	log, err := system.Host{Binaries: binaries}.Measurements(g.Placement)
	if err != nil {
		return nil, err
	}
	expected := attest.Describe(log, nil)
	for _, name := range append([]string{posix.GatewayProgram, backup.Program}, c.App...) {
		binary, err := findProgram(name, g.Placement)
		if err != nil {
			return nil, err
		}
		digest, err := measure.File(binary)
		if err != nil {
			return nil, err
		}
		expected.Apps = append(expected.Apps, attest.Event{Name: filepath.Base(name), SHA256: attest.Digest(digest)})
	}
	return &expected, nil
}

func (c *expectCommand) Run(g *globals) error {
	expected, err := c.measurements(g)
	if err != nil {
		return err
	}
	return text.WriteJSON(os.Stdout, expected)
}

type verifyCommand struct {
	Quote  string `arg:"" help:"A file from 'tfs attest quote'."`
	Key    string `required:"" placeholder:"FILE" help:"The public key of the quoting machine, from 'tfs attest key'."`
	Nonce  nonce  `required:"" placeholder:"HEX" help:"The nonce that was given to 'tfs attest quote'."`
	Expect string `placeholder:"FILE" help:"Expect the measurements from 'tfs attest expect', or those of a quote that is known to be good. The default is the measurements of this installation."`
}

func (*verifyCommand) Help() string {
	return `The command needs no TPM and no volume. If anything is not as expected, the command names the difference and exits with 3.`
}

// orFile returns the measurements in a file, if one is named.
func (c *expectCommand) orFile(g *globals, name string) (*attest.Measurements, error) {
	if name == "" {
		return c.measurements(g)
	}
	known, err := attest.Read(name)
	if err != nil {
		return nil, err
	}
	return &known.Measurements, nil
}

func (c *verifyCommand) Run(g *globals) error {
	key, err := attest.ReadKey(c.Key)
	if err != nil {
		return err
	}
	expected, err := new(expectCommand).orFile(g, c.Expect)
	if err != nil {
		return err
	}
	quote, err := attest.Read(c.Quote)
	if err != nil {
		return err
	}
	if err := quote.Verify(key, c.Nonce, expected); err != nil {
		return err
	}
	fmt.Fprintf(os.Stderr, "The quote is signed by the pinned key and fresh. Its %s and %s are as expected.\n",
		text.Count(len(quote.Events), "component"), text.Count(len(expected.PCRs), "further PCR"))
	if unchecked := len(quote.PCRs) - len(expected.PCRs); unchecked > 0 {
		fmt.Fprintf(os.Stderr, "Nothing was expected of %d of its PCRs.\n", unchecked)
	}
	if g.JSON {
		return text.WriteJSON(os.Stdout, attest.Measurements{Events: quote.Events, PCRs: quote.PCRs})
	}
	return nil
}
